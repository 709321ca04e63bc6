"""Chain matches into tracks that hold no image twice."""

from typing import NamedTuple

import numpy as np

from .compiled import inline, kernel
from .matches import PairArrays


class Rings(NamedTuple):
    """Tracks as rings of keypoints. A track is known by the index of one of its keypoints."""

    image: np.ndarray  # Of each keypoint.
    track: np.ndarray  # Of each keypoint. At first its own index.
    following: np.ndarray  # The next keypoint of the ring. At first its own index.
    length: np.ndarray  # Of each track. At first 1.
    last_image: np.ndarray  # Of each track. At first its keypoint's.
    rival: np.ndarray  # The last longer track that a track conflicted with. At first -1.


@inline
def _conflict(keypoint_offsets: np.ndarray, rings: Rings, short: int, long: int) -> bool:
    """Scanning an image's keypoints in a row is much faster than walking a long track."""
    keypoint = short
    for _ in range(rings.length[short]):
        image, found = rings.image[keypoint], 0
        if image <= rings.last_image[long]:
            tracks = rings.track[keypoint_offsets[image] : keypoint_offsets[image + 1]]
            for i in range(len(tracks)):
                found |= tracks[i] == long
        if found:
            return True
        keypoint = rings.following[keypoint]
    return False


@inline
def _join(rings: Rings, short: int, long: int) -> None:
    keypoint, following = short, rings.following
    for _ in range(rings.length[short]):
        rings.track[keypoint], keypoint = long, following[keypoint]
    following[short], following[long] = following[long], following[short]
    rings.length[long] += rings.length[short]
    rings.length[short] = 0
    rings.last_image[long] = max(rings.last_image[long], rings.last_image[short])


@kernel
def link_keypoints(
    graph: PairArrays, pairs: np.ndarray, is_inlier: np.ndarray, rings: Rings
) -> None:
    """Follow the inliers of these pairs, in their order, unless that brings in an image twice."""
    for pair in pairs:
        tracks1 = rings.track[graph.keypoint_offsets[graph.pairs[pair, 0]] :]
        tracks2 = rings.track[graph.keypoint_offsets[graph.pairs[pair, 1]] :]
        for match in range(graph.match_ranges[pair, 0], graph.match_ranges[pair, 1]):
            long, short = tracks1[graph.matches[match, 0]], tracks2[graph.matches[match, 1]]
            if long == short or not is_inlier[match]:
                continue
            if rings.length[long] < rings.length[short]:
                long, short = short, long
            if rings.rival[short] == long or _conflict(graph.keypoint_offsets, rings, short, long):
                rings.rival[short] = long
            else:
                _join(rings, short, long)
