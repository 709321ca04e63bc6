"""Merge the keypoints that a detector-free matcher has stored once for each pair.

Without shared keypoints no point has a third view, and nothing carries the scale from pair to pair.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..io.matches import Matches
from ..scene.view_graph import NUM_SAMPLED_IMAGES
from ..support.progress import steps
from ..support.ranges import rows_in

# Keypoints are pairwise if under this share of them is in two pairs. Detectors give over 0.1.
_MAX_PAIRWISE_SHARE = 0.01
# Pairwise keypoints this near to each other show one point.
_SAME_SPOT_PX = 1.0

_NUM_NEIGHBOURS = 32  # One point has a keypoint for each of its pairs.


def with_shared_keypoints(matches: Matches) -> Matches:
    """If pairs share hardly any keypoints, those at one spot give their matches to one of them."""
    if not _are_pairwise(matches):
        return matches
    merged = [_merge(pixels) for pixels in steps("Merging keypoints", matches.keypoints)]
    rows = rows_in(matches.ranges)
    counts = np.diff(matches.ranges)[:, 0]
    starts = np.repeat(matches.keypoint_offsets[matches.pairs], counts, axis=0)
    indices = matches.indices.copy()
    indices[rows] = np.concatenate(merged)[starts + indices[rows]]
    return replace(matches, indices=indices)


def _are_pairwise(matches: Matches) -> bool:
    """Judged by a few of the images with several pairs."""
    images = np.flatnonzero(np.bincount(matches.pairs.ravel()) > 1)
    num_shared = num_matched = 0
    for image in images[:: 1 + len(images) // NUM_SAMPLED_IMAGES]:
        pairs, sides = np.divmod(np.flatnonzero(matches.pairs.ravel() == image), 2)
        ranges = matches.ranges[pairs]
        uses = np.bincount(
            matches.indices[rows_in(ranges), np.repeat(sides, np.diff(ranges)[:, 0])]
        )
        num_shared += int(np.count_nonzero(uses > 1))
        num_matched += int(np.count_nonzero(uses))
    return num_shared < _MAX_PAIRWISE_SHARE * num_matched


def _merge(pixels: np.ndarray) -> np.ndarray:
    """(keypoints,) the keypoint that stands for each: the one nearest to the middle of its spot."""
    merged = np.arange(len(pixels))
    usable = np.flatnonzero(np.isfinite(pixels).all(axis=1))
    if len(usable) < 2:
        return merged
    pixels = pixels[usable]
    distances, neighbours = KDTree(pixels).query(
        pixels, _NUM_NEIGHBOURS, distance_upper_bound=_SAME_SPOT_PX
    )
    # Each keypoint takes the neighbour with the most and the nearest neighbours of its own.
    density = np.sum(1.0 - np.minimum(distances / _SAME_SPOT_PX, 1.0) ** 2, axis=1)
    rank = np.append(np.argsort(np.argsort(density)), -1)  # The last is for missing neighbours.
    best = neighbours[np.arange(len(pixels)), rank[neighbours].argmax(axis=1)]
    merged[usable] = usable[best]
    return merged
