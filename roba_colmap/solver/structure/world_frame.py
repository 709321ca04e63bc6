"""Find a world frame again, which none of the costs determines."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .. import tuning
from ..linalg.rotations import exp, inverse


class Similarity(NamedTuple):
    scale: float
    rotation: np.ndarray  # (3, 3)
    translation: np.ndarray  # (3,)

    def apply(self, positions: np.ndarray) -> np.ndarray:
        return self.scale * positions @ self.rotation.T + self.translation


def fit_turn(rays: np.ndarray, offsets: np.ndarray, image_of: np.ndarray) -> np.ndarray:
    """The rotation G, and a shift for each image, that best make G rays ∥ offsets - shift."""
    turn, misses_rad = _align(rays, offsets / np.linalg.norm(offsets, axis=1)[:, None])
    if not np.median(misses_rad) < np.radians(tuning.MAX_MISS_DEG):
        return np.eye(3)
    starts = np.flatnonzero(np.diff(image_of, prepend=-1))
    for _ in range(6):
        distances = np.linalg.norm(offsets, axis=1)[:, None]
        turned = rays @ turn.T
        misses = np.cross(turned, offsets / distances)
        sizes = np.linalg.norm(misses, axis=1)
        skew = np.cross(np.eye(3), turned[:, None])
        rows = np.concatenate(
            [skew / distances[..., None], -skew @ skew, misses[..., None]], axis=2
        )
        weights = _robust_weights(sizes)
        gram = np.add.reduceat(inverse(rows) @ (rows * weights[:, None, None]), starts)
        gains = np.linalg.pinv(gram[:, :3, :3]) @ gram[:, :3, 3:]
        reduced = np.sum(gram[:, 3:, 3:] - gram[:, 3:, :3] @ gains, axis=0)
        step = np.linalg.lstsq(reduced[:3, :3], reduced[:3, 3], rcond=1e-9)[0]
        turn = exp(step) @ turn
        offsets = offsets - (gains @ np.append(-step, 1.0))[image_of]
    return turn


def fit_turn_to_path(
    directions: np.ndarray, steps: np.ndarray, num_frames: int
) -> tuple[np.ndarray, bool]:
    """The rotation G that makes G directions ∥ steps, as far as the (n, 3) steps demand one.

    Also whether neither the steps nor the directions' old frame settle the roll about the path.
    """
    lengths = np.linalg.norm(steps, axis=1)
    targets, worth = steps / lengths[:, None], np.minimum(lengths / np.median(lengths), 1.0) ** 2
    turn, misses_rad = _align(directions, targets, worth)
    miss_rad = float(np.median(misses_rad))
    if not miss_rad < np.radians(tuning.MAX_BASELINE_MISS_DEG):
        return np.eye(3), False
    weights = (worth * _robust_weights(misses_rad))[:, None]
    weights /= weights.sum()
    axis = np.linalg.eigh(targets.T @ (weights * targets))[1][:, -1]
    bends, target_bends = np.cross(directions @ turn.T, axis), np.cross(targets, axis)
    products = [
        np.sum(weights * a * b) for a in (bends, target_bends) for b in (bends, target_bends)
    ]
    deviation_rad = tuning.MIN_TURN_SIGMAS * miss_rad / np.sqrt(num_frames)

    # Along a straight path, the roll about it stays as it is.
    swing = Rotation.align_vectors(axis, turn.T @ axis)[0]
    roll = Rotation.from_matrix(turn) * swing.inv()
    bent = products[1] > tuning.MIN_BEND_CORRELATION * np.sqrt(products[0] * products[3]) + 1e-9
    if swing.magnitude() > max(np.radians(tuning.REPLACED_DEG), deviation_rad):
        return turn, not bent
    if bent and roll.magnitude() * np.sqrt(products[1]) > deviation_rad:
        return turn, False
    return swing.as_matrix() if swing.magnitude() > deviation_rad else np.eye(3), False


def _align(
    source: np.ndarray, target: np.ndarray, worth: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """A robust target_from_source for (n, 3) unit vectors, and how far each then misses."""
    misses = np.ones(len(source))
    for _ in range(5):
        u, _, vt = np.linalg.svd(target.T @ ((worth * _robust_weights(misses))[:, None] * source))
        turn = u * (1.0, 1.0, np.linalg.det(u @ vt)) @ vt
        misses = np.linalg.norm(source @ turn.T - target, axis=1)
    return turn, misses


def _robust_weights(sizes: np.ndarray) -> np.ndarray:
    return 1.0 / (1.0 + (sizes / (3 * np.median(sizes) + 1e-12)) ** 2)


def fit_similarity(
    source: np.ndarray, target: np.ndarray, *, rotate: bool, rescale: bool
) -> Similarity:
    """target_from_source for (n, 3) positions, unmoved by the few that went far astray."""
    weights = 1.0 / (1.0 + _relative_norms(source - np.median(source, axis=0)) ** 2) ** 2
    for _ in range(5):
        source_mean, target_mean = (
            np.average(x, axis=0, weights=weights) for x in (source, target)
        )
        a, b = source - source_mean, target - target_mean
        rotation = Rotation.align_vectors(b, a, weights)[0] if rotate else Rotation.identity()
        spreads = [np.sum(weights[:, None] * x**2) for x in (a, b)]
        scale = np.sqrt(spreads[1] / spreads[0]) if rescale and min(spreads) > 0.0 else 1.0
        weights = 1.0 / (1.0 + _relative_norms(scale * rotation.apply(a) - b) ** 2) ** 2
    translation = target_mean - scale * rotation.apply(source_mean)
    return Similarity(float(scale), rotation.as_matrix(), translation)


def _relative_norms(vectors: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=1)
    return norms / (3 * np.median(norms) + 1e-9 * norms.max() + 1e-100)
