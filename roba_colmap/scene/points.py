"""3D points and their tracks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Points:
    ids: np.ndarray  # (points,) uint64.
    xyz: np.ndarray  # (points, 3) float64, in the world frame.
    colors: np.ndarray  # (points, 3) uint8.
    errors_px: np.ndarray  # (points,) float64 as a file has them, or -1. No step keeps them up.
    track_lengths: np.ndarray  # (points,) int64.
    observations: np.ndarray  # (observations, 2) uint32 image and keypoint, track by track.

    @staticmethod
    def new(xyz: np.ndarray, track_lengths: np.ndarray, observations: np.ndarray) -> Points:
        """Black points, numbered from 1."""
        count = len(xyz)
        ids = np.arange(1, count + 1, dtype=np.uint64)
        black = np.zeros((count, 3), np.uint8)
        return Points(ids, xyz, black, np.full(count, -1.0), track_lengths, observations)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def point_of_observation(self) -> np.ndarray:
        """(observations,) indices into the points."""
        return np.repeat(np.arange(len(self)), self.track_lengths)

    def keep_points(self, kept: np.ndarray) -> Points:
        """Those in a mask."""
        by_point = self.ids, self.xyz, self.colors, self.errors_px, self.track_lengths
        ids, xyz, colors, errors_px, lengths = (array[kept] for array in by_point)
        observations = self.observations.compress(np.repeat(kept, self.track_lengths), axis=0)
        return Points(ids, xyz, colors, errors_px, lengths, observations)

    def split(self, part: np.ndarray, count: int) -> list[Points]:
        """By (points,) labels from 0 to below `count`, each numbered anew."""
        if count == 1:
            return [Points.new(self.xyz, self.track_lengths, self.observations)]
        order = np.argsort(part, kind="stable")
        stops = np.cumsum(np.bincount(part, None, count))
        rows = np.argsort(np.repeat(part, self.track_lengths), kind="stable")
        row_stops = np.cumsum(np.bincount(part, self.track_lengths, count)).astype(np.int64)
        xyz, lengths = (
            np.split(each[order], stops[:-1]) for each in (self.xyz, self.track_lengths)
        )
        return list(
            map(Points.new, xyz, lengths, np.split(self.observations[rows], row_stops[:-1]))
        )

    def keep_observations(self, kept: np.ndarray) -> Points:
        """Those in a mask. Every point stays, if perhaps with an empty track."""
        lengths = np.bincount(self.point_of_observation[kept], minlength=len(self))
        observations = self.observations.compress(kept, axis=0)
        return replace(self, track_lengths=lengths, observations=observations)


NO_POINTS = Points.new(np.empty((0, 3)), np.empty(0, np.int64), np.empty((0, 2), np.uint32))
