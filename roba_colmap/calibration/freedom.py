"""What the options and the constraints let change about the cameras."""

from dataclasses import replace

import numpy as np

from ..options import Choice, Options
from ..scene.constraints import Constraints, Hold
from ..scene.lenses import DISTORTION, FOCAL_LENGTH, LENS, MOUNT, PRINCIPAL_POINT, Lenses
from ..scene.reconstruction import Reconstruction


def with_freedom(
    lenses: Lenses, model: Reconstruction, constraints: Constraints, options: Options
) -> Lenses:
    """`auto` allows a change to a database's camera, 1 forces it on any, and 0 forbids it."""

    def cameras_on(mounts: np.ndarray) -> np.ndarray:
        return np.bincount(model.camera_of_image, mounts[model.rigs.mount_of_image]) > 0

    exists = lenses.exists | np.outer(cameras_on(~model.rigs.is_reference), MOUNT)
    # Where the poses are found anew, so are the cameras.
    is_trusted = constraints.hold in (Hold.START, Hold.FIXED)
    is_new = ~np.broadcast_to(constraints.given_cameras & is_trusted, len(lenses))
    automatic = _where(options, "auto") & is_new[:, None]
    may_change = exists & ~np.outer(constraints.constant_cameras, ~MOUNT)
    constant_mounts = np.isin(model.rigs.rig_of_mount, constraints.constant_rigs)
    may_change &= ~np.outer(cameras_on(constant_mounts), MOUNT)
    if constraints.hold is Hold.FIXED:  # Its poses only fit the cameras that they were found with.
        may_change &= is_new[:, None]
    forced = may_change & (_where(options, True) | (automatic & constraints.freed))
    refinable = forced | (may_change & automatic)
    holds_a_part = _where(options, False)[LENS].any()
    replaceable = is_new & refinable[:, 0] & (not holds_a_part)
    return replace(
        lenses,
        exists=exists,
        refinable=refinable,
        forced=forced,
        # Another kind of camera would absorb the fault that a second try looks for.
        replaceable=replaceable & ~np.any(constraints.freed & PRINCIPAL_POINT),
        splittable=replaceable & cameras_on(model.rigs.is_alone),
    )


def holds_lenses_by_default(constraints: Constraints, options: Options) -> bool:
    choices = options.refine_intrinsics, options.refine_focal_length, options.refine_extra_params
    return bool(constraints.start) and options.method == "robust" and set(choices) == {"auto"}


def _where(options: Options, value: Choice) -> np.ndarray:
    """(8,) bool: the parameters for which the options have this value."""
    overall = options.refine_intrinsics
    principal_point = options.refine_principal_point
    if principal_point == "auto" and not overall:
        principal_point = False
    choices = [
        (FOCAL_LENGTH, _or(options.refine_focal_length, overall)),
        (DISTORTION, _or(options.refine_extra_params, overall)),
        (PRINCIPAL_POINT, principal_point),
        (MOUNT, options.refine_sensor_from_rig),
    ]
    return np.any([parameters & (choice == value) for parameters, choice in choices], axis=0)


def _or(choice: Choice, overall: Choice) -> Choice:
    return overall if choice == "auto" else choice
