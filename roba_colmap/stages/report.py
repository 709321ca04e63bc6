"""Gather what the stages found into a report."""

import math

import numpy as np

from ..colmap.poses import camera_rotations
from ..colmap.reprojection import mean_error_px
from ..evaluation.alignment import Reference, summarize
from ..evaluation.report import (
    BeforeAfter,
    ImageReport,
    ImageStatus,
    ModelReport,
    Report,
    Spread,
    Usage,
    WeakLink,
)
from ..io.model import Model
from ..options import Stage
from ..solver import tuning
from ..solver.linalg.graphs import group_indices
from ..solver.linalg.rotations import angles_deg
from ..support.messages import listing, warn
from .camera_report import calibration_changes, camera_reports
from .doubts import find_doubtful_images, rejected_pairs, warn_of_open_gaps
from .job import Job
from .read import Scene
from .refine import Solution

_NOTICEABLE_RISE = 1.001
_SUSPICIOUS_RISE = 5.0


def report(
    scene: Scene,
    solution: Solution,
    models_by_folder: dict[str, Model],
    job: Job,
    stop_after: Stage | None = None,
    reference: Reference | None = None,
    untied: np.ndarray | bool = False,
) -> Report:
    """Without `stop_after`, the one model is a caller's own, and its points are left alone."""
    matches = scene.matches
    graph = solution.graph
    refinement = solution.refinement
    models = list(models_by_folder.values())
    model_of_image = np.full(graph.num_images, -1)
    first = solution.first_cam_from_world
    last = solution.first_cam_from_world.copy()
    for index, model in enumerate(models):
        image_ids = list(model.images)
        images = np.searchsorted(matches.image_ids, image_ids)
        model_of_image[images] = index
        last[images] = camera_rotations(model)
    written = model_of_image >= 0
    change_deg = angles_deg(first, last)

    errors_deg = np.full((2, 2, graph.num_images), np.nan)
    against_reference = None
    if reference:
        groups = group_indices(model_of_image + 1)[1:]
        errors_deg = np.stack(
            [reference.errors_deg(rotations, groups) for rotations in (first, last)]
        )
        if (compared := np.isfinite(errors_deg[0, 0])).any():
            against_reference = BeforeAfter(
                *(summarize(*errors[:, compared]) for errors in errors_deg)
            )

    first_error_px = mean_error_px(scene.model) if stop_after else None
    error_px = mean_error_px(models[0]) if stop_after else None
    if stop_after != "rotations" and error_px:
        _warn_of_errors(None if solution.replaced.any() else first_error_px, error_px)

    cameras = camera_reports(scene, solution, models)
    changes = calibration_changes(solution, cameras)
    _warn_of_doubts(solution, job)
    doubtful = find_doubtful_images(scene, solution, untied, written)
    warn_of_open_gaps(scene, solution)
    image_reports = _images(scene, solution, model_of_image, change_deg, errors_deg[:, 0], doubtful)
    if left_out := [image.name for image in image_reports if image.model is None]:
        warn(f"left out of the model: {listing(left_out)}")
    if replaced := [image.name for image in image_reports if image.replaced]:
        warn(
            f"the given rotations of {len(replaced)} images were over "
            f"{tuning.REPLACED_DEG:.0f} deg off, and are replaced: {listing(replaced)}"
        )
    num_pairs = int(refinement.estimate.consistent.sum())
    num_inliers = int(solution.assessment.num_inliers.sum())
    num_images = sum(image.status in ("ok", "weak", "contradicts") for image in image_reports)
    return Report(
        method=job.options.method,
        stop_after=stop_after or "rotations",
        image_counts=Usage(num_images, graph.num_images - num_images),
        pair_counts=Usage(num_pairs, matches.num_source_pairs - num_pairs),
        match_counts=Usage(num_inliers, matches.num_source_matches - num_inliers),
        num_matches_without_bearing=solution.num_without_bearing,
        residual_px=BeforeAfter(*refinement.residuals_px),
        change_deg=Spread(*(float(f(change_deg[written])) for f in (np.mean, np.median, np.max))),
        reprojection_error_px=BeforeAfter(first_error_px, error_px),
        reference=against_reference,
        seconds=job.seconds,  # Not a copy, so the later stages appear too.
        warnings=job.warnings,
        models=[
            ModelReport(folder, len(model.images), len(model.points))
            for folder, model in models_by_folder.items()
        ],
        convergence=refinement.convergence,
        cameras=cameras,
        calibration_changes=changes,
        images=image_reports,
        converged=refinement.converged,
        weak_links=_weak_links(scene, solution),
        rejected_pairs=rejected_pairs(scene, solution),
        **job.provenance,
    )


def _warn_of_errors(before_px: float | None, after_px: float) -> None:
    if before_px is None or after_px <= _NOTICEABLE_RISE * before_px:
        if after_px > tuning.MAX_ERROR_PX:
            warn(f"the model is doubtful: its points still reproject {after_px:.1f} px off")
        return
    cause = "a model that was already bundle-adjusted rarely improves, so you may prefer the input"
    if after_px > _SUSPICIOUS_RISE * max(before_px, 0.2):
        cause = "do the matches belong to this model? Prefer the input"
    warn(f"the reprojection error rose from {before_px:.3f} to {after_px:.3f} px: {cause}")


def _warn_of_doubts(solution: Solution, job: Job) -> None:
    found = solution.assessment
    graph = solution.graph
    if solution.refinement.converged is False:
        warn(
            f"the rotations did not converge in {job.options.max_num_iterations} iterations; "
            "raise --max_num_iterations"
        )
    if (typical_deg := found.typical_uncertainty_deg) > tuning.DOUBTFUL_DEG:
        cause = "match more pairs, also between images further apart"
        if found.calibration_deg > typical_deg / np.sqrt(2):
            cause = "they depend on parts of the cameras' calibration that stay fixed"
        warn(
            f"the rotations are doubtful: half may be off by {typical_deg:.1f} deg or more; {cause}"
        )
    if (share := found.num_inliers.sum() / graph.total_matches) < tuning.MIN_INLIER_SHARE:
        warn(
            f"the rotations are doubtful: they explain only {share:.0%} of the matches; "
            "check the cameras' parameters and the matches"
        )


def _weak_links(scene: Scene, solution: Solution) -> list[WeakLink]:
    found = solution.assessment
    graph = solution.graph
    names = scene.names
    return [
        WeakLink(
            names[graph.pairs[pair, 0]],
            names[graph.pairs[pair, 1]],
            int(graph.num_matches[pair]),
            float(deg),
        )
        for pair, deg in zip(found.weak_links, found.link_uncertainty_deg, strict=True)
    ]


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _images(
    scene: Scene,
    solution: Solution,
    model_of_image: np.ndarray,
    change_deg: np.ndarray,
    errors_deg: np.ndarray,
    doubtful: np.ndarray,
) -> list[ImageReport]:
    found = solution.assessment
    was_matched = np.isin(range(len(doubtful)), scene.matches.pairs)

    def status(i: int) -> ImageStatus:
        if model_of_image[i] < 0:
            return "unpositioned" if was_matched[i] else "unmatched"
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
            replaced=bool(solution.replaced[i]),
            doubtful=bool(doubtful[i]),
        )
        for i, name in enumerate(scene.names)
    ]
