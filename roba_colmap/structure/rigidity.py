"""How firmly three-view points hold each image to the rest, in scale too.

A set of images is rigid if it can be grown as an incremental mapper would grow it: each new frame
sees enough points that two earlier images already fix. That suffices for the parallel rigidity of
Kennedy et al., "Identifying maximal rigid components in bearing-based localization", IROS 2012.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.points import MAX_ERROR_PX, MIN_PARALLAX_RAD
from ..linalg.graphs import group_indices
from ..scene.reconstruction import Reconstruction
from ..support.ranges import consecutive_ranges, rows_in
from .first_centres import normalized

# So many points determine a pose.
MIN_TIE_POINTS = 3
# Baselines that meet at a smaller angle do not fix where a part stands.
_MIN_RIGID_ANGLE_RAD = np.radians(5.0)


class _Growth:
    """One rigid set at a time. Each frame's points are visited once for each set that takes it."""

    def __init__(self, model: Reconstruction) -> None:
        points = model.points.keep_observations(model.errors_px <= MAX_ERROR_PX)
        image = points.observations[:, 0]
        self.frame = model.frame_of_image[image]
        self.point = points.point_of_observation
        self.ranges = consecutive_ranges(points.track_lengths)
        rays = (points.xyz[self.point] - model.centres[image]).astype(np.float32)
        self.rays = rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-30)
        self.num_frames = len(model.origins)
        self.rows = group_indices(np.append(self.frame, self.num_frames))

    def grow(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Its frames, and for each the fewest points that it or an earlier one had on joining."""
        first_ray = np.full((len(self.ranges), 3), np.nan, np.float32)
        is_fixed = np.zeros(len(self.ranges), bool)
        counts = np.zeros(self.num_frames, np.float32)  # Of each waiting frame's fixed points.
        counts[[seed, self._partner(seed)]] = np.inf
        strength = np.zeros(self.num_frames)
        least = np.inf
        while counts[frame := counts.argmax()] >= MIN_TIE_POINTS:
            strength[frame] = least = min(least, counts[frame])
            counts[frame] = -np.inf
            rows = self.rows[frame]
            rows = rows[~is_fixed[self.point[rows]]]
            points = self.point[rows]
            unseen = np.isnan(first_ray[points, 0])
            first_ray[points[unseen]] = self.rays[rows[unseen]]
            cosines = np.vecdot(first_ray[points], self.rays[rows])
            fixed = points[cosines < np.cos(MIN_PARALLAX_RAD)]
            is_fixed[fixed] = True
            frames, gains = np.unique(self.frame[rows_in(self.ranges[fixed])], return_counts=True)
            counts[frames] += gains
        return np.flatnonzero(strength), strength[strength > 0]

    def _partner(self, frame: int) -> int:
        """The frame that sees most of its points from elsewhere."""
        own = self.rows[frame]
        ranges = self.ranges[self.point[own]]
        rows = rows_in(ranges)
        cosines = np.vecdot(self.rays[own.repeat(np.diff(ranges)[:, 0])], self.rays[rows])
        apart = self.frame[rows[cosines < np.cos(MIN_PARALLAX_RAD)]]
        return int(np.bincount(apart).argmax()) if len(apart) else frame


class Rigidity(NamedTuple):
    is_rigid: np.ndarray  # (images,) bool: points or baselines fix it to the largest rigid set.
    num_ties: np.ndarray  # (images,) the points at the weakest step into that set; 0 outside it.


def measure_rigidity(model: Reconstruction, pairs: np.ndarray) -> Rigidity:
    """`pairs` is (n, 2) registered images whose matches fit the model."""
    growth = _Growth(model)
    sizes = np.bincount(growth.frame, minlength=growth.num_frames)
    sets = []
    while sizes.any():
        sets.append(growth.grow(int(sizes.argmax())))
        sizes[sets[-1][0]] = 0
    part = len(sets) + np.arange(growth.num_frames)
    strength = np.zeros(growth.num_frames)
    sets.sort(key=lambda each: len(each[0]))
    for label, (frames, _) in enumerate(sets):  # A frame in two sets goes with the larger.
        part[frames] = label
    if sets:
        strength[sets[-1][0]] = sets[-1][1]
    part = part[model.frame_of_image]
    is_rigid = (part == len(sets) - 1) | _are_fixed_by_baselines(model.centres, part, pairs)
    return Rigidity(is_rigid & model.registered, strength[model.frame_of_image] * model.registered)


def _are_fixed_by_baselines(centres: np.ndarray, part: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(images,) bool: the directions to other parts let its part neither slide nor grow."""
    crossing = pairs[np.ptp(part[pairs], axis=1) > 0]
    steps = np.diff(centres[crossing], axis=1)[:, 0].repeat(2, 0)
    directions = steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300)
    ends = crossing.ravel()
    offsets = normalized(np.nan_to_num(centres), part)
    moves = np.concatenate([np.tile(np.eye(3), (len(ends), 1, 1)), offsets[ends, None]], axis=1)
    resisted = np.cross(moves, directions[:, None])
    sizes = np.bincount(part)
    stiffness = np.zeros((len(sizes), 4, 4))
    np.add.at(stiffness, part[ends], resisted @ resisted.mT)
    stiffness[sizes == 1, 3, 3] = 1.0  # One image has no size of its own.
    return (np.linalg.eigvalsh(stiffness)[:, 0] >= _MIN_RIGID_ANGLE_RAD**2)[part]
