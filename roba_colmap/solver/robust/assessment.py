"""How well each image is constrained, and how well it agrees with its matches."""

from dataclasses import dataclass

import numpy as np

from ...support.threads import run
from .. import tuning
from ..kernels.matches import BLOCK
from ..kernels.sampson import mark_inliers
from .descent import Estimate
from .uncertainty import deviations


@dataclass(frozen=True)
class Assessment:
    num_inliers: np.ndarray  # (pairs,) 0 for an inconsistent one.
    num_pairs: np.ndarray  # (images,) consistent pairs.
    inlier_share: np.ndarray  # (images,) of all its matches; NaN without any.
    residual_px: np.ndarray  # (images,) geometric mean over its matches of their pair's median.
    uncertainty_deg: np.ndarray  # (images,) NaN if nothing constrains the image.
    contradicts: np.ndarray  # (images,) bool.
    weak: np.ndarray  # (images,) bool.


def find_inliers(estimate: Estimate, max_residual_px: float) -> tuple[np.ndarray, np.ndarray]:
    """A flag for each match and a count for each pair, with none in inconsistent pairs."""
    kept = estimate.select(estimate.consistent)
    graph = kept.graph
    is_inlier, counts = np.zeros(len(graph.matches), bool), np.zeros(len(graph.pairs), np.int64)
    cam_from_world = graph.cam_from_world(estimate.rig_from_world)
    args = graph.arrays, cam_from_world, kept.fits.baselines, max_residual_px, is_inlier, counts
    run(mark_inliers, len(counts), *args, work=graph.total_matches, scratch=BLOCK)
    num_inliers = np.zeros(len(estimate.graph.pairs), np.int64)
    num_inliers[estimate.consistent] = counts
    return is_inlier, num_inliers


def assess(estimate: Estimate, seed: int) -> Assessment:
    graph = estimate.graph
    uncertainty_deg = np.degrees(deviations(estimate, seed)[0])[graph.frame_of_image]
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
    return Assessment(
        num_inliers=num_inliers,
        num_pairs=graph.sum_by_image(estimate.consistent).astype(int),
        inlier_share=inlier_share,
        residual_px=np.exp(log_residuals / num_matches),
        uncertainty_deg=uncertainty_deg,
        contradicts=inlier_share < tuning.CONTRADICTION_RATIO * np.nanmedian(inlier_share),
        weak=uncertainty_deg > weak_above_deg,
    )
