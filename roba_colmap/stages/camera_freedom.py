"""What the options let change about a scene's cameras, in the solver and in bundle adjustment."""

from dataclasses import replace

import numpy as np

from ..colmap.adjustment import Freedom
from ..colmap.bearings import camera_ids_of
from ..colmap.parts import unknown_mounts
from ..io.model import CAMERA, Model
from ..options import Choice, Options
from ..solver.estimate import Estimate
from ..solver.graph.lenses import DISTORTION, FOCAL_LENGTH, LENS, MOUNT, PRINCIPAL_POINT, Lenses
from ..support.messages import listing, warn
from .read import Scene


def with_freedom(lenses: Lenses, scene: Scene, options: Options) -> Lenses:
    """`auto` allows a change to a database's camera, 1 forces it on any, and 0 forbids it."""
    model = scene.model
    if unknown := [str(i) for i in options.constant_camera_ids if i not in model.cameras]:
        warn(f"these constant cameras are not in the input: {listing(unknown)}")
    camera_ids = camera_ids_of(model)
    mounted = np.isin(camera_ids, _mounted_camera_ids(model))
    exists = lenses.exists | np.outer(mounted, MOUNT)

    is_new = np.full(len(camera_ids), not scene.trusts_intrinsics)
    automatic = np.outer(is_new, _where(options, "auto"))
    if scene.existing:  # More images may still improve a lens, but the rest stays as it is.
        is_new &= ~np.isin(camera_ids, list(scene.existing.model.cameras))
        automatic &= is_new[:, None] | LENS
    may_change = exists & ~np.outer(np.isin(camera_ids, options.constant_camera_ids), ~MOUNT)
    if scene.existing and scene.existing.is_fixed:
        may_change &= is_new[:, None]
    forced = may_change & _where(options, True)
    refinable = forced | (may_change & automatic)

    holds_a_part = _where(options, False)[LENS].any()
    replaceable = is_new & refinable[:, 0] & (not holds_a_part)
    alone = [rig.reference[1] for rig in model.rigs.values() if not rig.sensor_from_rig]
    return replace(
        lenses,
        exists=exists,
        refinable=refinable,
        forced=forced,
        replaceable=replaceable,
        splittable=replaceable & np.isin(camera_ids, alone),
    )


def freedom_in_adjustment(scene: Scene, model: Model, estimate: Estimate) -> Freedom:
    """What was forced or refined, and the lenses that nobody measured.

    COLMAP frees a kind of parameter in all free cameras or in none.
    """
    lenses = estimate.graph.lenses
    refined = estimate.calibration.free
    has_open_lens = np.any(refined & LENS & ~lenses.forced, axis=1) | ~lenses.measured
    free = refined | lenses.forced
    free |= lenses.refinable & LENS & has_open_lens[:, None]
    camera_ids = np.array(camera_ids_of(model))
    is_free = free[:, ~MOUNT].any(axis=1)
    return Freedom(
        camera_ids=set(camera_ids[is_free].tolist()),
        focal_length=bool(free[:, FOCAL_LENGTH].any()),
        extra_params=bool(free[:, DISTORTION].any()),
        principal_point=bool(is_free.any() and free[is_free][:, PRINCIPAL_POINT].all()),
        unknown_mounts=unknown_mounts(scene.model),
        given_mounts=set(camera_ids[lenses.forced[:, MOUNT].any(axis=1)].tolist())
        - unknown_mounts(scene.model),
    )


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


def _mounted_camera_ids(model: Model) -> list[int]:
    """The cameras that have a pose within a rig."""
    sensors = (sensor for rig in model.rigs.values() for sensor in rig.sensor_from_rig)
    return [sensor_id for kind, sensor_id in sensors if kind == CAMERA]
