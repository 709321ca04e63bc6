"""Noise estimates, and reweighting for the small fits that have a closed form."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .. import tuning
from ..kernels.losses import cauchy_weight

Fit = TypeVar("Fit")

# These turn a median into the standard deviation of one coordinate of Gaussian noise: the soft
# median of one coordinate, and the median length of two.
SIGMA_PER_SOFT_MEDIAN = 1 / 0.612
SIGMA_PER_MEDIAN_LENGTH = 1 / 1.177


def max_consistent_px(noise_px: float) -> float:
    """The largest median residual that a correct pair or image can have."""
    return max(tuning.MAX_CONSISTENT_RATIO * noise_px, tuning.VERIFIED_PX)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def robust_weights(sizes: np.ndarray, min_scale: float = 1e-12) -> np.ndarray:
    """Cauchy's weights for residuals of these sizes, at a scale that follows their median."""
    return cauchy_weight((sizes / (tuning.CAUCHY_MEDIANS * np.median(sizes) + min_scale)) ** 2)


def fit_robustly(
    fit: Callable[[np.ndarray], tuple[Fit, np.ndarray]],
    sizes: np.ndarray,
    num_iterations: int = tuning.NUM_REWEIGHTINGS,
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
