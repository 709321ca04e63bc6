"""Joint bundle adjustment: what is free in it, and what holds it."""

from dataclasses import replace

import numpy as np

from ..io.bundle_adjustment import Adjustment, Freedom, WeightedPriors, adjust_by_colmap
from ..linalg.similarity import Similarity
from ..options import Options
from ..scene.constraints import Constraints, Hold
from ..scene.gravity import DRIFT_RATIO, readings_in_world, scatter_rad
from ..scene.lenses import (
    DISTORTION,
    FOCAL_LENGTH,
    LENS,
    MAX_PINCUSHION,
    MOUNT,
    PRINCIPAL_POINT,
    Lenses,
)
from ..scene.priors import Priors
from ..scene.reconstruction import Reconstruction
from ..scene.twins import first_twins
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from ..support.stages import stage
from .joint_adjustment import adjust_jointly, is_covered
from .positions import retriangulated
from .prior_alignment import PriorAlignment, align_to_priors
from .tracks import covering_tracks
from .world_frame import in_frame_of

# A model with more observations is sampled. Each cut keeps an image's share of that number in
# tracks, and at least the second number. A sample costs accuracy, so the budget is generous.
_ADJUSTMENT_BUDGET = 2_000_000
_MIN_ADJUSTED_TRACKS = 300
# Pixels are square to within half of this.
_MAX_ASPECT_CHANGE = 0.02


@stage("bundle_adjustment", "Bundle adjustment")
def bundle_adjust(
    graph: ViewGraph, models: list[Reconstruction], constraints: Constraints, options: Options
) -> list[Reconstruction]:
    return [
        _adjust(graph, model, constraints, options) if len(model.points) else model
        for model in models
    ]


def _adjust(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints, options: Options
) -> Reconstruction:
    priors = None
    if constraints.priors:
        aligned = align_to_priors(graph, model, constraints)
        model = aligned.model
        priors = _weighted(constraints.priors, aligned)
    freedom = _freedom(graph.lenses, model, constraints)
    if priors:
        assert constraints.priors and constraints.priors.holds_rotation is not None
        are_held = constraints.priors.holds_rotation[priors.images]
        freedom = freedom._replace(rotations=bool(are_held.mean() <= 0.5))
    robust = not (constraints.start and constraints.start.has_tracks)

    sample = _sampled(model)
    first_twin = first_twins(model, graph.lenses.splittable)
    start = _with_cameras_of(sample, first_twin)
    subject = f"bundle adjustment of the model with {model.registered.sum()} images"
    try:
        adjusted, converged = _solve(start, options, freedom, graph.lenses, robust, priors)
        if _tilts_away(graph, start, adjusted):
            freedom = freedom._replace(rotations=False)
            adjusted, converged = _solve(start, options, freedom, graph.lenses, robust, priors)
    except ValueError as error:
        warn(f"{subject} failed, so it is written unadjusted: {error}")
        return model
    if not converged:
        limit = options.ba_max_num_iterations
        warn(f"{subject} did not converge within --ba_max_num_iterations {limit}")
    adjusted = replace(
        adjusted,
        cameras=[adjusted.cameras[index] for index in first_twin],
        camera_of_image=model.camera_of_image,
        rigs=replace(adjusted.rigs, mount_of_image=model.rigs.mount_of_image),
    )
    if model.is_metric.any() and freedom.frames.all() and not priors:
        adjusted = _with_given_baselines(adjusted, model, freedom.mounts & model.rigs.is_given)
    if sample is not model:
        adjusted = retriangulated(replace(adjusted, points=model.points))
    if constraints.start and not constraints.priors:
        keeps_scale = bool(model.is_metric.any() or freedom.mounts.any())
        adjusted = in_frame_of(model, adjusted, rotate=True, keeps_scale=keeps_scale)
    return adjusted


def _solve(
    start: Reconstruction,
    options: Options,
    freedom: Freedom,
    lenses: Lenses,
    robust: bool,
    priors: WeightedPriors | None,
) -> Adjustment:
    if options.ba_solver == "auto" and is_covered(start):
        return adjust_jointly(start, options, freedom, lenses.forced, robust=robust, priors=priors)
    while True:
        found = adjust_by_colmap(start, options, freedom, robust=robust, priors=priors)
        if not (narrower := _plausible_freedom(freedom, start, found.model, lenses)):
            return found
        freedom = narrower


def _tilts_away(graph: ViewGraph, start: Reconstruction, adjusted: Reconstruction) -> bool:
    """It knows no gravity, so it can bring back a drift that the readings had stopped."""
    if graph.gravity is None:
        return False
    known = start.registered & np.isfinite(graph.gravity[:, 0])
    if not known.any():
        return False
    before, after = (
        scatter_rad(readings_in_world(graph, each.rig_from_world)[known])
        for each in (start, adjusted)
    )
    return after > DRIFT_RATIO * before


def _with_cameras_of(model: Reconstruction, first_twin: np.ndarray) -> Reconstruction:
    """Each image takes the first twin of its camera, and that one's rig."""
    camera_of_image = first_twin[model.camera_of_image]
    mounts = model.rigs.mount_of_image
    mount_of_camera = np.zeros(len(first_twin), int)
    mount_of_camera[model.camera_of_image] = mounts
    has_moved = camera_of_image != model.camera_of_image
    rigs = replace(
        model.rigs, mount_of_image=np.where(has_moved, mount_of_camera[camera_of_image], mounts)
    )
    return replace(model, camera_of_image=camera_of_image, rigs=rigs)


def _freedom(lenses: Lenses, model: Reconstruction, constraints: Constraints) -> Freedom:
    """What was forced or refined, the lenses that nobody measured, and the mounts that we found.

    COLMAP frees a kind of parameter in all free cameras or in none.
    """
    has_open_lens = np.any(model.estimated & LENS & ~lenses.forced, axis=1) | ~lenses.measured
    free = model.estimated | lenses.forced
    free |= lenses.refinable & LENS & has_open_lens[:, None]
    is_free = free[:, ~MOUNT].any(axis=1)
    rigs = model.rigs
    mounts = ~rigs.is_given
    mounts[rigs.mount_of_image] |= lenses.forced[model.camera_of_image][:, MOUNT].any(axis=1)
    fixed = constraints.given if constraints.hold is Hold.FIXED else None
    return Freedom(
        frames=~fixed.is_placed if fixed else np.ones(len(model.origins), bool),
        mounts=mounts & ~rigs.is_reference,
        cameras=is_free,
        focal_length=bool(free[:, FOCAL_LENGTH].any()),
        extra_params=bool(free[:, DISTORTION].any()),
        principal_point=bool(is_free.any() and free[is_free][:, PRINCIPAL_POINT].all()),
    )


def _plausible_freedom(
    freedom: Freedom, start: Reconstruction, adjusted: Reconstruction, lenses: Lenses
) -> Freedom | None:
    """Without what has made a lens that nobody sells, if anything has. COLMAP takes no prior."""
    before, after = (
        Lenses.of([camera.lens for camera in each.cameras]).pincushion.sum(axis=1)
        for each in (start, adjusted)
    )
    is_stretched = after > np.maximum(before, MAX_PINCUSHION) + MAX_PINCUSHION
    if freedom.extra_params and np.any(is_stretched & ~lenses.forced[:, 1]):
        return freedom._replace(extra_params=False)
    is_squeezed = [
        len(old.focal_lengths_px)
        and np.ptp(np.log(new.focal_lengths_px / old.focal_lengths_px)) > _MAX_ASPECT_CHANGE
        for old, new in zip(start.cameras, adjusted.cameras, strict=True)
    ]
    if freedom.focal_length and np.any(np.array(is_squeezed, bool) & ~lenses.forced[:, 0]):
        return freedom._replace(focal_length=False)
    return None


def _weighted(priors: Priors, aligned: PriorAlignment) -> WeightedPriors | None:
    """None with fewer than three, which COLMAP's bundle adjustment needs."""
    images = np.flatnonzero(aligned.has_scale & ~aligned.far_off)
    if len(images) < 3:
        return None
    assert priors.gains is not None
    positions = priors.positions.select(images)
    gains = priors.gains[images]
    return WeightedPriors(
        images=images,
        xyz=positions.xyz,
        covariances=positions.covariances_under(aligned.noise) / gains[:, None, None],
        loss_scale=positions.loss_scale * np.sqrt(gains.max()),
    )


def _with_given_baselines(
    model: Reconstruction, given: Reconstruction, mounts: np.ndarray
) -> Reconstruction:
    """Scale the whole, until the offsets of the mounts in a mask add up as they did."""
    before, after = (
        np.linalg.norm(each.rigs.offsets[mounts], axis=1).sum() for each in (given, model)
    )
    if not after:
        return model
    scaled = model.moved([Similarity(before / after, np.eye(3), np.zeros(3))])
    return replace(scaled, rigs=model.rigs.scaled(True, before / after))


def _sampled(model: Reconstruction) -> Reconstruction:
    """With only as many of its points as bundle adjustment should take."""
    points = model.points
    if len(points.observations) <= _ADJUSTMENT_BUDGET:
        return model
    quota = max(_ADJUSTMENT_BUDGET // int(model.registered.sum()), _MIN_ADJUSTED_TRACKS)
    taken = covering_tracks(
        points.track_lengths, model.image_of_observation, model.num_images, quota
    )
    return replace(model, points=points.keep_points(taken))
