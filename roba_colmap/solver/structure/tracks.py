"""Tracks: the keypoints that the inlier matches join."""

from dataclasses import dataclass

import numpy as np

from ..kernels.tracks import Rings, link_keypoints, list_keypoints
from ..view_graph import ViewGraph


@dataclass(frozen=True)
class Tracks:
    """Each has two or more keypoints, all in different images."""

    track_of_keypoint: np.ndarray  # (keypoints,) int32, or -1.
    lengths: np.ndarray  # (tracks,) int64.

    def keypoints(self) -> np.ndarray:
        """(observations,) track by track, and image by image within each."""
        keypoints = np.empty(self.lengths.sum(), self.track_of_keypoint.dtype)
        list_keypoints(self.track_of_keypoint, np.cumsum(self.lengths) - self.lengths, keypoints)
        return keypoints


def build_tracks(graph: ViewGraph, is_inlier: np.ndarray) -> Tracks:
    """Where matches conflict, those of an image's strongest pairs with earlier images win."""
    index_type = np.int32 if len(graph.bearings) < 2**31 else np.int64
    later_image = np.maximum(graph.pairs[:, 0], graph.pairs[:, 1])
    order = np.lexsort((-graph.num_matches, later_image))
    own, image = np.arange(len(graph.bearings), dtype=index_type), graph.image_of_keypoints()
    rings = Rings(
        image,
        own,
        own.copy(),
        np.ones_like(own),
        image.copy(),
        np.full_like(own, -1),
        np.zeros(len(own), np.uint16),
    )
    link_keypoints(graph.arrays, order, is_inlier, rings)
    founders, number = np.flatnonzero(rings.length > 1), rings.rival
    number[:], number[founders] = -1, np.arange(len(founders))
    return Tracks(number[rings.track], rings.length[founders].astype(np.int64))
