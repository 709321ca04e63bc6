"""Errors of camera centres, after a similarity that a few wrong ones do not disturb."""

from dataclasses import dataclass

import numpy as np

from ..solver.linalg.rotations import geodesic_average, inverse

_MIN_NUM_IMAGES = 3  # Any two centres can be aligned exactly.
_NUM_ITERATIONS = 30
_CAUCHY_MEDIANS = 3.0


@dataclass(frozen=True)
class PositionErrors:
    """In the second model's units."""

    num_images: int
    mean: float
    median: float
    max: float
    spread: float  # The root mean square distance of the second model's centres from their mean.
    scale: float  # What the first model is multiplied by.


def are_placed(centres: np.ndarray) -> np.ndarray:
    """(images,) bool from (2, images, 3): known in both models, unless all in one are the same."""
    placed = np.isfinite(centres).all(axis=(0, 2))
    known = centres[:, placed]
    differ = placed.any() and all(
        np.ptp(each, axis=0).max() > 1e-12 * np.abs(each).max() for each in known
    )
    return placed & differ


def position_errors(
    rotations: np.ndarray, centres: np.ndarray
) -> tuple[PositionErrors | None, np.ndarray]:
    """The summary and (images,) distances, NaN where unknown, for two models as in `are_placed`."""
    placed, errors = are_placed(centres), np.full(centres.shape[1], np.nan)
    if np.count_nonzero(placed) < _MIN_NUM_IMAGES:
        return None, errors
    source, target = centres[:, placed]
    first_turn = geodesic_average(inverse(rotations[1]) @ rotations[0], 1)
    scale, errors[placed] = _align(source, target, first_turn)
    spread = np.sqrt(np.sum(np.var(target, axis=0)))
    mean, median, largest = (float(f(errors[placed])) for f in (np.mean, np.median, np.max))
    return PositionErrors(len(source), mean, median, largest, float(spread), scale), errors


def _align(source: np.ndarray, target: np.ndarray, turn: np.ndarray) -> tuple[float, np.ndarray]:
    """The scale and the distances left, by Umeyama's fit with Cauchy's weights.

    It starts from medians and from the rotations' alignment, which a far-off centre cannot pull.
    """
    source, target = (x - np.median(x, axis=0) for x in (source, target))
    radii = [np.linalg.norm(x, axis=1) for x in (source, target)]
    typical = [np.median(each) or each.mean() for each in radii]
    scale = typical[1] / typical[0]
    gaps = scale * source @ turn.T - target
    distances = np.linalg.norm(gaps - np.median(gaps, axis=0), axis=1)
    for _ in range(_NUM_ITERATIONS):
        limit = _CAUCHY_MEDIANS * np.median(distances) + 1e-9 * typical[1]
        weights = 1.0 / (1.0 + (distances / limit) ** 2)
        a, b = (x - np.average(x, axis=0, weights=weights) for x in (source, target))
        left, values, right = np.linalg.svd(b.T @ (a * weights[:, None]))
        signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
        scale = values @ signs / (weights @ np.vecdot(a, a))
        distances = np.linalg.norm(scale * a @ (left * signs @ right).T - b, axis=1)
    return float(scale), distances
