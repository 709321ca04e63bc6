"""Our own solver for bundle adjustment. It minimises COLMAP's cost, plus a prior on the lenses."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..io.bundle_adjustment import Adjustment, Freedom, WeightedPriors
from ..optim.levenberg_marquardt import Settings, minimize
from ..optim.parameters import Parameters
from ..optim.term import Term
from ..options import Options
from ..scene.camera import Projection
from ..scene.lenses import Lenses
from ..scene.reconstruction import Reconstruction
from .blocks import FramePoses, Intrinsics, MountPoses
from .terms.joint_reprojection import JointReprojectionTerm
from .terms.plausible_lenses import PlausibleLensTerm
from .terms.position_priors import PositionPriorTerm

# The start is near the minimum. The damping falls from the first of these to the second, and keeps
# the start in the world frame and in other directions that the cost hardly depends on.
_FIRST_DAMPING = 3e-4
_MIN_DAMPING = 1e-6
# These end the conjugate gradients. The next step mends what they leave.
_LINEAR_TOLERANCE = 0.1
_MAX_LINEAR_ITERATIONS = 200
_MAX_DISTANCE_SAMPLES = 1000


def is_covered(model: Reconstruction) -> bool:
    """Whether this solver has all of its camera models."""
    return all(camera.projection for camera in model.cameras)


def adjust_jointly(
    model: Reconstruction,
    options: Options,
    freedom: Freedom,
    forced: np.ndarray,
    *,
    robust: bool,
    priors: WeightedPriors | None = None,
) -> Adjustment:
    """No prior holds the parameters in the (cameras, 8) mask `forced`.

    Raise `ValueError` for a result that no file could hold.
    """
    has_track = model.points.track_lengths > 1
    if not has_track.any():
        return Adjustment(model, converged=True)
    seen = model if has_track.all() else replace(model, points=model.points.keep_points(has_track))
    start = parameters_of(seen, freedom)
    loss_scale_px = float(options.ba_loss_scale_px) if robust else np.inf
    terms: list[Term] = [JointReprojectionTerm.of(seen, start, loss_scale_px)]
    if start[Intrinsics].free.any():
        lenses = replace(Lenses.of([camera.lens for camera in model.cameras]), forced=forced)
        terms.append(PlausibleLensTerm(start[Intrinsics], lenses, model.estimated[:, 0]))
    if priors:
        terms.append(PositionPriorTerm(priors, model.rigs))
    settings = Settings(
        options.ba_max_num_iterations,
        cost_tolerance=options.ba_function_tolerance,
        first_damping=_FIRST_DAMPING,
        min_damping=_MIN_DAMPING,
        linear_tolerance=_LINEAR_TOLERANCE,
        max_num_linear_iterations=_MAX_LINEAR_ITERATIONS,
        moves_parameters=any(block.free.any() for block in start.blocks),
        label="Adjusting",
    )
    minimum = minimize(start, terms, settings)
    xyz = model.points.xyz.copy()
    xyz[has_track] = cast(JointReprojectionTerm, minimum.terms[0]).xyz(minimum.parameters)
    return Adjustment(_with_values(model.with_xyz(xyz), minimum.parameters), minimum.converged)


def parameters_of(model: Reconstruction, freedom: Freedom) -> Parameters:
    """What no observation depends on is fixed. The damping holds the world frame."""
    rigs = model.rigs
    sees = model.num_observations > 0

    def owners(item_of_image: np.ndarray, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each item's only frame or -1, and a column that says whether it is free."""
        items, frames = item_of_image[sees], model.frame_of_image[sees]
        owner = np.full(len(is_free), -1)
        owner[items] = frames
        is_used = owner >= 0
        owner[items[owner[items] != frames]] = -1
        return owner, (is_free & is_used)[:, None]

    unit = _typical_distance(model)
    _, free = owners(model.frame_of_image, freedom.frames)
    entries = np.repeat([True, freedom.rotations], 3)
    own = np.arange(len(free))
    frames = FramePoses(model.origins, model.rig_from_world, unit, own, free & entries)
    owner, free = owners(rigs.mount_of_image, freedom.mounts)
    mounts = MountPoses(rigs.offsets, rigs.cam_from_rig, unit, owner, free.repeat(6, axis=1))

    projections = [cast(Projection, camera.projection) for camera in model.cameras]
    kinds, values, exists = map(np.array, zip(*projections, strict=True))
    owner, free = owners(model.camera_of_image, freedom.cameras)
    wanted = freedom.focal_length, freedom.principal_point, freedom.extra_params
    free = free & exists & np.repeat(wanted, (2, 2, 6))
    return Parameters(frames, mounts, Intrinsics(kinds, values, owner, free))


def _typical_distance(model: Reconstruction) -> float:
    lengths = model.points.track_lengths
    points = slice(None, None, 1 + len(lengths) // _MAX_DISTANCE_SAMPLES)
    images = model.image_of_observation[(np.cumsum(lengths) - 1)[points]]
    distances = np.linalg.norm(model.points.xyz[points] - model.centres[images], axis=1)
    return float(np.median(np.nan_to_num(distances))) or 1.0


def _with_values(model: Reconstruction, parameters: Parameters) -> Reconstruction:
    frames, mounts = parameters[FramePoses], parameters[MountPoses]
    intrinsics = parameters[Intrinsics]
    cameras = list(model.cameras)
    for index in np.flatnonzero(intrinsics.free.any(axis=1)).tolist():
        cameras[index] = cameras[index].with_intrinsics(intrinsics.values[index])
    return replace(
        model,
        cameras=cameras,
        rigs=replace(model.rigs, cam_from_rig=mounts.rotations, offsets=mounts.origins),
        rig_from_world=frames.rotations,
        origins=frames.origins,
    )
