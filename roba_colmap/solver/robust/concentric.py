"""Cameras that stand at one place: panoramas, tripod shots and copies of an image.

Their matches have no parallax, so the epipolar constraint wastes half of each, and leaves the
rotation weak across the arbitrary baseline. But a short baseline also looks like a rotation, and
mistaking it for one adds up along a video. So only whole groups of cameras are taken as concentric.
"""

import numpy as np

from ...support.threads import run
from .. import tuning
from ..kernels.matches import BLOCK, BLOCK_SIZE
from ..kernels.sampson import measure_parallax
from ..linalg.graphs import connected_components, group_means
from .descent import Linearization, descend
from .estimate import Estimate, FreeLenses


def _parallax_rad(estimate: Estimate) -> np.ndarray:
    graph = estimate.graph
    parallax_rad = np.empty(len(graph.pairs))
    args = graph.arrays, graph.cam_from_world(estimate.rig_from_world), parallax_rad
    run(measure_parallax, len(parallax_rad), *args, work=8 * len(parallax_rad), scratch=BLOCK)
    return parallax_rad


def _tolerated_ratio(estimate: Estimate, num_deviations: float) -> np.ndarray:
    """(pairs,) how much larger chance makes the residual once the baseline cannot absorb noise."""
    return 1.1 + num_deviations / np.sqrt(np.minimum(estimate.graph.num_matches, BLOCK_SIZE))


def find_panoramas(estimate: Estimate, free: FreeLenses | None) -> np.ndarray:
    """(pairs,) bool: those in components that rotations alone explain, if the lenses may change."""
    graph = estimate.graph
    component = graph.component_of_frame[graph.frame_pairs[:, 0]]
    guessed = free is not None and graph.lenses.guessed.any()
    near = _parallax_rad(estimate) < (
        tuning.GUESSED_PARALLAX_RAD if guessed else tuning.ROUGH_PARALLAX_RAD
    )
    weights = estimate.consistent * graph.num_matches
    candidate = group_means(component, near, weights) >= tuning.MIN_AGREEMENT
    if not candidate.any():
        return candidate
    trial = descend(estimate.with_concentric(candidate), free, max_num_iterations=3, tolerance=1.0)
    if trial.noise_px > max(2 * estimate.noise_px, 0.9 * trial.history_px[-2:][0]):
        return np.zeros_like(candidate)  # Far off, and no longer improving.
    trial = descend(trial, free, max_num_iterations=6, tolerance=1.0)
    excess = np.log(trial.fits.median_px / estimate.fits.median_px / _tolerated_ratio(estimate, 1))
    return candidate & (group_means(component, excess, weights) < 0.0)


def find_concentric_groups(estimate: Estimate) -> np.ndarray:
    """(pairs,) bool: those within groups of images that show no parallax at these rotations."""
    graph, known = estimate.graph, estimate.fits.concentric
    noise_px = np.maximum(estimate.fits.median_px, estimate.noise_px)
    focal_px = graph.pair_focal_px
    still = estimate.consistent & ~known & (_parallax_rad(estimate) * focal_px < 10 * noise_px)
    if not still.any():
        return known
    trial = estimate.select(still).with_concentric(still[still])
    ratio = Linearization(trial.graph).update(trial).fits.median_px / noise_px[still]
    still[still] = ratio < _tolerated_ratio(trial, 2)

    first, second = connected_components(graph.num_images, graph.pairs[still])[graph.pairs].T
    within = (first == second) & estimate.consistent
    return known | (within & (group_means(first, still, within) >= tuning.MIN_AGREEMENT))
