"""Noise estimates, and reweighting for the small fits that have a closed form."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..kernels.losses import cauchy_weight

# A pair is inconsistent beyond this many times the noise. It then has under 3 % of its weight.
_MAX_CONSISTENT_RATIO = 5.0
# A correct pair can have this median residual, which is half of COLMAP's inlier threshold.
VERIFIED_PX = 2.0
# This many pairs give the median residual to 1 %.
MAX_NOISE_SAMPLES = 20_000
# A small fit with a closed form is reweighted this often, with a loss scale of this many medians.
NUM_REWEIGHTINGS = 6
CAUCHY_MEDIANS = 3.0

Fit = TypeVar("Fit")

# These turn a median into the standard deviation of one coordinate of Gaussian noise: the soft
# median of one coordinate, and the median length of two.
SIGMA_PER_SOFT_MEDIAN = 1 / 0.612
SIGMA_PER_MEDIAN_LENGTH = 1 / 1.177


def max_consistent_px(noise_px: float) -> float:
    """The largest median residual that a correct pair or image can have."""
    return max(_MAX_CONSISTENT_RATIO * noise_px, VERIFIED_PX)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def robust_weights(sizes: np.ndarray, min_scale: float = 1e-12) -> np.ndarray:
    """Cauchy's weights for residuals of these sizes, at a scale that follows their median."""
    return cauchy_weight((sizes / (CAUCHY_MEDIANS * np.median(sizes) + min_scale)) ** 2)


def fit_robustly(
    fit: Callable[[np.ndarray], tuple[Fit, np.ndarray]],
    sizes: np.ndarray,
    num_iterations: int = NUM_REWEIGHTINGS,
    min_scale: float = 1e-12,
) -> tuple[Fit, np.ndarray]:
    """Iteratively reweighted least squares, from the `sizes` of a first guess's residuals.

    `fit` takes weights. Like this function, it returns a solution and its residuals' sizes.
    """
    for _ in range(num_iterations):
        solution, sizes = fit(robust_weights(sizes, min_scale))
    return solution, sizes


def group_medians(
    labels: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """(count,) the weighted median of the values with each label, or 0 if those have no weight."""
    order = np.lexsort((values, labels))
    totals = np.bincount(labels, weights, count)
    middles = np.searchsorted(np.cumsum(weights[order]), np.cumsum(totals) - totals / 2)
    return np.where(totals > 0, values[order[middles.clip(max=len(order) - 1)]], 0.0)
