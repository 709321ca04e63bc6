"""Matched keypoints, wherever they came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pycolmap

from ..support.ranges import consecutive_ranges


class StoredGeometry(NamedTuple):
    """What a database holds on a pair besides its matches. Tools fill it with placeholders, or
    not at all, so only COLMAP's own averaging uses it. What is absent is empty."""

    config: int
    matrices: tuple[bytes, ...] = (b"", b"", b"")  # F, E and H, as row-major doubles.
    pose: bytes = b""  # cam2_from_cam1, as the doubles qw qx qy qz tx ty tz.
    cameras: tuple[pycolmap.Camera | None, ...] = (None, None)


@dataclass(frozen=True)
class Matches:
    image_ids: list[int]  # In the model that goes with these matches.
    keypoints: list[np.ndarray]  # For each of those images, (n, 2) pixels.
    pairs: np.ndarray  # (pairs, 2) int32 indices into `image_ids`.
    ranges: np.ndarray  # (pairs, 2) int64 start and stop in `indices`.
    indices: np.ndarray  # (matches, 2) uint32 indices into the pair's keypoints.
    num_skipped_pairs: int = 0  # Those that the source had, but that are not here.
    num_skipped_matches: int = 0
    geometries: Mapping[int, StoredGeometry] = field(default_factory=dict)  # By COLMAP's pair id.

    def keep_pairs(self, kept: np.ndarray) -> Matches:
        return replace(
            self,
            pairs=self.pairs[kept],
            ranges=self.ranges[kept],
            num_skipped_pairs=self.num_skipped_pairs + int(np.count_nonzero(~kept)),
            num_skipped_matches=self.num_skipped_matches + int(np.diff(self.ranges[~kept]).sum()),
        )

    def with_matches(self, pairs: np.ndarray, counts: np.ndarray, indices: np.ndarray) -> Matches:
        """These pairs get other matches: `counts` consecutive rows of `indices` each."""
        ranges = self.ranges.copy()
        ranges[pairs] = len(self.indices) + consecutive_ranges(counts)
        num_lost = np.maximum(np.diff(self.ranges[pairs])[:, 0] - counts, 0).sum()
        return replace(
            self,
            ranges=ranges,
            indices=np.concatenate([self.indices, indices], dtype=np.uint32),
            num_skipped_matches=self.num_skipped_matches + int(num_lost),
        )

    def keep_pairs_among(self, images: Sequence[int]) -> Matches:
        first, second = np.isin(self.pairs, images).T
        return self.keep_pairs(first & second)

    def keep_images(self, images: Sequence[int]) -> Matches:
        """Those at these indices, in this order."""
        new_index = np.full(len(self.image_ids), -1, np.int32)
        new_index[list(images)] = np.arange(len(images))
        kept = self.keep_pairs_among(images)
        return replace(
            kept,
            image_ids=[self.image_ids[i] for i in images],
            keypoints=[self.keypoints[i] for i in images],
            pairs=new_index[kept.pairs],
        )

    @property
    def num_source_pairs(self) -> int:
        return len(self.pairs) + self.num_skipped_pairs

    @property
    def num_source_matches(self) -> int:
        return int(np.diff(self.ranges).sum()) + self.num_skipped_matches

    @property
    def keypoint_offsets(self) -> np.ndarray:
        """(images + 1,) int64: where each image starts if all keypoints are put in a row."""
        return np.cumsum([0, *map(len, self.keypoints)], dtype=np.int64)


NO_MATCHES = Matches(
    [], [], np.empty((0, 2), np.int32), np.empty((0, 2), np.int64), np.empty((0, 2), np.uint32)
)
