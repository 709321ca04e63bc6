"""Joint bundle adjustment, which is COLMAP's."""

from dataclasses import replace

import numpy as np

from ..colmap.adjustment import Freedom, adjust_jointly
from ..colmap.anchoring import retriangulated
from ..colmap.reprojection import with_current_errors
from ..colmap.world_frame import in_world_frame_of, levelled
from ..io.model import Model
from ..options import Options, Stage
from ..solver import tuning
from ..solver.structure.tracks import covering_tracks
from .aligner import Aligner
from .camera_freedom import freedom_in_adjustment
from .extend import in_old_frame
from .job import Job
from .position import Positioned
from .read import Scene
from .refine import Solution


def adjust(
    scene: Scene,
    solution: Solution,
    positioned: Positioned,
    aligner: Aligner | None,
    stop_after: Stage,
    job: Job,
) -> list[Model]:
    if stop_after != "bundle_adjustment":
        return positioned.models
    with job.stage("bundle_adjustment"):
        freedom = freedom_in_adjustment(scene, solution.model, solution.refinement.estimate)
        return [
            _adjust(scene, model, freedom, positioned.metric_frame_ids, aligner, job.options)
            for model in positioned.models
        ]


def _adjust(
    scene: Scene,
    model: Model,
    freedom: Freedom,
    metric_frame_ids: set[int],
    aligner: Aligner | None,
    options: Options,
) -> Model:
    if not len(model.points):
        return model
    is_metric = not metric_frame_ids.isdisjoint(model.frames)
    existing = scene.existing
    priors = None
    if aligner:
        aligned = aligner.align(model)
        model = aligned.model
        priors = aligner.for_adjustment(aligned)
    sample = _sampled(model)
    adjusted = adjust_jointly(
        sample,
        options,
        robust=not scene.has_points,
        freedom=freedom,
        is_metric=is_metric,
        fixed_frame_ids=existing.model.frames if existing and existing.is_fixed else (),
        priors=priors,
    )
    if sample is not model:
        adjusted = retriangulated(replace(adjusted, points=model.points))
    if aligner:
        return with_current_errors(adjusted)  # The priors give it its frame afterwards.
    if existing:
        adjusted = in_old_frame(adjusted, existing, scene, is_metric)
    elif scene.keeps_world_frame:
        fixed_scale = is_metric or bool(freedom.unknown_mounts | freedom.given_mounts)
        adjusted = in_world_frame_of(model, adjusted, rotate=True, is_metric=fixed_scale)
    elif scene.gravity is not None:
        images = np.searchsorted(scene.matches.image_ids, list(model.images))
        adjusted = levelled(adjusted, scene.gravity[images])
    return with_current_errors(adjusted)


def _sampled(model: Model) -> Model:
    """With only as many of its points as bundle adjustment should take."""
    points = model.points
    if len(points.observations) <= tuning.ADJUSTMENT_BUDGET:
        return model
    count = len(model.images)
    quota = max(tuning.ADJUSTMENT_BUDGET // count, tuning.MIN_ADJUSTED_TRACKS)
    taken = covering_tracks(points.track_lengths, model.image_of_observation, count, quota)
    return replace(model, points=points.keep_points(taken))
