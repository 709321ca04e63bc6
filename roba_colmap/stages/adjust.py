"""Joint bundle adjustment, which is COLMAP's."""

import numpy as np

from ..colmap.adjustment import adjust_jointly
from ..colmap.bearings import camera_ids_of
from ..colmap.parts import unknown_mounts
from ..colmap.reprojection import with_current_errors
from ..colmap.world_frame import in_world_frame_of, levelled
from ..io.model import Model
from ..options import Options, Stage
from .aligner import Aligner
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
        cameras = _free_cameras(scene, solution, job.options)
        return [
            _adjust(scene, model, cameras, positioned.metric_frame_ids, aligner, job.options)
            for model in positioned.models
        ]


def _free_cameras(scene: Scene, solution: Solution, options: Options) -> set[int]:
    """Under `auto`, a measured calibration is free only if self-calibration found it wrong."""
    camera_ids = np.array(camera_ids_of(scene.model))
    if options.ba_refine_principal_point:
        free = np.ones(len(camera_ids), bool)
    elif options.refine_intrinsics != "auto":
        free = np.full(len(camera_ids), options.refine_intrinsics, bool)
    else:
        free = solution.refinement.refined_lenses | ~solution.graph.lenses.calibrated
        free &= not scene.trusts_intrinsics
    return set(camera_ids[free].tolist()) - set(options.constant_camera_ids)


def _adjust(
    scene: Scene,
    model: Model,
    cameras: set[int],
    metric_frame_ids: set[int],
    aligner: Aligner | None,
    options: Options,
) -> Model:
    if not len(model.points):
        return model
    mounts = unknown_mounts(scene.model)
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
        free_cameras=cameras,
        free_mounts=mounts,
        is_metric=is_metric,
        fixed_frame_ids=existing.model.frames if existing and existing.is_fixed else (),
        priors=priors,
    )
    if aligner:
        return with_current_errors(adjusted)  # The priors give it its frame afterwards.
    if existing:
        adjusted = in_old_frame(adjusted, existing, scene, is_metric)
    elif scene.keeps_world_frame:
        fixed_scale = is_metric or bool(mounts)
        adjusted = in_world_frame_of(model, adjusted, rotate=True, is_metric=fixed_scale)
    elif scene.gravity is not None:
        images = np.searchsorted(scene.matches.image_ids, list(model.images))
        adjusted = levelled(adjusted, scene.gravity[images])
    return with_current_errors(adjusted)
