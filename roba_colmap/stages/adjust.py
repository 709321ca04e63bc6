"""Joint bundle adjustment, which is COLMAP's."""

import numpy as np

from ..colmap.adjustment import Freedom, adjust_jointly
from ..colmap.reprojection import with_current_errors
from ..colmap.world_frame import in_world_frame_of, levelled
from ..io.model import Model
from ..options import Options, Stage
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
    adjusted = adjust_jointly(
        model,
        options,
        robust=not scene.has_points,
        freedom=freedom,
        is_metric=is_metric,
        fixed_frame_ids=existing.model.frames if existing and existing.is_fixed else (),
        priors=priors,
    )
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
