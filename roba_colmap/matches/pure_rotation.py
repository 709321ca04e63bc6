"""Cameras that stand at one place: panoramas, tripod shots and copies of an image.

Their matches have no parallax, so the epipolar constraint wastes half of each, and leaves the
rotation weak across the arbitrary baseline. But a short baseline also looks like a rotation, and
mistaking it for one adds up along a video. So the pairs within a set of cameras are marked as
pure rotations all together, or not at all.
"""

from dataclasses import replace

import numpy as np

from ..calibration.model_selection import self_calibrate
from ..kernels.matches import BLOCK_SIZE
from ..linalg.graphs import connected_components, group_means
from ..rotations.estimate import Estimate
from ..rotations.refinement import fit_baselines, iterate, solve_roughly
from ..scene.lenses import LENS

# A rough focal length can give a panorama this much apparent parallax.
_ROUGH_PARALLAX_RAD = np.radians(3.0)
# Once no baseline absorbs noise, the residuals of images at one place grow by up to this ratio.
_PURE_ROTATION_RESIDUAL_RATIO = 1.1
# A pair with more parallax than this many times the noise is not even tried as a pure rotation.
_MAX_PURE_ROTATION_PARALLAX = 10.0
# A trial as a panorama ends early if its residuals are this many times larger, and no longer fall.
_FAR_OFF_RATIO = 2.0
# Images stand at one place if this share of their pairs says so. The other pairs may be wrong.
_MIN_AGREEMENT = 0.8


def refit_panoramas(estimate: Estimate) -> Estimate:
    """Solve and calibrate again, if some components were taken from one place."""
    refinable = estimate.graph.lenses.refinable & LENS
    panoramic = find_panoramas(estimate, refinable)
    if not panoramic.any():
        return estimate
    declared = estimate.freeing(np.zeros_like(refinable)).with_pure_rotations(panoramic)
    kept = tuple(each for each in estimate.findings if each.fault in ("zoom", "lens_model"))
    return self_calibrate(solve_roughly(replace(declared, findings=kept)))


def find_panoramas(estimate: Estimate, free: np.ndarray) -> np.ndarray:
    """(pairs,) bool: those in components that rotations and these lens parameters alone explain."""
    graph = estimate.graph
    component = graph.component_of_frame[graph.frame_pairs[:, 0]]
    weights = estimate.consistent * graph.num_matches
    near_share = group_means(
        component, graph.parallax_rad(estimate.cam_from_world) < _ROUGH_PARALLAX_RAD, weights
    )
    candidate = near_share >= _MIN_AGREEMENT
    if not candidate.any():
        return candidate
    trial = iterate(estimate.freeing(free).with_pure_rotations(candidate), 3)
    previous_px = trial.pairs.history_px[-2:][0]
    is_far_off = trial.noise_px > _FAR_OFF_RATIO * estimate.noise_px
    if is_far_off and trial.noise_px > 0.9 * previous_px:  # It no longer improves.
        return np.zeros_like(candidate)
    trial = iterate(trial, 6)
    excess = np.log(trial.fits.median_px / estimate.fits.median_px / _tolerated_ratio(estimate, 1))
    return candidate & (group_means(component, excess, weights) < 0.0)


def mark_pure_rotations(estimate: Estimate) -> Estimate:
    """Also mark the pairs within sets of images that show no parallax at these rotations."""
    graph = estimate.graph
    known = estimate.fits.is_pure_rotation
    noise_px = np.maximum(estimate.fits.median_px, estimate.noise_px)
    parallax_px = graph.parallax_rad(estimate.cam_from_world) * graph.pair_focal_px
    unmoved = estimate.consistent & ~known
    unmoved &= parallax_px < _MAX_PURE_ROTATION_PARALLAX * noise_px
    if not unmoved.any():
        return estimate
    trial = fit_baselines(estimate.select(unmoved).with_pure_rotations(unmoved[unmoved]), 1)
    unmoved[unmoved] = trial.fits.median_px / noise_px[unmoved] < _tolerated_ratio(trial, 2)

    first, second = connected_components(graph.num_images, graph.pairs[unmoved])[graph.pairs].T
    within = (first == second) & estimate.consistent
    agreed = group_means(first, unmoved, within) >= _MIN_AGREEMENT
    return estimate.with_pure_rotations(known | (within & agreed))


def _tolerated_ratio(estimate: Estimate, num_deviations: float) -> np.ndarray:
    """(pairs,) how much larger chance makes the residual once the baseline cannot absorb noise."""
    num_samples = np.minimum(estimate.graph.num_matches, BLOCK_SIZE)
    return _PURE_ROTATION_RESIDUAL_RATIO + num_deviations / np.sqrt(num_samples)
