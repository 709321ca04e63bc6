"""Weak bridges: thin pairs that are all that joins two parts of a capture.

A few matches fit many poses, and may come from a poster or a look-alike wall. So such a pair must
be confirmed: by points that a third view on each side sees at the same depths, or by a second way
from one part to the other.
"""

import numpy as np

from ..linalg.graphs import bridges, connected_components
from ..rotations.estimate import Estimate
from ..scene.sequence import are_in_sequence
from ..scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ..structure.baselines import MAX_SCALE_DEVIATION
from ..structure.tracks import MIN_CONFIRMING_POINTS

# A thick pair needs no confirmation if it has this share of the inliers of its images' best pairs.
_MIN_THICK_SHARE = 0.1


def reject_weak_bridges(estimate: Estimate, graph: ViewGraph) -> tuple[Estimate, ViewGraph]:
    """Reject all pairs of the whole graph between parts that nothing confirmed joins."""
    own = estimate.graph
    in_sequence = are_in_sequence(own)
    firm = estimate.consistent & (_is_thick(estimate) | _has_third_views(estimate) | in_sequence)
    part = connected_components(own.num_frames, own.frame_pairs[firm])
    thin = own.frame_pairs[estimate.consistent & (np.ptp(part[own.frame_pairs], axis=1) > 0)]
    if not len(thin) or own.num_frames == 2:
        return estimate, graph
    ways = _independent_ways(thin, part)
    joined = connected_components(part.max() + 1, ways[~bridges(part.max() + 1, ways)])[part]
    cut = np.ptp(joined[graph.frame_pairs], axis=1) > 0
    cut &= np.ptp(estimate.component_of_frame[graph.frame_pairs], axis=1) == 0
    if cut.all():  # With no better model to be had, the assessment marks this one as doubtful.
        return estimate, graph
    graph = graph.rejecting(cut, "unconfirmed")
    return estimate.within(graph), graph


def _is_thick(estimate: Estimate) -> np.ndarray:
    """(pairs,) bool: it has many matches, also if compared with its images' best pairs."""
    graph = estimate.graph
    counts = estimate.fits.num_inliers * estimate.consistent
    most = graph.max_by_image(counts)
    relative = _MIN_THICK_SHARE * most[graph.pairs].min(axis=1)
    return counts >= np.maximum(relative, MIN_THICK_MATCHES)


def _has_third_views(estimate: Estimate) -> np.ndarray:
    """(pairs,) bool: in each image that has other pairs, those confirm its points' depths."""
    graph = estimate.graph
    if not (links := estimate.links):
        return np.zeros(len(graph.pairs), bool)
    confirmed = links.baselines.scale_deviation < MAX_SCALE_DEVIATION
    ends = links.graph.pairs
    degree = np.bincount(ends.ravel())
    is_thin = links.graph.num_matches < MIN_THICK_MATCHES
    if is_thin.any() and np.any(
        alone := is_thin & bridges(graph.num_frames, links.graph.frame_pairs)
    ):
        uses = np.bincount(links.graph.matched_keypoints().ravel())
        lone = links.graph.select(alone)
        num_shared = lone.sum_by_pair(uses[lone.matched_keypoints()] > 1)
        is_leaf = degree[lone.pairs] == 1
        confirmed[alone] &= np.all(is_leaf | (num_shared >= MIN_CONFIRMING_POINTS), axis=1)
    return np.isin(graph.pair_index, links.graph.pair_index[confirmed])


def _independent_ways(frame_pairs: np.ndarray, part: np.ndarray) -> np.ndarray:
    """(ways, 2) parts. Pairs that leave a part through one frame towards one other are one way."""
    is_alone = np.bincount(part)[part] == 1
    count = len(frame_pairs)
    exits = frame_pairs.astype(np.int64) * len(part) + part[frame_pairs[:, ::-1]]
    exits = np.where(is_alone[frame_pairs], -1 - np.arange(2 * count).reshape(-1, 2), exits)
    exits = np.unique(exits, return_inverse=True)[1]
    way = connected_components(exits.max() + 1, exits)[exits[:, 0]]
    return part[frame_pairs[np.unique(way, return_index=True)[1]]]
