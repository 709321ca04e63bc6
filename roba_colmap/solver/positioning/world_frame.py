"""Find a world frame again, which none of the costs determines."""

import numpy as np
from scipy.spatial.transform import Rotation

from .. import tuning
from ..linalg.robust import fit_robustly, robust_weights
from ..linalg.rotations import exp, inverse
from ..linalg.similarity import fit_rotation


def fit_turn(rays: np.ndarray, offsets: np.ndarray, image_of: np.ndarray) -> np.ndarray:
    """The rotation G that best makes G rays ∥ offsets, if each image's centre may shift too."""
    turn, misses_rad = fit_rotation(rays, offsets / np.linalg.norm(offsets, axis=1)[:, None])
    if not np.median(misses_rad) < np.radians(tuning.MAX_MISS_DEG):
        return np.eye(3)
    starts = np.flatnonzero(np.diff(image_of, prepend=-1))

    def misses() -> np.ndarray:
        return np.cross(rays @ turn.T, offsets / np.linalg.norm(offsets, axis=1)[:, None])

    def improve(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take one Gauss-Newton step, with the shifts eliminated."""
        nonlocal turn, offsets
        skew = np.cross(np.eye(3), (rays @ turn.T)[:, None])
        by_shift = skew / np.linalg.norm(offsets, axis=1)[:, None, None]
        rows = np.concatenate([by_shift, -skew @ skew, misses()[..., None]], axis=2)
        gram = np.add.reduceat(inverse(rows) @ (rows * weights[:, None, None]), starts)
        gains = np.linalg.pinv(gram[:, :3, :3]) @ gram[:, :3, 3:]
        reduced = np.sum(gram[:, 3:, 3:] - gram[:, 3:, :3] @ gains, axis=0)
        step = np.linalg.lstsq(reduced[:3, :3], reduced[:3, 3], rcond=1e-9)[0]
        turn = exp(step) @ turn
        offsets = offsets - (gains @ np.append(-step, 1.0))[image_of]
        return turn, np.linalg.norm(misses(), axis=1)

    return fit_robustly(improve, misses_rad)[0]


def fit_turn_to_path(
    directions: np.ndarray, steps: np.ndarray, num_frames: int
) -> tuple[np.ndarray, bool]:
    """The rotation G that makes G directions ∥ steps, as far as the (n, 3) steps show one.

    Also whether neither the steps nor the directions' old frame fix the roll about the path.
    """
    lengths = np.linalg.norm(steps, axis=1)
    targets = steps / lengths[:, None]
    worth = np.minimum(lengths / np.median(lengths), 1.0) ** 2
    turn, misses_rad = fit_rotation(directions, targets, worth)
    miss_rad = float(np.median(misses_rad))
    if not miss_rad < np.radians(tuning.MAX_BASELINE_MISS_DEG):
        return np.eye(3), False
    weights = (worth * robust_weights(misses_rad))[:, None]
    weights /= weights.sum()
    axis = np.linalg.eigh(targets.T @ (weights * targets))[1][:, -1]
    bends = np.cross(directions @ turn.T, axis)
    target_bends = np.cross(targets, axis)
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
