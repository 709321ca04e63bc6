"""Joint bundle adjustment, which is COLMAP's."""

from ..colmap.reprojection import with_current_errors
from ..colmap.structure import adjust_jointly
from ..colmap.world_frame import has_metric_rig
from ..io.model import Model
from ..options import Stage
from .job import Job
from .read import Scene


def adjust(scene: Scene, models: list[Model], stop_after: Stage, job: Job) -> list[Model]:
    if stop_after != "bundle_adjustment":
        return models
    with job.stage("bundle_adjustment"):
        return [_adjust(scene, model, job) if len(model.points) else model for model in models]


def _adjust(scene: Scene, model: Model, job: Job) -> Model:
    asked = job.options.refine_intrinsics
    given_offsets = has_metric_rig(scene.model)
    adjusted = adjust_jointly(
        model,
        job.options,
        own_points=scene.has_points,
        intrinsics=not scene.trusts_intrinsics if asked == "auto" else bool(asked),
        rigs=not scene.keeps_world_frame and not given_offsets,
        keep_world_frame=scene.keeps_world_frame,
    )
    return with_current_errors(adjusted)
