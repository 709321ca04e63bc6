"""The problem: images with bearings, grouped into frames and cameras, and their matched pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..kernels.keypoints import RADII, change_lenses, count_matches, mark_matches
from ..kernels.matches import BLOCK, PairArrays
from ..kernels.sampson import mark_inliers, measure_parallax
from ..linalg import graphs
from ..linalg.rotations import identities
from ..support.progress import steps
from ..support.ranges import rows_in
from ..support.threads import run
from .camera import Camera
from .lenses import Lenses
from .rigs import Rigs

# The early steps need only a well-connected subset of the pairs, of this degree.
SPARSE_DEGREE = 6
# Long tracks need a subset of this degree.
COVERING_DEGREE = 15
# Fewer matches than this fit many poses, and may come from a poster or a look-alike wall.
MIN_THICK_MATCHES = 50
# This many images tell how often a typical keypoint is matched.
NUM_SAMPLED_IMAGES = 16

# So many neighbours fix the pose and the lens of an image.
_NUM_NEIGHBOURS = 4

_NO_PAIRS = np.empty((0, 2), np.int32)
_NO_RANGES = np.empty((0, 2), np.int64)
_NO_MATCHES = np.empty((0, 2), np.uint32)

RejectionReason = Literal["static", "contradicted", "unconfirmed", "distant", "inconsistent"]


class Rejection(NamedTuple):
    """Pairs that a check has taken out of the graph."""

    reason: RejectionReason
    pairs: np.ndarray  # (pairs, 2) image indices.
    num_matches: np.ndarray  # (pairs,)


class PairGeometry(NamedTuple):
    """How the pairs fit the refined rotations."""

    baselines: np.ndarray  # (pairs, 3) unit vectors in the first camera, of either sign.
    is_pure_rotation: np.ndarray  # (pairs,) bool.
    noise_px: float  # The median residual of a typical match's pair.
    inlier_px: float  # The residual up to which a match fits.

    def select(self, pairs: np.ndarray) -> PairGeometry:
        return self._replace(
            baselines=self.baselines[pairs], is_pure_rotation=self.is_pure_rotation[pairs]
        )


@dataclass(frozen=True)
class ViewGraph:
    bearings: np.ndarray  # (keypoints, 3) float32 unit vectors in their camera, image by image.
    keypoint_offsets: np.ndarray  # (images + 1,) int64: where each image's bearings start.
    pairs: np.ndarray  # (pairs, 2) int32 image indices.
    match_ranges: np.ndarray  # (pairs, 2) int64 start and stop in `matches`.
    matches: np.ndarray  # (matches, 2) uint32 keypoint indices within the pair's two images.
    is_inlier: np.ndarray  # (matches,) bool. Every stage uses these matches, and no others.
    num_matches: np.ndarray  # (pairs,) int64: the inliers. The solver needs at least one.
    pair_index: np.ndarray  # (pairs,) which pair of the input this is, after any selection.
    camera_of_image: np.ndarray  # (images,) int32 indices into `lenses`.
    lenses: Lenses
    frame_of_image: np.ndarray  # (images,) int32. Each frame has one unknown rotation.
    cam_from_rig: np.ndarray  # (images, 3, 3) float64.
    gravity: np.ndarray | None = None  # (images, 3) unit vectors down, in the camera; or NaN.
    capture_order: np.ndarray | None = None  # (images,) the rank of each one's name.
    positions_m: np.ndarray | None = None  # (images, 3) as measured, say by GPS; or NaN.
    rejections: tuple[Rejection, ...] = ()
    geometry: PairGeometry | None = None  # Once the rotations are refined.
    keypoints: Sequence[np.ndarray] = ()  # For each image, the (n, 2) pixels of its bearings.
    label: str = ""  # What messages call the source of the matches.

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
        """Give each image its own frame. Every match without a NaN bearing is an inlier."""
        graph = ViewGraph(
            bearings=bearings,
            keypoint_offsets=keypoint_offsets,
            pairs=pairs,
            match_ranges=match_ranges,
            matches=matches,
            is_inlier=np.ones(len(matches), bool),
            num_matches=match_ranges[:, 1] - match_ranges[:, 0],
            pair_index=np.arange(len(pairs)),
            camera_of_image=camera_of_image,
            lenses=lenses,
            frame_of_image=np.arange(len(camera_of_image), dtype=np.int32),
            cam_from_rig=identities(len(camera_of_image)),
        )
        return graph.without_keypoints(np.isnan(bearings[:, 0]))

    @staticmethod
    def of_keypoints(
        cameras: Sequence[Camera],
        camera_of_image: np.ndarray,
        keypoints: Sequence[np.ndarray],
        pairs: np.ndarray = _NO_PAIRS,
        match_ranges: np.ndarray = _NO_RANGES,
        matches: np.ndarray = _NO_MATCHES,
    ) -> ViewGraph:
        """Likewise from each image's (n, 2) pixels. Its lenses are fixed."""
        offsets = np.cumsum([0, *map(len, keypoints)], dtype=np.int64)
        bearings = np.empty((offsets[-1], 3), np.float32)
        for image in steps("Unprojecting", np.flatnonzero(np.diff(offsets)).tolist()):
            camera = cameras[camera_of_image[image]]
            bearings[offsets[image] : offsets[image + 1]] = camera.unproject(keypoints[image])
        lenses = Lenses.of([camera.lens for camera in cameras])
        graph = ViewGraph.of(
            bearings, offsets, pairs, match_ranges, matches, camera_of_image, lenses
        )
        return replace(graph, keypoints=keypoints)

    @property
    def fitted(self) -> PairGeometry:
        assert self.geometry, "the rotations are not refined yet"
        return self.geometry

    @property
    def num_images(self) -> int:
        return len(self.frame_of_image)

    @cached_property
    def num_frames(self) -> int:
        return int(self.frame_of_image.max(initial=-1)) + 1

    @cached_property
    def total_matches(self) -> int:
        return int(self.num_matches.sum())

    @property
    def num_masked_matches(self) -> int:
        """Those of its pairs that are no inliers."""
        return int(np.diff(self.match_ranges).sum()) - self.total_matches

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
            self.is_inlier,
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
        """(inlier matches, 2) indices into the bearings, pair by pair."""
        rows = rows_in(self.match_ranges)
        rows = rows[self.is_inlier[rows]]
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
        for image in matched[:: -(-len(matched) // NUM_SAMPLED_IMAGES)]:
            pairs, sides = np.divmod(np.flatnonzero(self.pairs.ravel() == image), 2)
            ranges = self.match_ranges[pairs]
            rows = rows_in(ranges)
            keypoints = self.matches[rows, np.repeat(sides, ranges[:, 1] - ranges[:, 0])]
            uses.append(np.bincount(keypoints, self.is_inlier[rows]))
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
            geometry=self.geometry and self.geometry.select(pairs),
        )

    def rejecting(self, pairs: np.ndarray, reason: RejectionReason) -> ViewGraph:
        """The graph without the pairs in a mask, and with a record of them."""
        if not pairs.any():
            return self
        rejection = Rejection(reason, self.pairs[pairs], self.num_matches[pairs])
        return replace(self.select(~pairs), rejections=(*self.rejections, rejection))

    def are_among(self, pairs: np.ndarray) -> np.ndarray:
        """(pairs,) bool, for (n, 2) images in any order."""
        factors = np.array([self.num_images, 1])
        return np.isin(np.sort(self.pairs) @ factors, np.sort(pairs) @ factors)

    def rejected(self, *reasons: RejectionReason) -> np.ndarray:
        """(n, 2) the pairs that were taken out for one of these reasons."""
        return np.vstack(
            [_NO_PAIRS, *(each.pairs for each in self.rejections if each.reason in reasons)]
        )

    def with_inlier_mask(self, is_inlier: np.ndarray) -> ViewGraph:
        """The graph with another (matches,) mask. This may leave pairs without a match."""
        counts = np.empty(len(self.pairs), np.int64)
        args = self.match_ranges, is_inlier, counts
        run(count_matches, len(counts), *args, work=self.total_matches // 50)
        return replace(self, is_inlier=is_inlier, num_matches=counts)

    def near_epipolar_lines(
        self, cam_from_world: np.ndarray, baselines: np.ndarray, max_residual_px: float
    ) -> ViewGraph:
        """Keep only such inliers. This may leave pairs without a match."""
        is_inlier = np.zeros(len(self.matches), bool)
        args = self.arrays, cam_from_world, baselines, max_residual_px, is_inlier
        run(mark_inliers, len(self.pairs), *args, work=self.total_matches, scratch=BLOCK)
        return self.with_inlier_mask(is_inlier)

    def parallax_rad(self, cam_from_world: np.ndarray) -> np.ndarray:
        """(pairs,) the typical angle between its matched rays."""
        parallax_rad = np.empty(len(self.pairs))
        args = self.arrays, cam_from_world, parallax_rad
        run(measure_parallax, len(self.pairs), *args, work=8 * len(self.pairs), scratch=BLOCK)
        return parallax_rad

    def with_rigs(self, rigs: Rigs) -> ViewGraph:
        """Gather the images into frames. Every camera must have its rotation within its rig."""
        cam_from_rig = rigs.cam_from_rig[rigs.mount_of_image]
        return replace(self, frame_of_image=rigs.frame_of_image, cam_from_rig=cam_from_rig)

    def keep_matches(self, kept: np.ndarray) -> ViewGraph:
        """Keep as inliers only those in a mask, which is in the order of `matched_keypoints`."""
        rows = rows_in(self.match_ranges)
        is_inlier = np.zeros_like(self.is_inlier)
        is_inlier[rows[self.is_inlier[rows]]] = kept
        return self.with_inlier_mask(is_inlier)

    def without_keypoints(self, keypoints: np.ndarray) -> ViewGraph:
        """Mask out the matches of the keypoints in a mask."""
        if not keypoints.any():
            return self
        is_inlier = np.zeros_like(self.is_inlier)
        args = self.arrays, ~keypoints, is_inlier
        run(mark_matches, len(self.pairs), *args, work=self.total_matches // 5)
        return self.with_inlier_mask(is_inlier)

    @cached_property
    def sparse_pairs(self) -> np.ndarray:
        """Indices of few enough pairs for the costly early work."""
        return graphs.sparsify(self.num_frames, self.frame_pairs, self.num_matches, SPARSE_DEGREE)

    @cached_property
    def covering_pairs(self) -> np.ndarray:
        """Indices of enough pairs to chain long tracks. The rest only add precision."""
        return graphs.sparsify(self.num_frames, self.frame_pairs, self.num_matches, COVERING_DEGREE)

    def surroundings(self, images: np.ndarray) -> np.ndarray:
        """(images,) bool: those in the mask, and each one's best matched neighbours outside it."""
        leaving = np.flatnonzero(np.diff(images[self.pairs])[:, 0])
        ends = self.pairs[leaving]
        own, other = ends[images[ends]], ends[~images[ends]]
        order = np.lexsort((-self.num_matches[leaving], own))
        rank = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        near = images.copy()
        near[other[order[rank < _NUM_NEIGHBOURS]]] = True
        return near

    def with_cameras(self, cameras: Sequence[Camera]) -> ViewGraph:
        """A graph that is not yet solved, through other cameras in place of its own."""
        pairs = self.pairs, self.match_ranges, self.matches
        graph = ViewGraph.of_keypoints(cameras, self.camera_of_image, self.keypoints, *pairs)
        kept = "pair_index", "rejections", "label", "capture_order"
        return replace(graph, **{name: getattr(self, name) for name in kept})

    def with_lenses(self, lenses: Lenses) -> ViewGraph:
        """The same pixels, seen through other lenses."""
        graph = replace(self, lenses=lenses, bearings=np.empty_like(self.bearings))
        shift_px = (lenses.shift_px - self.lenses.shift_px)[self.camera_of_image]
        change = self.arrays.lenses, graph.arrays.lenses, shift_px
        args = self.keypoint_offsets, *change, self.bearings, graph.bearings
        run(change_lenses, self.num_images, *args, work=len(self.bearings) // 2, scratch=RADII)
        return graph
