"""How well each image is constrained, and how well it agrees with its matches."""

from dataclasses import dataclass

import numpy as np

from . import tuning
from .estimate import Estimate
from .initial.start import are_ambiguous, relative_poses
from .linalg.graphs import connected_components, outside_majority, spanning_forest
from .uncertainty import rotation_errors


@dataclass(frozen=True)
class Assessment:
    num_inliers: np.ndarray  # (pairs,) 0 for an inconsistent one.
    num_pairs: np.ndarray  # (images,) consistent pairs.
    inlier_share: np.ndarray  # (images,) of all its matches; NaN without any.
    residual_px: np.ndarray  # (images,) geometric mean over its matches of their pair's median.
    uncertainty_deg: np.ndarray  # (images,) NaN if nothing constrains the image.
    typical_uncertainty_deg: float  # The median.
    calibration_deg: float  # The part of it that the fixed calibration causes.
    contradicts: np.ndarray  # (images,) bool.
    weak: np.ndarray  # (images,) bool.
    unconfirmed: np.ndarray  # (images,) bool: it is very uncertain, or hangs on unconfirmed pairs.
    weak_links: np.ndarray  # Indices of pairs, the weakest first.
    link_uncertainty_deg: np.ndarray  # Of their relative rotations.


def assess(estimate: Estimate, seed: int) -> Assessment:
    graph = estimate.graph
    errors_rad = rotation_errors(estimate, seed)
    uncertainty_deg = _rms_deg(errors_rad)[graph.frame_of_image]
    across = graph.frame_pairs[:, 0] != graph.frame_pairs[:, 1]
    linked = np.isin(graph.frame_of_image, graph.frame_pairs[across])
    uncertainty_deg = np.where(linked, np.minimum(uncertainty_deg, 180.0), np.nan)
    typical_deg = np.median(uncertainty_deg[linked]) if linked.any() else 0.0
    weak_above_deg = np.clip(
        tuning.WEAK_RATIO * typical_deg, tuning.MIN_WEAK_DEG, tuning.ALWAYS_WEAK_DEG
    )

    num_inliers = estimate.fits.num_inliers * estimate.consistent
    num_matches = graph.sum_by_image(graph.num_matches)
    num_matches[num_matches == 0] = np.nan
    inlier_share = graph.sum_by_image(num_inliers) / num_matches
    log_residuals = graph.sum_by_image(graph.num_matches * np.log(estimate.fits.median_px))
    tree, tree_deg = _most_certain_tree(estimate, errors_rad)
    weak_links = _weak_links(tree_deg)
    part = connected_components(
        graph.num_frames, graph.frame_pairs[tree[tree_deg <= tuning.DOUBTFUL_LINK_DEG]]
    )
    unconfirmed = outside_majority(part, estimate.component_of_frame)[graph.frame_of_image]
    unconfirmed |= (uncertainty_deg > tuning.ALWAYS_WEAK_DEG) | _hang_on_a_guess(estimate)
    return Assessment(
        num_inliers=num_inliers,
        num_pairs=graph.sum_by_image(estimate.consistent).astype(int),
        inlier_share=inlier_share,
        residual_px=np.exp(log_residuals / num_matches),
        uncertainty_deg=uncertainty_deg,
        typical_uncertainty_deg=float(typical_deg),
        calibration_deg=_calibration_deg(estimate),
        contradicts=inlier_share < tuning.CONTRADICTION_RATIO * np.nanmedian(inlier_share),
        weak=uncertainty_deg > weak_above_deg,
        unconfirmed=unconfirmed,
        weak_links=tree[weak_links],
        link_uncertainty_deg=np.minimum(tree_deg[weak_links], 180.0),
    )


def _hang_on_a_guess(estimate: Estimate) -> np.ndarray:
    """(images,) bool: its component is one unconfirmed pair, or its few pairs are outvoted."""
    graph = estimate.graph
    component = estimate.component_of_frame[graph.frame_of_image]
    in_couple = np.bincount(component)[component] == 2
    couples = estimate.consistent & ~estimate.fits.concentric & in_couple[graph.pairs[:, 0]]
    is_open = estimate.fits.num_inliers[couples] < tuning.MIN_THICK_MATCHES
    if couples.any():
        is_open |= are_ambiguous(relative_poses(graph.select(couples)))
    in_open_couple = np.isin(range(graph.num_images), graph.pairs[couples][is_open])

    contradicted = [each.pairs for each in graph.rejections if each.reason == "contradicted"]
    against = np.concatenate([graph.pairs[~estimate.consistent], *contradicted])
    num_against = np.bincount(against.ravel(), minlength=graph.num_images)
    num_for = graph.sum_by_image(estimate.consistent)
    return in_open_couple | ((num_for <= 2) & (num_against > num_for))


def _calibration_deg(estimate: Estimate) -> float:
    if estimate.sensitivity is None:
        return 0.0
    turns_rad = estimate.sensitivity.turns_rad
    squares = np.sum((turns_rad - np.median(turns_rad, axis=1, keepdims=True)) ** 2, axis=(0, 2))
    return float(tuning.SENSITIVITY_SHARE * np.degrees(np.sqrt(np.median(squares))))


def _rms_deg(errors_rad: np.ndarray) -> np.ndarray:
    return np.degrees(np.sqrt(np.mean(np.sum(errors_rad**2, axis=2), axis=0)))


def _most_certain_tree(estimate: Estimate, errors_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its pairs' indices, and the uncertainties of their relative rotations in degrees.

    No better way leads from one side of such a pair to the other.
    """
    graph = estimate.graph
    pairs = np.flatnonzero(estimate.consistent)[graph.select(estimate.consistent).backbone]
    first, second = graph.frame_pairs[pairs].T
    relative_deg = _rms_deg(errors_rad[:, first] - errors_rad[:, second])
    tree = spanning_forest(graph.num_frames, graph.frame_pairs[pairs], -relative_deg)
    return pairs[tree], relative_deg[tree]


def _weak_links(tree_deg: np.ndarray) -> np.ndarray:
    """Indices of the uncertainties that stand out, the largest first."""
    typical_deg = np.median(tree_deg) if len(tree_deg) else 0.0
    limit_deg = np.clip(
        tuning.WEAK_RATIO * typical_deg, tuning.MIN_WEAK_LINK_DEG, tuning.ALWAYS_WEAK_DEG
    )
    weak = np.flatnonzero(tree_deg > limit_deg)
    return weak[np.argsort(-tree_deg[weak])]
