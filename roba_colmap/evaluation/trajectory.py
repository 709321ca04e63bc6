"""The absolute trajectory error and the relative pose error, of Sturm et al., IROS 2012."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.rotations import angles_deg, inverse
from ..linalg.similarity import align
from .positions import MIN_NUM_CENTRES, are_placed


@dataclass(frozen=True)
class Statistics:
    rmse: float
    mean: float
    median: float
    max: float


class TrajectoryErrors(NamedTuple):
    """Distances are in the reference's units. The rigid ones leave the result's scale as it is."""

    rpe_rotation_deg: Statistics | None
    ate: Statistics | None = None
    ate_rigid: Statistics | None = None
    rpe_translation: Statistics | None = None
    rpe_translation_rigid: Statistics | None = None


def trajectory_errors(rotations: np.ndarray, centres: np.ndarray, delta: int) -> TrajectoryErrors:
    """From (2, images, 3, 3) cam_from_world and (2, images, 3), of a result and its reference.

    The images are in the order of capture, and a relative pose spans `delta` of them.
    """
    earlier = rotations[:, :-delta]
    turns = earlier @ inverse(rotations[:, delta:])
    rpe_rotation_deg = _statistics(angles_deg(*turns)) if turns.size else None
    placed = are_placed(centres)
    if np.count_nonzero(placed) < MIN_NUM_CENTRES:
        return TrajectoryErrors(rpe_rotation_deg)

    # Umeyama's fit by plain least squares, as papers use it: a far-off centre pulls it.
    source, target = centres[:, placed] - centres[:, placed].mean(axis=1, keepdims=True)
    turned = source @ align(source, target, np.ones(len(source))).T
    scale = np.sum(turned * target) / np.sum(turned**2)
    steps = np.einsum("mnij,mnj->mni", earlier, centres[:, delta:] - centres[:, :-delta])
    return TrajectoryErrors(
        rpe_rotation_deg,
        ate=_distances(scale * turned, target),
        ate_rigid=_distances(turned, target),
        rpe_translation=_distances(scale * steps[0], steps[1]),
        rpe_translation_rigid=_distances(*steps),
    )


def _distances(first: np.ndarray, second: np.ndarray) -> Statistics | None:
    return _statistics(np.linalg.norm(first - second, axis=1))


def _statistics(errors: np.ndarray) -> Statistics | None:
    if not len(errors := errors[~np.isnan(errors)]):
        return None
    rmse = np.sqrt(np.mean(errors**2))
    return Statistics(*map(float, (rmse, errors.mean(), np.median(errors), errors.max())))
