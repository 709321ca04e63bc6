"""The largest set of images on which two models agree, up to a similarity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..linalg.poses import Poses, fit_poses
from ..linalg.rotations import angles_deg
from ..scene.reconstruction import Reconstruction

# An image is wrong if it is this far off: by an angle, or by a share of the cameras' spread.
WRONG_DEG = 3.0
WRONG_SHARE = 0.1
# Two models agree on an image up to this share of that. Each may be off by half, and still be
# right.
MAX_AGREEING_DEVIATION = 2 / 3

_NUM_SEEDS = 8  # In each model.
_NUM_NEIGHBOURS = 4  # Enough for a robust similarity, and few enough to lie in one rigid part.
_MAX_FITTED_IMAGES = 300
_MAX_RADII = 4.0  # A stray centre counts as at most this many median distances from the middle.


class Comparison(NamedTuple):
    aligned: Poses  # The other model's, in this one's world frame.
    angles_deg: np.ndarray  # (images,)
    # (images,) the larger of the two errors, each over that which makes an image wrong.
    deviation: np.ndarray

    @staticmethod
    def empty(count: int) -> Comparison:
        poses = Poses(np.full((count, 3, 3), np.nan), np.full((count, 3), np.nan))
        return Comparison(poses, np.full(count, np.nan), np.full(count, np.nan))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return (*self.aligned, self.angles_deg, self.deviation)

    def within(self, images: np.ndarray) -> Comparison:
        """As if only those in a mask had been compared."""
        angles, deviation = np.where(images, (self.angles_deg, self.deviation), np.nan)
        return Comparison(self.aligned, angles, deviation)

    def updated(self, other: Comparison) -> Comparison:
        """With the images that the other one has compared."""
        compared = np.isfinite(other.deviation)
        rotations, centres, angles, deviation = arrays = [array.copy() for array in self.arrays]
        for whole, part in zip(arrays, other.arrays, strict=True):
            whole[compared] = part[compared]
        return Comparison(Poses(rotations, centres), angles, deviation)


def poses_of(model: Reconstruction, with_centres: bool) -> Poses:
    """Of its images. Only those with a finite centre count, which is zero if none is wanted."""
    nowhere = np.where(model.registered[:, None], np.zeros(3), np.nan)
    return Poses(model.cam_from_world, model.centres if with_centres else nowhere)


def compare_models(own: Poses, other: Poses, spread: float | None = None) -> Comparison:
    """Over all images, with NaN for those that either lacks. One shared image tells nothing.

    Centres are measured by this spread, or else by that of the shared images.
    """
    found = Comparison.empty(len(own.centres))
    shared = np.flatnonzero(np.isfinite(own.centres[:, 0] + other.centres[:, 0]))
    if len(shared) > 1:
        compared = _compare(own.select(shared), other.select(shared), spread)
        for whole, part in zip(found.arrays, compared.arrays, strict=True):
            whole[shared] = part
    return found


def _compare(own: Poses, other: Poses, spread: float | None) -> Comparison:
    sample = np.arange(0, len(own.centres), 1 + len(own.centres) // _MAX_FITTED_IMAGES)
    few = own.select(sample), other.select(sample), spread
    best = np.arange(len(sample))
    deviation = _aligned_by(best, *few).deviation
    if np.any(deviation > 1.0):
        seeds = np.vstack([*map(_neighbourhoods, few[:2])])
        starts = [deviation, *(_aligned_by(seed, *few).deviation for seed in seeds)]
        agreeing = np.flatnonzero(min(starts, key=_cost) <= 1.0)
        if len(agreeing) and _cost(_aligned_by(agreeing, *few).deviation) < _cost(deviation):
            best = agreeing
    return _aligned_by(sample[best], own, other, spread)


def spread_of(centres: np.ndarray) -> float:
    """The root mean square distance from their middle."""
    radii = np.linalg.norm(centres - np.median(centres, axis=0), axis=1)
    return float(np.sqrt(np.mean(np.minimum(radii, _MAX_RADII * np.median(radii)) ** 2)))


def _aligned_by(images: np.ndarray, own: Poses, other: Poses, spread: float | None) -> Comparison:
    aligned = other.moved(fit_poses(other.select(images), own.select(images)))
    angles = angles_deg(own.rig_from_world, aligned.rig_from_world)
    deviation = angles / WRONG_DEG
    if spread := spread or min(spread_of(own.centres), spread_of(aligned.centres)):
        distances = np.linalg.norm(own.centres - aligned.centres, axis=1)
        deviation = np.maximum(deviation, distances / (WRONG_SHARE * spread))
    return Comparison(aligned, angles, deviation)


def _neighbourhoods(poses: Poses) -> np.ndarray:
    """(seeds, n) images. A fold puts strangers side by side, but only in one of the two models."""
    count = len(poses.centres)
    places = np.hstack(
        [poses.centres, (spread_of(poses.centres) or 1.0) * poses.rig_from_world[:, 2]]
    )
    seeds = np.unique(np.linspace(0, count - 1, _NUM_SEEDS).astype(int))
    return KDTree(places).query(places[seeds], [*range(1, min(_NUM_NEIGHBOURS, count) + 1)])[1]


def _cost(deviation: np.ndarray) -> float:
    """It counts the images that disagree, and a little of how far the others do."""
    return float(np.sum(np.minimum(deviation, 1.0) ** 2))
