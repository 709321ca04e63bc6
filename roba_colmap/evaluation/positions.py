"""Errors of camera centres, after a similarity that a few wrong ones do not disturb."""

from dataclasses import dataclass

import numpy as np

from ..linalg.rotations import geodesic_average, inverse
from ..linalg.similarity import Similarity, fit_similarity

MIN_NUM_CENTRES = 3  # Any two centres can be aligned exactly.
_NUM_ITERATIONS = 30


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


def align_centres(rotations: np.ndarray, centres: np.ndarray) -> Similarity | None:
    """The second model's world from the first's, or None without enough centres."""
    placed = are_placed(centres)
    if np.count_nonzero(placed) < MIN_NUM_CENTRES:
        return None
    source, target = centres[:, placed]
    first_turn = geodesic_average(inverse(rotations[1]) @ rotations[0], 1)
    return fit_similarity(source, target, first_rotation=first_turn, num_iterations=_NUM_ITERATIONS)


def position_errors(
    rotations: np.ndarray, centres: np.ndarray
) -> tuple[PositionErrors | None, np.ndarray]:
    """The summary and (images,) distances, NaN where unknown, for two models as in `are_placed`."""
    placed = are_placed(centres)
    errors = np.full(centres.shape[1], np.nan)
    if (fit := align_centres(rotations, centres)) is None:
        return None, errors
    source, target = centres[:, placed]
    errors[placed] = np.linalg.norm(fit.apply(source) - target, axis=1)
    spread = np.sqrt(np.sum(np.var(target, axis=0)))
    mean, median, largest = (float(f(errors[placed])) for f in (np.mean, np.median, np.max))
    return PositionErrors(len(source), mean, median, largest, float(spread), fit.scale), errors
