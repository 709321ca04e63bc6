"""Errors of the relative poses of image pairs, which need no alignment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.rotations import angles_deg, inverse
from .positions import are_placed

THRESHOLDS_DEG = (1.0, 3.0, 5.0)
_MAX_NUM_PAIRS = 500_000  # A sample of this many gives shares to within about 0.001.
_BATCH_SIZE = 50_000  # A pair takes about 500 bytes while it is measured.
_COINCIDENT = 1e-7  # A baseline this short, relative to the typical one, has no direction.


@dataclass(frozen=True)
class PairAccuracy:
    threshold_deg: float
    share: float  # Of the pairs whose error is within the threshold.
    auc: float  # The mean of that share over all thresholds from 0 up to this one.
    # The same over all pairs of the reference's images. A pair with a missing image fails.
    share_of_all: float | None = None
    auc_of_all: float | None = None


class PairAccuracies(NamedTuple):
    """The last two are empty without positions."""

    num_pairs: int
    rotations: list[PairAccuracy]
    directions: list[PairAccuracy]
    poses: list[PairAccuracy]  # By the larger of those two errors.


def pair_accuracies(
    rotations: np.ndarray,
    centres: np.ndarray,
    num_missing: int = 0,
    thresholds_deg: Sequence[float] = THRESHOLDS_DEG,
) -> PairAccuracies:
    """From (2, images, 3, 3) cam_from_world and (2, images, 3), of a result and its reference.

    The reference has `num_missing` more images.
    """
    count = rotations.shape[1]
    pairs = choose_pairs(count, _MAX_NUM_PAIRS)
    if not len(pairs):
        return PairAccuracies(0, [], [], [])
    share_present = count * (count - 1) / ((count + num_missing) * (count + num_missing - 1))

    def accuracies(errors_deg: np.ndarray) -> list[PairAccuracy]:
        found = []
        for limit in thresholds_deg if len(errors_deg) else ():
            share = float(np.mean(errors_deg <= limit))
            auc = float(np.mean(np.maximum(1.0 - errors_deg / limit, 0.0)))
            found.append(
                PairAccuracy(limit, share, auc, share_present * share, share_present * auc)
            )
        return found

    rotation_deg, direction_deg = pair_errors_deg(rotations, centres, pairs)
    directions = accuracies(direction_deg[~np.isnan(direction_deg)])
    # Where the reference has no direction, only the rotation counts.
    poses = accuracies(np.fmax(rotation_deg, direction_deg)) if directions else []
    return PairAccuracies(len(pairs), accuracies(rotation_deg), directions, poses)


def pair_errors_deg(rotations: np.ndarray, centres: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(2, pairs) of the relative rotations, and of the baselines' directions in the second camera.

    The latter is NaN where the reference has no direction, and 180° where only the result has none.
    """
    # A pair's relative rotations differ as its two images' alignments of the worlds do.
    world2_from_world1 = inverse(rotations[1]) @ rotations[0]
    errors_deg = np.empty((2, len(pairs)))
    lengths = np.empty((2, len(pairs)))
    for start in range(0, len(pairs), _BATCH_SIZE):
        batch = slice(start, start + _BATCH_SIZE)
        first, second = pairs[batch].T
        errors_deg[0, batch] = angles_deg(world2_from_world1[first], world2_from_world1[second])
        baselines = centres[:, second] - centres[:, first]
        lengths[:, batch] = np.linalg.norm(baselines, axis=2)
        turned = np.einsum("pij,pj->pi", world2_from_world1[second], baselines[0])
        sines = np.linalg.norm(np.cross(turned, baselines[1]), axis=1)
        errors_deg[1, batch] = np.degrees(np.arctan2(sines, np.vecdot(turned, baselines[1])))
    directed = lengths > _COINCIDENT * np.nan_to_num(lengths).mean(axis=1, keepdims=True)
    errors_deg[1, ~directed[0]] = 180.0
    errors_deg[1, ~directed[1] | (np.count_nonzero(are_placed(centres)) < 2)] = np.nan
    return errors_deg


def choose_pairs(num_images: int, max_num_pairs: int) -> np.ndarray:
    """(pairs, 2) all, or a sample that is the same every time."""
    if num_images * (num_images - 1) // 2 <= max_num_pairs:
        return np.column_stack(np.triu_indices(num_images, 1))
    rng = np.random.default_rng(0)
    first = rng.integers(num_images, size=max_num_pairs)
    second = (first + rng.integers(1, num_images, max_num_pairs)) % num_images
    return np.column_stack([first, second])
