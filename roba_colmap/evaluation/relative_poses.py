"""Errors of the relative poses of image pairs, which need no alignment."""

from dataclasses import dataclass

import numpy as np

from ..linalg.rotations import angles_deg, inverse
from .positions import are_placed

_THRESHOLDS_DEG = (1.0, 3.0, 5.0)
_MAX_NUM_PAIRS = 500_000  # A sample of this many gives shares to within about 0.001.
_COINCIDENT = 1e-7  # A baseline this short, relative to the typical one, has no direction.


@dataclass(frozen=True)
class PairAccuracy:
    threshold_deg: float
    share: float  # Of the pairs whose error is within the threshold.
    auc: float  # The mean of that share over all thresholds from 0 up to this one.


def pair_accuracies(
    rotations: np.ndarray, centres: np.ndarray
) -> tuple[int, list[PairAccuracy], list[PairAccuracy]]:
    """The number of pairs, and the accuracy of their rotations and of their whole poses.

    The arguments are (2, images, 3, 3) cam_from_world and (2, images, 3), for two models. A pose's
    error is the larger of the errors in its rotation and in its baseline's direction.
    """
    first, second = _pairs(rotations.shape[1])
    if not len(first):
        return 0, [], []
    # A pair's relative rotations differ as its two images' alignments of the worlds do.
    world2_from_world1 = inverse(rotations[1]) @ rotations[0]
    errors_deg = angles_deg(world2_from_world1[first], world2_from_world1[second])
    if np.count_nonzero(are_placed(centres)) < 2:
        return len(first), _accuracies(errors_deg), []

    baselines = centres[:, second] - centres[:, first]
    lengths = np.linalg.norm(baselines, axis=2)
    turned = np.einsum("pij,pj->pi", world2_from_world1[second], baselines[0])
    sines = np.linalg.norm(np.cross(turned, baselines[1]), axis=1)
    direction_deg = np.degrees(np.arctan2(sines, np.vecdot(turned, baselines[1])))
    directed = lengths > _COINCIDENT * np.nan_to_num(lengths).mean(axis=1, keepdims=True)
    # The second model is the reference. Where it has no direction, only the rotation counts.
    direction_deg = np.where(directed[1], np.where(directed[0], direction_deg, 180.0), 0.0)
    return len(first), _accuracies(errors_deg), _accuracies(np.maximum(errors_deg, direction_deg))


def _pairs(num_images: int) -> tuple[np.ndarray, np.ndarray]:
    if num_images * (num_images - 1) // 2 <= _MAX_NUM_PAIRS:
        first, second = np.triu_indices(num_images, 1)
        return first, second
    rng = np.random.default_rng(0)
    first = rng.integers(num_images, size=_MAX_NUM_PAIRS)
    return first, (first + rng.integers(1, num_images, _MAX_NUM_PAIRS)) % num_images


def _accuracies(errors_deg: np.ndarray) -> list[PairAccuracy]:
    return [
        PairAccuracy(
            limit,
            float(np.mean(errors_deg <= limit)),
            float(np.mean(np.maximum(1.0 - errors_deg / limit, 0.0))),
        )
        for limit in _THRESHOLDS_DEG
    ]
