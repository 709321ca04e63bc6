"""Copies of an image, or frames from a camera that stood still.

Six copies each of two images make 36 pairs out of one. Those would outweigh all others, and would
crowd the sparse graphs and the triangles with the same evidence.
"""

import numpy as np

from ..scene.view_graph import ViewGraph

# Two images are copies if this share of their matches lies within this distance in the frame.
_MIN_COPY_SHARE = 0.75
_MAX_COPY_GAP_PX = 1.0

_NUM_SAMPLES = 8  # Of each pair's matches.


def without_repeated_pairs(graph: ViewGraph) -> ViewGraph:
    """Keep each copy's pair with its original, and one pair between any two sets of copies."""
    original = _originals(graph)
    is_copy = original != np.arange(graph.num_images)
    if not is_copy.any():
        return graph
    ends = original[graph.pairs]
    num_copies = is_copy[graph.pairs].sum(axis=1)
    order = np.lexsort((-graph.num_matches, num_copies))
    kept = np.zeros(len(ends), bool)
    kept[order[np.unique(np.sort(ends, axis=1)[order], axis=0, return_index=True)[1]]] = True
    return graph.select(np.where(ends[:, 0] == ends[:, 1], num_copies == 1, kept))


def _originals(graph: ViewGraph) -> np.ndarray:
    """(images,) the image that each is a copy of, or itself. Copies of copies do not chain."""
    first, second = np.take(graph.bearings, graph.sampled_keypoints(_NUM_SAMPLES).swapaxes(0, 1), 0)
    gaps_px = np.linalg.norm(first - second, axis=2) * graph.pair_focal_px[:, None]
    are_copies = np.mean(gaps_px <= _MAX_COPY_GAP_PX, axis=1) >= _MIN_COPY_SHARE
    original = np.arange(graph.num_images)
    is_original = np.zeros(graph.num_images, bool)
    for image, copy in sorted(graph.pairs[are_copies].tolist()):
        if original[image] == image and original[copy] == copy and not is_original[copy]:
            original[copy] = image
            is_original[image] = True
    return original
