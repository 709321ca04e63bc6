"""Tracks: the keypoints that the inlier matches join."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.tracks import Rings, fill_forests, link_keypoints, list_keypoints
from ..kernels.triangulation import TrackArrays
from ..scene.view_graph import ViewGraph

# A thin pair that is all there is needs this many points with a third view, on each side.
MIN_CONFIRMING_POINTS = 8
# More observations than this no longer move the centres. But each image, and each cut through the
# images, keeps `_MIN_TRACKS` tracks.
TRACK_BUDGET = 30_000
_MIN_TRACKS = 200
# A sampled track keeps the views that need it, and this many that fix its point.
_NUM_HOLDING_VIEWS = 16

_TRACKS_PER_RUN = 2048  # Sorting only this many at a time keeps neighbours near in memory.


@dataclass(frozen=True)
class Tracks:
    """Observations, track by track. Each track has two or more."""

    offsets: np.ndarray  # (tracks + 1,) int64 into the observations.
    view: np.ndarray  # (observations,) int32. In a whole model, the views are the images.
    keypoint: np.ndarray  # (observations,) int64 indices into the graph's bearings.
    share: np.ndarray  # (observations,) float32: one over the number of tracks with this keypoint.
    # (tracks,) the order in which kernels take them. Tracks of like length fill a batch best.
    order: np.ndarray

    @staticmethod
    def of(
        lengths: np.ndarray, view: np.ndarray, keypoint: np.ndarray, run: np.ndarray | None = None
    ) -> Tracks:
        """`order` keeps the tracks of each of the ascending (tracks,) `run` labels together."""
        run = np.arange(len(lengths)) // _TRACKS_PER_RUN if run is None else run
        return Tracks(
            offsets=np.r_[0, np.cumsum(lengths, dtype=np.int64)],
            view=view.astype(np.int32, copy=False),
            keypoint=keypoint.astype(np.int64, copy=False),
            share=np.ones(len(view), np.float32),
            order=np.argsort(run * (lengths.max(initial=0) + 1) + lengths),
        )

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def counts_by_view(self) -> np.ndarray:
        return np.bincount(self.view)

    @property
    def arrays(self) -> TrackArrays:
        return TrackArrays(self.offsets, self.view, self.keypoint, self.share, self.order)

    def of_observations(self, track_values: np.ndarray) -> np.ndarray:
        return np.repeat(track_values, self.lengths, axis=0)

    def count(self, observations: np.ndarray) -> np.ndarray:
        """(tracks,) how many of each one's observations are in a mask."""
        return np.add.reduceat(observations, self.offsets[:-1], dtype=np.int32)

    def keep(self, observations: np.ndarray) -> tuple[Tracks, np.ndarray, np.ndarray]:
        """Keep the observations in a mask, unless they are then alone in their track.

        Also returns the masks of the tracks and of the observations that are left.
        """
        lengths = self.count(observations).astype(np.int64)
        tracks = lengths > 1
        if observations.all() and tracks.all():
            return self, tracks, observations
        kept = observations & self.of_observations(tracks)
        return Tracks.of(lengths[tracks], self.view[kept], self.keypoint[kept]), tracks, kept

    def sample(self, num_views: int) -> Tracks:
        """Enough observations to fit the centres.

        A long track is often chosen for the sake of a few views. It then keeps only those, and
        some others that are spread along it to hold its point.
        """
        if len(self.view) <= TRACK_BUDGET:
            return self
        quota = max(TRACK_BUDGET // num_views, _MIN_TRACKS)
        kept = _covering_observations(self.offsets, self.view, num_views, quota)
        chosen = np.flatnonzero(np.logical_or.reduceat(kept, self.offsets[:-1]))
        count = min(_NUM_HOLDING_VIEWS, self.lengths.max())
        spread = np.outer(self.lengths[chosen] - 1, np.arange(count)) // (count - 1)
        kept[self.offsets[chosen, None] + spread] = True
        return self.keep(kept)[0]


def covering_tracks(
    lengths: np.ndarray, view: np.ndarray, num_views: int, quota: int
) -> np.ndarray:
    """(tracks,) bool. However the views are cut in two, `quota` of them cross, or all that do.

    So every view keeps its share, and a weak link keeps everything. Long tracks come first.
    """
    offsets = np.r_[0, np.cumsum(lengths, dtype=np.int64)]
    needed = _covering_observations(offsets, view, num_views, quota)
    return np.diff(np.searchsorted(np.flatnonzero(needed), offsets)) > 0


def _covering_observations(
    offsets: np.ndarray, view: np.ndarray, num_views: int, quota: int
) -> np.ndarray:
    """(observations,) bool. With their tracks' first ones, they do what `covering_tracks` says."""
    forests = np.tile(np.arange(num_views, dtype=np.int32), (quota, 1))
    joins = np.zeros(len(view), bool)
    order = longest_first(np.diff(offsets), np.random.default_rng(0))
    fill_forests(order, offsets, view.astype(np.int32, copy=False), forests, joins)
    return joins


def longest_first(lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random order that favours long tracks, but gives short ones a chance."""
    return np.argsort(rng.random(len(lengths)) / (lengths - 1.0) ** 2)


def build_tracks(graph: ViewGraph) -> Tracks:
    """No track holds an image twice, and each runs in the order of the images.

    Where matches conflict, those of an image's strongest pairs with earlier images win.
    """
    track_of_keypoint, lengths = _link(graph)
    keypoints = np.empty(lengths.sum(), np.int64)
    list_keypoints(track_of_keypoint, np.cumsum(lengths) - lengths, keypoints)
    return Tracks.of(lengths, graph.image_of_keypoints()[keypoints], keypoints)


def _link(graph: ViewGraph) -> tuple[np.ndarray, np.ndarray]:
    """(keypoints,) tracks or -1, and their (tracks,) lengths."""
    # Unsigned indices spare the kernel a test for negative ones, which is a third of its time.
    index_type = np.uint32 if len(graph.bearings) < 2**31 else np.int64
    own = np.arange(len(graph.bearings), dtype=index_type)
    image = graph.image_of_keypoints().view(np.uint32)
    rings = Rings(
        image=image,
        track=own,
        following=own.copy(),
        length=np.ones_like(own),
        last_image=image.copy(),
        rival=own.copy(),
        marks=np.zeros(len(own), np.uint16),
    )
    later_image = np.maximum(graph.pairs[:, 0], graph.pairs[:, 1])
    link_keypoints(graph.arrays, np.lexsort((-graph.num_matches, later_image)), rings)
    founders = np.flatnonzero(rings.length > 1)
    number = rings.rival.view(f"i{own.itemsize}")  # Its memory is free by now.
    number[:] = -1
    number[founders] = np.arange(len(founders))
    return number[rings.track], rings.length[founders].astype(np.int64)
