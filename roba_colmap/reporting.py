"""Gather what the stages found into a report."""

import math

import numpy as np
import pycolmap

from .colmap.bearings import is_refinable
from .colmap.poses import camera_rotations
from .colmap.scene import Scene
from .colmap.structure import reprojection_error_px
from .evaluation.alignment import Reference, summarize
from .evaluation.report import (
    BeforeAfter,
    CameraReport,
    CameraStatus,
    ImageReport,
    ImageStatus,
    ModelReport,
    Report,
    Spread,
    Usage,
)
from .messages import listing, warn
from .options import Stage
from .rotation_stage import Refinement, frees_lenses
from .runtime import Job
from .solver.graphs import group_indices
from .solver.rotations import angles_deg

_NOTICEABLE_RISE, _SUSPICIOUS_RISE = 1.001, 5.0


def build_report(
    scene: Scene,
    refinement: Refinement,
    models_by_folder: dict[str, pycolmap.Reconstruction],
    job: Job,
    stop_after: Stage | None = None,
    first_error_px: float | None = None,
    reference: Reference | None = None,
) -> Report:
    """Without `stop_after`, the one model is a caller's own, and its points are left alone."""
    matches, graph, solution = scene.matches, refinement.graph, refinement.solution
    models = list(models_by_folder.values())
    model_of_image = np.full(graph.num_images, -1)
    first, last = refinement.first_cam_from_world, refinement.first_cam_from_world.copy()
    for index, model in enumerate(models):
        image_ids = model.reg_image_ids()
        images = np.searchsorted(matches.image_ids, image_ids)
        model_of_image[images], last[images] = index, camera_rotations(model, image_ids)
    written = model_of_image >= 0
    change_deg = angles_deg(first, last)

    errors_deg, against_reference = np.full((2, 2, graph.num_images), np.nan), None
    if reference:
        groups = group_indices(model_of_image + 1)[1:]
        errors_deg = np.stack(
            [reference.errors_deg(rotations, groups) for rotations in (first, last)]
        )
        if (compared := np.isfinite(errors_deg[0, 0])).any():
            against_reference = BeforeAfter(
                *(summarize(*errors[:, compared]) for errors in errors_deg)
            )

    error_px = reprojection_error_px(models[0]) if stop_after else None
    if stop_after != "rotations" and first_error_px and error_px:
        _warn_of_a_rise(first_error_px, error_px)

    image_reports = _images(scene, refinement, model_of_image, change_deg, errors_deg[:, 0])
    if left_out := [image.name for image in image_reports if image.model is None]:
        warn(f"left out of the model: {listing(left_out)}")
    num_pairs, num_inliers = (
        int(solution.estimate.consistent.sum()),
        int(refinement.assessment.num_inliers.sum()),
    )
    num_images = sum(image.status in ("ok", "weak", "contradicts") for image in image_reports)
    return Report(
        method=job.options.method,
        stop_after=stop_after or "rotations",
        image_counts=Usage(num_images, graph.num_images - num_images),
        pair_counts=Usage(num_pairs, len(graph.pairs) + matches.num_skipped_pairs - num_pairs),
        match_counts=Usage(
            num_inliers, graph.total_matches + matches.num_skipped_matches - num_inliers
        ),
        num_matches_without_bearing=refinement.num_without_bearing,
        residual_px=BeforeAfter(*solution.residuals_px),
        change_deg=Spread(*(float(f(change_deg[written])) for f in (np.mean, np.median, np.max))),
        reprojection_error_px=BeforeAfter(first_error_px, error_px),
        reference=against_reference,
        seconds=job.seconds,  # Not a copy, so the later stages appear too.
        warnings=job.warnings,
        models=[
            ModelReport(folder, model.num_reg_images(), model.num_points3D())
            for folder, model in models_by_folder.items()
        ],
        convergence=solution.convergence,
        cameras=_cameras(scene, refinement, models, job),
        images=image_reports,
    )


def _warn_of_a_rise(before_px: float, after_px: float) -> None:
    cause = "a model that was already bundle-adjusted rarely improves, so you may prefer the input"
    if after_px > _SUSPICIOUS_RISE * max(before_px, 0.2):
        cause = "do the matches belong to this model? Prefer the input"
    if after_px > _NOTICEABLE_RISE * before_px:
        warn(f"the reprojection error rose from {before_px:.3f} to {after_px:.3f} px: {cause}")


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _images(
    scene: Scene,
    refinement: Refinement,
    model_of_image: np.ndarray,
    change_deg: np.ndarray,
    errors_deg: np.ndarray,
) -> list[ImageReport]:
    found = refinement.assessment

    def status(i: int) -> ImageStatus:
        if model_of_image[i] < 0:
            return "unpositioned" if math.isfinite(found.inlier_share[i]) else "unmatched"
        if found.contradicts[i]:
            return "contradicts"
        if math.isnan(found.uncertainty_deg[i]):
            return "unconstrained"
        return "weak" if found.weak[i] else "ok"

    return [
        ImageReport(
            name=name,
            status=status(i),
            model=int(model_of_image[i]) if model_of_image[i] >= 0 else None,
            num_pairs=int(found.num_pairs[i]),
            inlier_share=_known(found.inlier_share[i]),
            residual_px=_known(found.residual_px[i]),
            change_deg=float(change_deg[i]),
            uncertainty_deg=_known(found.uncertainty_deg[i]),
            error_before_deg=_known(errors_deg[0, i]),
            error_after_deg=_known(errors_deg[1, i]),
        )
        for i, name in enumerate(scene.names)
    ]


def _cameras(
    scene: Scene, refinement: Refinement, models: list[pycolmap.Reconstruction], job: Job
) -> list[CameraReport]:
    solution, reports = refinement.solution, []
    final = {
        i: model.camera(i) for model in (scene.reconstruction, *models[::-1]) for i in model.cameras
    }
    for index, (camera_id, first_params) in enumerate(refinement.first_params.items()):
        camera = final[camera_id]
        params = camera.params.tolist()
        status: CameraStatus = "not_demanded"
        if solution.refined_lenses[index] or params != first_params:
            status = "refined"
        elif not frees_lenses(scene, job.options):
            status = "held"
        elif not is_refinable(camera):
            status = "unsupported"
        elif solution.undetermined_lenses[index]:
            status = "undetermined"
        reports.append(
            CameraReport(camera_id, camera.model_name, status, BeforeAfter(first_params, params))
        )
    return reports
