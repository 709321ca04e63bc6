"""The graph's measured positions, such as GPS, and what they say before any pose is known."""

import numpy as np

from ..scene.priors import FALLBACK_NOISE_M
from ..scene.view_graph import ViewGraph

# A pair is far apart at this many times the distance of its images' near partners. Noise alone
# rarely gives that.
FAR_PAIR_RATIO = 2.5


def measured_distances_m(graph: ViewGraph) -> np.ndarray:
    """(pairs,) NaN unless both images have a position. So is a pair within one frame."""
    if graph.positions_m is None:
        return np.full(len(graph.pairs), np.nan)
    first, second = graph.positions_m[graph.pairs.T]
    distances_m = np.linalg.norm(first - second, axis=1)
    return np.where(np.ptp(graph.frame_pairs, axis=1) > 0, distances_m, np.nan)


def usual_among_neighbours(graph: ViewGraph, values: np.ndarray) -> np.ndarray:
    """(pairs,) the larger of its two images' lower quartiles of (pairs,) values, or NaN.

    A quartile holds even if most of an image's pairs are false. A position that is far off makes
    all values of its image large, and so accuses none of its pairs.
    """
    known = np.isfinite(values)
    images = graph.pairs[known].ravel()
    ends = np.repeat(values[known], 2)
    counts = np.bincount(images, minlength=graph.num_images)
    ordered = np.append(ends[np.lexsort((ends, images))], np.nan)
    quartiles = np.where(counts > 0, ordered[np.cumsum(counts) - counts + counts // 4], np.nan)
    return quartiles[graph.pairs].max(axis=1)


def are_far_apart(graph: ViewGraph) -> np.ndarray:
    """(pairs,) bool: its images are much further apart than they are from their other partners."""
    distances_m = measured_distances_m(graph)
    usual_m = usual_among_neighbours(graph, distances_m)
    return distances_m > FAR_PAIR_RATIO * np.maximum(usual_m, FALLBACK_NOISE_M)
