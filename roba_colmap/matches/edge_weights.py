"""The weight of each pair as evidence of the scene's layout, before any pose is known.

A point that exists twice is matched to twice the images. So a match weighs more, the fewer
images its keypoints are matched to. The idea is that of Kataria, DeGol and Hoiem, "Improving
Structure from Motion with Reliable Resectioning", 3DV 2020, who discount long tracks.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from ..linalg.graphs import adjacency, spanning_forest
from ..scene.sequence import are_consecutive
from ..scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ..structure.tracks import build_tracks
from .measured_distances import are_far_apart

# A contradicted pair is a challenger if the weakest pair that it could replace has at most this
# many times its weight.
_MAX_WEIGHT_DEFICIT = 6.0
# Consecutive images rarely show two copies of a thing, so their pair outweighs any challenger of
# like weight.
_CONSECUTIVE_GAIN = _MAX_WEIGHT_DEFICIT
# Given poses and measured positions overrule the order of capture too.
_GIVEN_POSE_GAIN = _FAR_APART_LOSS = _CONSECUTIVE_GAIN * _MAX_WEIGHT_DEFICIT
# A pair belongs to a tree's hypothesis if the tree's pairs chain this share of its matches too.
_MIN_CHAINED_SHARE = 0.1


@dataclass(frozen=True)
class EdgeWeights:
    graph: ViewGraph
    rarity: np.ndarray  # (inlier matches,) one over the matches of the busier keypoint.
    of_pairs: np.ndarray  # (pairs,) the sum of the squared rarities, times any bonus.

    @staticmethod
    def of(graph: ViewGraph, fits_given_poses: np.ndarray | bool = False) -> EdgeWeights:
        """Consecutive images get a bonus, and so do the pairs in the mask."""
        rarity = _rarity(graph)
        weights = graph.sum_by_pair(rarity**2)
        weights *= np.where(are_consecutive(graph, weights), _CONSECUTIVE_GAIN, 1.0)
        weights /= np.where(are_far_apart(graph), _FAR_APART_LOSS, 1.0)
        return EdgeWeights(
            graph, rarity, weights * np.where(fits_given_poses, _GIVEN_POSE_GAIN, 1.0)
        )

    @cached_property
    def rare_graph(self) -> ViewGraph:
        """The graph with only the rarer half of each pair's matches.

        A true pair can also match one duplicate to the other, along its epipolar lines.
        """
        counts = self.graph.num_matches
        pair = np.repeat(np.arange(len(counts)), counts)
        num_kept = np.minimum(np.maximum(counts // 2, MIN_THICK_MATCHES), counts)
        least = self.rarity[np.argsort(pair + self.rarity / 2)[np.cumsum(counts) - num_kept]]
        return self.graph.keep_matches(self.rarity >= least[pair])


def _rarity(graph: ViewGraph) -> np.ndarray:
    keypoints = graph.matched_keypoints()
    first, second = np.bincount(keypoints.ravel()).astype(np.float32)[keypoints.T]
    return 1.0 / np.maximum(first, second)


def challenger_pairs(graph: ViewGraph, weights: np.ndarray, agrees: np.ndarray) -> np.ndarray:
    """Indices of the contradicted pairs that are nearly heavy enough for the tree, best first."""
    rank = np.where(agrees, weights, _MAX_WEIGHT_DEFICIT * weights)
    tree = spanning_forest(graph.num_images, graph.pairs, rank)
    challengers = tree[~agrees[tree]]
    return challengers[np.argsort(-weights[challengers])]


def confirmed_by_tree(graph: ViewGraph, tree: np.ndarray) -> np.ndarray:
    """(pairs,) bool: the pairs with the indices `tree` chain a fair share of its matches too."""
    tracks = build_tracks(graph.select(tree))
    track_of_keypoint = -1 - np.arange(len(graph.bearings))
    track_of_keypoint[tracks.keypoint] = tracks.of_observations(np.arange(len(tracks)))
    first, second = track_of_keypoint[graph.matched_keypoints().T]
    confirmed = graph.sum_by_pair(first == second) >= _MIN_CHAINED_SHARE * graph.num_matches
    confirmed[tree] = True
    return confirmed


def path_in_tree(graph: ViewGraph, tree: np.ndarray, pair: int) -> list[int]:
    """The images that lead through the tree from one of the pair's images to the other."""
    first, second = graph.pairs[pair]
    links = adjacency(graph.num_images, graph.pairs[tree])
    previous = csgraph.breadth_first_order(links, first, directed=False)[1]
    path = [second]
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    return path
