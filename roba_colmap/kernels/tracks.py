"""Chain matches into tracks that hold no image twice, and choose among tracks."""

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
    rival: np.ndarray  # The last longer track that a track conflicted with. At first itself.
    # (keypoints,) uint16: each image's Bloom filter of the tracks that it joined.
    marks: np.ndarray


@inline
def _mark_of(keypoint_offsets: np.ndarray, image: int, track: int) -> tuple[int, int]:
    """An index into `marks` and a bit, by Knuth's multiplicative hash."""
    start = keypoint_offsets[image]
    mixed = track * 2654435761 & 0xFFFFFFFF
    return start + (mixed * (keypoint_offsets[image + 1] - start) >> 32), 1 << (mixed >> 7 & 15)


@inline
def _has(keypoint_offsets: np.ndarray, rings: Rings, track: int, image: int) -> bool:
    """Two cheap tests rule out most images. Scanning the others beats walking a long track."""
    if image > rings.last_image[track]:
        return False
    index, bit = _mark_of(keypoint_offsets, image, track)
    found = rings.image[track] == image
    if rings.marks[index] & bit:
        tracks = rings.track[keypoint_offsets[image] : keypoint_offsets[image + 1]]
        for i in range(len(tracks)):
            found |= tracks[i] == track
    return found


@inline
def _conflict(keypoint_offsets: np.ndarray, rings: Rings, short: int, long: int) -> bool:
    keypoint = short
    for _ in range(rings.length[short]):
        if _has(keypoint_offsets, rings, long, rings.image[keypoint]):
            return True
        keypoint = rings.following[keypoint]
    return False


@inline
def _join(keypoint_offsets: np.ndarray, rings: Rings, short: int, long: int) -> None:
    keypoint = short
    following = rings.following
    for _ in range(rings.length[short]):
        index, bit = _mark_of(keypoint_offsets, rings.image[keypoint], long)
        rings.marks[index] |= bit
        rings.track[keypoint] = long
        keypoint = following[keypoint]
    following[short], following[long] = following[long], following[short]
    rings.length[long] += rings.length[short]
    rings.length[short] = 0
    rings.last_image[long] = max(rings.last_image[long], rings.last_image[short])


@kernel
def link_keypoints(graph: PairArrays, pairs: np.ndarray, rings: Rings) -> None:
    """Follow the matches of these pairs, in their order, unless that brings in an image twice."""
    for pair in pairs:
        tracks1 = rings.track[graph.keypoint_offsets[graph.pairs[pair, 0]] :]
        tracks2 = rings.track[graph.keypoint_offsets[graph.pairs[pair, 1]] :]
        for match in range(graph.match_ranges[pair, 0], graph.match_ranges[pair, 1]):
            long = tracks1[graph.matches[match, 0]]
            short = tracks2[graph.matches[match, 1]]
            if long == short or not graph.is_inlier[match]:
                continue
            if rings.length[long] < rings.length[short]:
                long, short = short, long
            if rings.rival[short] == long or _conflict(graph.keypoint_offsets, rings, short, long):
                rings.rival[short] = long
            else:
                _join(graph.keypoint_offsets, rings, short, long)


@kernel
def list_keypoints(track_of_keypoint: np.ndarray, ends: np.ndarray, keypoints: np.ndarray) -> None:
    """Sort the keypoints by track. `ends` comes with each track's start, and is counted up."""
    for keypoint, track in enumerate(track_of_keypoint):
        if track >= 0:
            keypoints[ends[track]] = keypoint
            ends[track] += 1


@inline
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inline
def _are_joined(parent: np.ndarray, nodes: np.ndarray) -> bool:
    root = _root(parent, nodes[0])
    for node in nodes:  # noqa: SIM110, as numba compiles no generator.
        if _root(parent, node) != root:
            return False
    return True


@kernel
def fill_forests(
    order: np.ndarray,
    offsets: np.ndarray,
    image: np.ndarray,
    forests: np.ndarray,
    joins: np.ndarray,
) -> None:
    """Put each track, in this order, into the first forest in which it joins anything new.

    `joins` marks the observations that add a tree to that of their track's first observation.
    `forests` is (forests, images) parents. Each one's trees lie within those of the one before.
    """
    for track in order:
        images = image[offsets[track] : offsets[track + 1]]
        low = 0
        high = len(forests) - 1
        if _are_joined(forests[high], images):
            continue
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (middle + 1, high) if _are_joined(forests[middle], images) else (low, middle)
            )
        parent = forests[low]
        first_root = _root(parent, images[0])
        for observation in range(offsets[track], offsets[track + 1]):
            root = _root(parent, image[observation])
            joins[observation] = root != first_root
            parent[root] = first_root
