"""Whether the order of the images' names is that of their capture."""

import numpy as np

from ..linalg.graphs import spanning_forest
from .view_graph import MIN_THICK_MATCHES, ViewGraph

# A video is still in sequence across a few blurred frames.
_MAX_GAP = 5


def are_consecutive(graph: ViewGraph, weights: np.ndarray, max_gap: int = 1) -> np.ndarray:
    """(pairs,) bool. None is, unless the heaviest pairs show that the order means something."""
    if graph.capture_order is None:
        return np.zeros(len(weights), bool)
    consecutive = np.ptp(graph.capture_order[graph.pairs], axis=1) <= max_gap
    return consecutive & _is_in_order(graph, weights, consecutive, max_gap)


def are_in_sequence(graph: ViewGraph) -> np.ndarray:
    """(pairs,) bool: those of consecutive frames, or of a video's frames that nearly are."""
    weights = graph.num_matches
    return are_consecutive(graph, weights) | are_consecutive(graph, weights, _MAX_GAP)


def breaks_sequence(graph: ViewGraph, rejected: np.ndarray, max_gap: int = 1) -> bool:
    """Whether (n, 2) images include a thick pair of consecutive ones."""
    broken = graph.are_among(rejected) & (graph.num_matches >= MIN_THICK_MATCHES)
    return bool(
        broken.any() and np.any(broken & are_consecutive(graph, graph.num_matches, max_gap))
    )


def _is_in_order(
    graph: ViewGraph, weights: np.ndarray, consecutive: np.ndarray, max_gap: int
) -> bool:
    """Whether the heaviest spanning tree has many consecutive pairs, and more than by chance."""
    tree = spanning_forest(graph.num_images, graph.pairs, weights)
    by_chance = 2.0 * max_gap * len(tree) / graph.num_images
    return consecutive[tree].sum() > max(len(tree) / 3, 2 * by_chance)
