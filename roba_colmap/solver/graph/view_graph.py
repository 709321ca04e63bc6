"""The problem: images with bearings, grouped into frames and cameras, and their matched pairs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...support.ranges import rows_in
from ...support.threads import run
from .. import tuning
from ..kernels.keypoints import RADII, change_lenses, count_matches, mark_matches
from ..kernels.matches import PairArrays
from ..linalg import graphs
from ..linalg.rotations import identities
from .lenses import Lenses

Reason = Literal["static", "contradicted", "unconfirmed", "distant"]


class Rejection(NamedTuple):
    """Pairs that a check has taken out of the graph."""

    reason: Reason
    pairs: np.ndarray  # (pairs, 2) image indices.
    num_matches: np.ndarray  # (pairs,)


@dataclass(frozen=True)
class ViewGraph:
    bearings: np.ndarray  # (keypoints, 3) float32 unit vectors in their camera, image by image.
    keypoint_offsets: np.ndarray  # (images + 1,) int64: where each image's bearings start.
    pairs: np.ndarray  # (pairs, 2) int32 image indices.
    match_ranges: np.ndarray  # (pairs, 2) int64 start and stop in `matches`.
    matches: np.ndarray  # (matches, 2) uint32 keypoint indices within the pair's two images.
    believed: np.ndarray  # (matches,) bool. Every stage uses these matches, and no others.
    num_matches: np.ndarray  # (pairs,) int64: the believed ones. The solver needs at least one.
    pair_index: np.ndarray  # (pairs,) which pair of the input this is, after any selection.
    camera_of_image: np.ndarray  # (images,) int32 indices into `lenses`.
    lenses: Lenses
    frame_of_image: np.ndarray  # (images,) int32. Each frame has one unknown rotation.
    cam_from_rig: np.ndarray  # (images, 3, 3) float64.
    gravity: np.ndarray | None = None  # (images, 3) unit vectors down, in the camera; or NaN.
    capture_order: np.ndarray | None = None  # (images,) the rank of each one's name.
    positions_m: np.ndarray | None = None  # (images, 3) as measured, say by GPS; or NaN.
    rejections: tuple[Rejection, ...] = ()

    @staticmethod
    def of(
        bearings: np.ndarray,
        keypoint_offsets: np.ndarray,
        pairs: np.ndarray,
        match_ranges: np.ndarray,
        matches: np.ndarray,
        camera_of_image: np.ndarray,
        lenses: Lenses,
    ) -> ViewGraph:
        """Give each image its own frame, and believe every match that has no NaN bearing."""
        graph = ViewGraph(
            bearings=bearings,
            keypoint_offsets=keypoint_offsets,
            pairs=pairs,
            match_ranges=match_ranges,
            matches=matches,
            believed=np.ones(len(matches), bool),
            num_matches=match_ranges[:, 1] - match_ranges[:, 0],
            pair_index=np.arange(len(pairs)),
            camera_of_image=camera_of_image,
            lenses=lenses,
            frame_of_image=np.arange(len(camera_of_image), dtype=np.int32),
            cam_from_rig=identities(len(camera_of_image)),
        )
        return graph.without_keypoints(np.isnan(bearings[:, 0]))

    @property
    def num_images(self) -> int:
        return len(self.frame_of_image)

    @cached_property
    def num_frames(self) -> int:
        return int(self.frame_of_image.max(initial=-1)) + 1

    @cached_property
    def total_matches(self) -> int:
        return int(self.num_matches.sum())

    @cached_property
    def frame_pairs(self) -> np.ndarray:
        """(pairs, 2) int32 frame indices."""
        return self.frame_of_image[self.pairs]

    @cached_property
    def component_of_frame(self) -> np.ndarray:
        """(frames,) labels. Each component has its own free gauge."""
        return graphs.connected_components(self.num_frames, self.frame_pairs)

    @cached_property
    def images_per_camera(self) -> np.ndarray:
        return np.bincount(self.camera_of_image, minlength=len(self.lenses))

    @cached_property
    def arrays(self) -> PairArrays:
        lenses = np.column_stack([self.lenses.params, self.lenses.perspective])
        return PairArrays(
            self.bearings,
            self.keypoint_offsets,
            self.pairs,
            self.match_ranges,
            self.matches,
            self.believed,
            self.num_matches,
            lenses[self.camera_of_image],
        )

    @property
    def pair_focal_px(self) -> np.ndarray:
        """(pairs,) the shorter of the two focal lengths."""
        focal_px = self.lenses.params[self.camera_of_image, 0]
        return np.minimum(focal_px[self.pairs[:, 0]], focal_px[self.pairs[:, 1]])

    @cached_property
    def relative_size(self) -> np.ndarray:
        """(pairs,) its matches over those of the largest pair of its more thinly matched image."""
        most = self.max_by_image(self.num_matches)
        return self.num_matches / np.minimum(*most[self.pairs.T])

    def image_of_keypoints(self) -> np.ndarray:
        """(keypoints,) int32."""
        return np.repeat(np.arange(self.num_images, dtype=np.int32), np.diff(self.keypoint_offsets))

    def matched_keypoints(self) -> np.ndarray:
        """(believed matches, 2) indices into the bearings, pair by pair."""
        rows = rows_in(self.match_ranges)
        rows = rows[self.believed[rows]]
        keypoints = np.repeat(self.keypoint_offsets[self.pairs], self.num_matches, axis=0)
        keypoints += np.take(self.matches, rows, axis=0)
        return keypoints

    def sampled_keypoints(self, count: int) -> np.ndarray:
        """(pairs, 2, count) indices into the bearings, of matches at even steps through a pair."""
        ranges = self.match_ranges
        rows = ranges[:, :1] + np.arange(count) * np.diff(ranges) // count
        return self.matches[rows].mT + self.keypoint_offsets[self.pairs][..., None]

    @cached_property
    def overcount(self) -> float:
        """How much the pairs overcount their evidence: by L / 2 for a point seen L times."""
        matched = np.unique(self.pairs[:: max(len(self.pairs) // 1000, 1)])
        uses = []
        for image in matched[:: -(-len(matched) // tuning.NUM_SAMPLED_IMAGES)]:
            pairs, sides = np.divmod(np.flatnonzero(self.pairs.ravel() == image), 2)
            ranges = self.match_ranges[pairs]
            rows = rows_in(ranges)
            keypoints = self.matches[rows, np.repeat(sides, ranges[:, 1] - ranges[:, 0])]
            uses.append(np.bincount(keypoints, self.believed[rows]))
        all_uses = np.concatenate(uses)
        return float(1 + np.sum(all_uses**2) / all_uses.sum()) / 2

    def cam_from_world(self, rig_from_world: np.ndarray) -> np.ndarray:
        """(images, 3, 3) from (frames, 3, 3)."""
        return self.cam_from_rig @ rig_from_world[self.frame_of_image]

    def sum_by_pair(self, match_values: np.ndarray) -> np.ndarray:
        """The values are in the order of `matched_keypoints`. Each pair must have one."""
        starts = np.cumsum(self.num_matches) - self.num_matches
        return np.add.reduceat(match_values, starts, dtype=float)

    def sum_by_image(self, pair_values: np.ndarray) -> np.ndarray:
        return np.bincount(self.pairs.ravel(), np.repeat(pair_values, 2), self.num_images)

    def max_by_image(self, pair_values: np.ndarray) -> np.ndarray:
        """(images,) It is never below zero."""
        most = np.zeros(self.num_images, pair_values.dtype)
        np.maximum.at(most, self.pairs.ravel(), np.repeat(pair_values, 2))
        return most

    def sum_by_camera(self, pair_values: np.ndarray) -> np.ndarray:
        by_image = self.sum_by_image(pair_values)
        return np.bincount(self.camera_of_image, by_image, len(self.lenses))

    def select(self, pairs: np.ndarray) -> ViewGraph:
        """The graph of the pairs in a mask or index array. It shares the large arrays."""
        return replace(
            self,
            pairs=self.pairs[pairs],
            match_ranges=self.match_ranges[pairs],
            num_matches=self.num_matches[pairs],
            pair_index=self.pair_index[pairs],
        )

    def rejecting(self, pairs: np.ndarray, reason: Reason) -> ViewGraph:
        """The graph without the pairs in a mask, and with a record of them."""
        if not pairs.any():
            return self
        rejection = Rejection(reason, self.pairs[pairs], self.num_matches[pairs])
        return replace(self.select(~pairs), rejections=(*self.rejections, rejection))

    def believing(self, believed: np.ndarray) -> ViewGraph:
        """The graph with another (matches,) mask. This may leave pairs without a match."""
        counts = np.empty(len(self.pairs), np.int64)
        args = self.match_ranges, believed, counts
        run(count_matches, len(counts), *args, work=self.total_matches // 50)
        return replace(self, believed=believed, num_matches=counts)

    def keep_matches(self, kept: np.ndarray) -> ViewGraph:
        """Believe only those in a mask, which is in the order of `matched_keypoints`."""
        rows = rows_in(self.match_ranges)
        believed = np.zeros_like(self.believed)
        believed[rows[self.believed[rows]]] = kept
        return self.believing(believed)

    def without_keypoints(self, keypoints: np.ndarray) -> ViewGraph:
        """Stop believing the matches of the keypoints in a mask."""
        if not keypoints.any():
            return self
        believed = np.zeros_like(self.believed)
        args = self.arrays, ~keypoints, believed
        run(mark_matches, len(self.pairs), *args, work=self.total_matches // 5)
        return self.believing(believed)

    @cached_property
    def backbone(self) -> np.ndarray:
        """Indices of few enough pairs for the costly early work."""
        return graphs.backbone(
            self.num_frames, self.frame_pairs, self.num_matches, tuning.BACKBONE_DEGREE
        )

    @cached_property
    def dense_backbone(self) -> np.ndarray:
        """Indices of enough pairs to chain long tracks. The rest only add precision."""
        return graphs.backbone(
            self.num_frames, self.frame_pairs, self.num_matches, tuning.DENSE_BACKBONE_DEGREE
        )

    def with_lenses(self, lenses: Lenses) -> ViewGraph:
        """The same pixels, seen through other lenses."""
        graph = replace(self, lenses=lenses, bearings=np.empty_like(self.bearings))
        shift_px = (lenses.shift_px - self.lenses.shift_px)[self.camera_of_image]
        change = self.arrays.lenses, graph.arrays.lenses, shift_px
        args = self.keypoint_offsets, *change, self.bearings, graph.bearings
        run(change_lenses, self.num_images, *args, work=len(self.bearings) // 2, scratch=RADII)
        return graph
