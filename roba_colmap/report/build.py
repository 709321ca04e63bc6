"""Gather what a job found into a report."""

import math
from itertools import compress
from typing import Any

import numpy as np

from ..evaluation.alignment import Reference, RotationErrors, summarize
from ..io.source import Source
from ..kernels.points import MAX_ERROR_PX
from ..linalg.rotations import NUM_GAUGE_STEPS, angles_deg, restore_gauge
from ..options import Options, Stage
from ..scene.constraints import Constraints
from ..scene.diagnostics import Diagnostics
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import CONFIRMED, Reason, is_sound, reason_of_images
from ..scene.view_graph import ViewGraph
from ..structure.facing import REPLACED_DEG
from ..support.messages import listing, warn
from .cameras import calibration_changes, camera_reports
from .format import (
    BeforeAfter,
    Georeference,
    ImageReport,
    ImageStatus,
    ModelReport,
    RejectedPair,
    Report,
    Spread,
    Usage,
    WeakLink,
)
from .verdicts import conclusion_of_all, doubts_by_reason

_NOTICEABLE_RISE = 1.001
_SUSPICIOUS_RISE = 5.0


def build_report(
    source: Source,
    graph: ViewGraph,
    models_by_folder: dict[str, Reconstruction],
    constraints: Constraints,
    diagnostics: Diagnostics,
    options: Options,
    stop_after: Stage | None,
    fields: dict[str, Any],
    reference: Reference | None = None,
) -> Report:
    """Without `stop_after`, the one model is a caller's own, and its points are left alone.

    `fields` are those of the report that describe the run, and not its result.
    """
    models = list(models_by_folder.values())
    names = models[0].names
    model_of_image = np.full(graph.num_images, -1)
    last = diagnostics.first_cam_from_world.copy()
    for index, model in enumerate(models):
        model_of_image[model.registered] = index
        last[model.registered] = model.cam_from_world[model.registered]
    written = model_of_image >= 0
    first = _first_rotations(graph, constraints, diagnostics, last, written)
    change_deg = angles_deg(first, last)

    errors_deg = np.full((2, 2, graph.num_images), np.nan)
    if reference:
        parts = [np.flatnonzero(model.registered) for model in models]
        errors_deg = np.stack([reference.errors_deg(each, parts) for each in (first, last)])
    errors_px = _reprojection_errors_px(models[0], constraints, diagnostics, stop_after)
    cameras = camera_reports(
        source, graph.lenses, models, diagnostics, may_calibrate=options.method == "robust"
    )
    reasons = reason_of_images(diagnostics.doubts, graph.num_images)
    by_model = [list(compress(reasons, model.registered)) for model in models]
    images = _images(source, diagnostics, reasons, model_of_image, change_deg, errors_deg[:, 0])
    _warn_of_images(images)

    matches = source.matches
    num_pairs = len(graph.pairs)
    num_inliers = diagnostics.num_inliers
    num_images = sum(image.status in ("ok", "weak", "contradicts") for image in images)
    left_open = diagnostics.priors.left_open if diagnostics.priors else [None] * len(models)
    is_given = np.any([part.registered for part in constraints.parts], axis=0)
    can_add = constraints.given and not constraints.start
    return Report(
        method=options.method,
        stop_after=stop_after or "rotations",
        image_counts=Usage(num_images, graph.num_images - num_images),
        pair_counts=Usage(num_pairs, matches.num_source_pairs - num_pairs),
        match_counts=Usage(num_inliers, matches.num_source_matches - num_inliers),
        residual_px=BeforeAfter(*diagnostics.residuals_px),
        change_deg=_spread(change_deg[written]),
        reprojection_error_px=errors_px,
        reference=_against_reference(errors_deg),
        models=[
            ModelReport(folder, int(model.registered.sum()), len(model.points), left)
            for (folder, model), left in zip(models_by_folder.items(), left_open, strict=True)
        ],
        convergence=diagnostics.convergence,
        cameras=cameras,
        calibration_changes=calibration_changes(models, diagnostics, cameras),
        images=images,
        converged=diagnostics.converged,
        weak_links=[
            WeakLink(names[first], names[second], int(count), float(deg))
            for (first, second), count, deg in zip(*diagnostics.weak_links, strict=True)
        ],
        rejected_pairs=[
            RejectedPair(names[first], names[second], reason, count)
            for reason, pairs, counts in graph.rejections
            for (first, second), count in zip(pairs.tolist(), counts.tolist(), strict=True)
        ],
        num_position_priors=source.num_position_priors,
        georeference=_georeference(models[0], constraints, diagnostics),
        num_added_images=int(np.sum(written & ~is_given)) if can_add else None,
        num_images_only_in_database=source.num_images_only_in_database,
        is_sound=all(map(is_sound, by_model)),
        conclusion=conclusion_of_all(by_model),
        **fields,
    )


def _first_rotations(
    graph: ViewGraph,
    constraints: Constraints,
    diagnostics: Diagnostics,
    last: np.ndarray,
    written: np.ndarray,
) -> np.ndarray:
    """They follow a change of the world frame, so that it does not count as theirs."""
    first = diagnostics.first_cam_from_world
    solved_anew = () if constraints.start else constraints.parts
    if constraints.priors or solved_anew:
        component = graph.component_of_frame[graph.frame_of_image]
        labels = np.unique(2 * component + written, return_inverse=True)[1]
        first = restore_gauge(first, last, labels, NUM_GAUGE_STEPS)
    for old in reversed(solved_anew):  # Its images started where it had them.
        rows = np.flatnonzero(old.registered)
        whole = np.zeros(len(rows), int)
        first[rows] = restore_gauge(old.cam_from_world[rows], last[rows], whole, NUM_GAUGE_STEPS)
    return first


def _against_reference(errors_deg: np.ndarray) -> BeforeAfter[RotationErrors] | None:
    compared = np.isfinite(errors_deg[0, 0])
    return (
        BeforeAfter(*(summarize(*each[:, compared]) for each in errors_deg))
        if compared.any()
        else None
    )


def _reprojection_errors_px(
    model: Reconstruction,
    constraints: Constraints,
    diagnostics: Diagnostics,
    stop_after: Stage | None,
) -> BeforeAfter[float | None]:
    if not stop_after:
        return BeforeAfter(None, None)
    before_px = constraints.given.mean_error_px if constraints.given else None
    after_px = model.mean_error_px
    if stop_after != "rotations" and after_px:
        is_comparable = constraints.start and not (
            diagnostics.replaced.any() or diagnostics.repairs
        )
        _warn_of_errors(before_px if is_comparable else None, after_px)
    return BeforeAfter(before_px, after_px)


def _warn_of_errors(before_px: float | None, after_px: float) -> None:
    if before_px is None or after_px <= _NOTICEABLE_RISE * before_px:
        if after_px > MAX_ERROR_PX:
            warn(f"the model is doubtful: its points still reproject {after_px:.1f} px off")
        return
    cause = "a model that was already bundle-adjusted rarely improves, so you may prefer the input"
    if after_px > _SUSPICIOUS_RISE * max(before_px, 0.2):
        cause = "do the matches belong to this model? Prefer the input"
    warn(f"the reprojection error rose from {before_px:.3f} to {after_px:.3f} px: {cause}")


def _warn_of_images(images: list[ImageReport]) -> None:
    for verdict, names, reason in doubts_by_reason(images):
        warn(f"{names}: {'wrong' if verdict == 'wrong' else 'doubtful'}, as {reason}")
    if left_out := [image.name for image in images if image.model is None]:
        warn(f"left out of the model: {listing(left_out)}")
    if replaced := [image.name for image in images if image.replaced]:
        warn(
            f"the given rotations of {len(replaced)} images were over "
            f"{REPLACED_DEG:.0f} deg off, and are replaced: {listing(replaced)}"
        )


def _georeference(
    model: Reconstruction, constraints: Constraints, diagnostics: Diagnostics
) -> Georeference | None:
    found = diagnostics.priors
    if not (found and constraints.priors):
        kept = constraints.origin_wgs84
        return None if kept is None else Georeference("WGS84", kept.tolist(), 0, [], *[None] * 4)
    origin = constraints.priors.origin_wgs84
    known = np.isfinite(found.residuals_m)
    noise = found.estimated_noise
    return Georeference(
        coordinate_system="CARTESIAN" if origin is None else "WGS84",
        origin=None if origin is None else origin.tolist(),
        num_used=int(np.count_nonzero(known & ~found.far_off)),
        far_off=model.names_of(found.far_off),
        residual_m=_spread(found.residuals_m[known]) if known.any() else None,
        horizontal_noise_m=noise.horizontal_m if noise else None,
        vertical_noise_m=noise.vertical_m if noise else None,
        uncertainty_deg=found.uncertainty_deg,
    )


def _spread(values: np.ndarray) -> Spread:
    return Spread(float(values.mean()), float(np.median(values)), float(values.max()))


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _images(
    source: Source,
    found: Diagnostics,
    reasons: list[Reason],
    model_of_image: np.ndarray,
    change_deg: np.ndarray,
    errors_deg: np.ndarray,
) -> list[ImageReport]:
    weak = found.weak
    repairs = reason_of_images(found.repairs, len(reasons))
    was_matched = np.isin(range(len(reasons)), source.matches.pairs)

    def status(i: int) -> ImageStatus:
        if model_of_image[i] < 0:
            return "unpositioned" if was_matched[i] else "unmatched"
        if found.contradicts[i]:
            return "contradicts"
        if math.isnan(found.uncertainty_deg[i]):
            return "unconstrained"
        return "weak" if weak[i] else "ok"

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
            replaced=bool(found.replaced[i]),
            doubtful=bool(model_of_image[i] >= 0) and reasons[i] is not CONFIRMED,
            verdict=reasons[i].verdict if model_of_image[i] >= 0 else None,
            reason=reasons[i].text if model_of_image[i] >= 0 else None,
            repair_reason=None if repairs[i] is CONFIRMED else repairs[i].text,
            prior_residual_m=_known(found.priors.residuals_m[i]) if found.priors else None,
        )
        for i, name in enumerate(source.reconstruction.names)
    ]
