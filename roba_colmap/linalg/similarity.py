"""Align two sets of positions or directions, unmoved by the few that are far off."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .robust import NUM_REWEIGHTINGS, fit_robustly


class Similarity(NamedTuple):
    scale: float
    rotation: np.ndarray  # (3, 3)
    translation: np.ndarray  # (3,)

    def apply(self, positions: np.ndarray) -> np.ndarray:
        return self.scale * positions @ self.rotation.T + self.translation


def fit_similarity(
    source: np.ndarray,
    target: np.ndarray,
    *,
    rotate: bool = True,
    rescale: bool = True,
    first_rotation: np.ndarray | None = None,
    num_iterations: int = NUM_REWEIGHTINGS,
) -> Similarity:
    """target_from_source for (n, 3) positions, by Umeyama's fit under Cauchy's loss.

    It starts from medians and from `first_rotation`, which a far-off position cannot pull.
    """
    rotation = np.eye(3) if first_rotation is None else first_rotation
    source_radius = _typical_radius(source)
    target_radius = _typical_radius(target)
    rescale = rescale and min(source_radius, target_radius) > 0.0
    scale = target_radius / source_radius if rescale else 1.0

    def fit(weights: np.ndarray) -> tuple[Similarity, np.ndarray]:
        source_mean = np.average(source, axis=0, weights=weights)
        target_mean = np.average(target, axis=0, weights=weights)
        a = source - source_mean
        b = target - target_mean
        turn = align(a, b, weights) if rotate else rotation
        turned = a @ turn.T
        # A rotation that is not fitted may be unrelated, so then only the spreads are compared.
        ratio = (weights @ np.vecdot(turned if rotate else b, b)) / (
            weights @ np.vecdot(a, a) + 1e-300
        )
        factor = float(ratio if rotate else np.sqrt(ratio)) if rescale else 1.0
        found = Similarity(factor, turn, target_mean - factor * turn @ source_mean)
        return found, np.linalg.norm(factor * turned - b, axis=1)

    gaps = scale * source @ rotation.T - target
    sizes = np.linalg.norm(gaps - np.median(gaps, axis=0), axis=1)
    return fit_robustly(fit, sizes, num_iterations, 1e-9 * target_radius + 1e-100)[0]


def fit_rotation(
    source: np.ndarray, target: np.ndarray, worth: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """target_from_source for (n, 3) unit vectors, and how far each then misses, in radians."""

    def fit(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turn = align(source, target, worth * weights)
        return turn, np.linalg.norm(source @ turn.T - target, axis=1)

    return fit_robustly(fit, np.ones(len(source)))


def align(source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The least-squares (3, 3) target_from_source."""
    with warnings.catch_warnings():  # Vectors on one line leave a roll open, and any will do.
        warnings.filterwarnings("ignore", "Optimal rotation is not uniquely")
        return Rotation.align_vectors(target, source, weights)[0].as_matrix()


def _typical_radius(positions: np.ndarray) -> float:
    radii = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    return float(np.median(radii) or radii.mean())
