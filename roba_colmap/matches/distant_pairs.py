"""Distant pairs: the matches put two images side by side, and their measured positions do not.

This also finds look-alikes that no true pair contradicts, such as two equal houses in two streets.
"""

from collections.abc import Callable

import numpy as np

from ..linalg.graphs import connected_components
from ..rotations.estimate import Estimate
from ..scene.sequence import are_consecutive
from ..scene.view_graph import ViewGraph
from ..structure.first_centres import fit_centres
from .measured_distances import (
    FAR_PAIR_RATIO,
    are_far_apart,
    measured_distances_m,
    usual_among_neighbours,
)

# Between buildings, a whole pass of GPS can be this far from another through the same place.
_MAX_POSITION_BIAS_M = 25.0


def reject_distant_pairs(
    estimate: Estimate, graph: ViewGraph, restart: Callable[[ViewGraph], Estimate]
) -> tuple[Estimate, ViewGraph]:
    """Reject those of the whole graph. If the estimate rested on any, `restart` makes a new one."""
    excess_m = measured_distances_m(graph) - _MAX_POSITION_BIAS_M
    suspect = are_far_apart(graph) & (excess_m > 0.0)
    if not suspect.any() or not (links := estimate.links):
        return estimate, graph
    centres = fit_centres(links.graph, links.baselines, estimate.noise_px)
    part = connected_components(graph.num_images, links.graph.pairs)
    first, second = centres[graph.pairs.T]
    lengths = np.linalg.norm(first - second, axis=1) + 1e-100
    lengths[np.ptp(part[graph.pairs], axis=1) > 0] = np.nan
    # The scale drifts, and is arbitrary across a false pair, so each image has its own.
    metres_per_unit = usual_among_neighbours(graph, measured_distances_m(graph) / lengths)
    distant = suspect & (excess_m > FAR_PAIR_RATIO * metres_per_unit * lengths)
    distant &= ~_span_jumps(graph, distant)
    if not distant.any():
        return estimate, graph
    graph = graph.rejecting(distant, "distant")
    return restart(graph), graph


def _span_jumps(graph: ViewGraph, distant: np.ndarray) -> np.ndarray:
    """(pairs,) bool: the measured positions jump at some time between its two images.

    A receiver that loses its fix is wrong for a run of images. Then the distant partner with the
    most matches is the very next image, which a look-alike is only by chance.
    """
    if graph.capture_order is None:
        return np.zeros_like(distant)
    most = graph.max_by_image(distant * graph.num_matches)
    is_best = graph.num_matches >= most[graph.pairs].max(axis=1)
    times = graph.capture_order[graph.pairs]
    # Tracked features give an image equally many matches with several of the next ones.
    strength = graph.num_matches + 1.0 / (1 + np.ptp(times, axis=1))
    jumps = distant & is_best & are_consecutive(graph, strength)
    num_jumps_before = np.searchsorted(np.sort(times[jumps].min(axis=1)), times)
    return np.ptp(num_jumps_before, axis=1) > 0
