"""How far each pair can be trusted, before any pose is known.

A point that exists twice is matched to twice the images. So a match is trusted more, the fewer
images its keypoints are matched to.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from .. import tuning
from ..graph.positions import are_far_apart
from ..graph.view_graph import ViewGraph
from ..linalg.graphs import adjacency, spanning_forest
from ..structure.tracks import build_tracks


@dataclass(frozen=True)
class Trust:
    graph: ViewGraph
    rarity: np.ndarray  # (believed matches,) one over the matches of the busier keypoint.
    of_pairs: np.ndarray  # (pairs,) the sum of the squared rarities, times any bonus.

    @staticmethod
    def of(graph: ViewGraph, fits_given_poses: np.ndarray | bool = False) -> Trust:
        """Consecutive images get a bonus, and so do the pairs in the mask."""
        keypoints = graph.matched_keypoints()
        first, second = np.bincount(keypoints.ravel()).astype(np.float32)[keypoints.T]
        rarity = 1.0 / np.maximum(first, second)
        trust = graph.sum_by_pair(rarity**2)
        trust *= np.where(are_consecutive(graph, trust), tuning.RIVAL_RATIO, 1.0)
        trust /= np.where(are_far_apart(graph), tuning.RIVAL_RATIO**2, 1.0)
        return Trust(graph, rarity, trust * np.where(fits_given_poses, tuning.RIVAL_RATIO**2, 1.0))

    @cached_property
    def rare_graph(self) -> ViewGraph:
        """The graph that believes the rarer half of each pair's matches.

        A true pair can also match one duplicate to the other, along its epipolar lines.
        """
        counts = self.graph.num_matches
        pair = np.repeat(np.arange(len(counts)), counts)
        num_kept = np.minimum(np.maximum(counts // 2, tuning.MIN_THICK_MATCHES), counts)
        least = self.rarity[np.argsort(pair + self.rarity / 2)[np.cumsum(counts) - num_kept]]
        return self.graph.keep_matches(self.rarity >= least[pair])


def are_consecutive(graph: ViewGraph, trust: np.ndarray) -> np.ndarray:
    """(pairs,) bool. None is, unless the most trusted pairs show that the order means something."""
    if graph.capture_order is None:
        return np.zeros(len(trust), bool)
    consecutive = np.ptp(graph.capture_order[graph.pairs], axis=1) == 1
    tree = spanning_forest(graph.num_images, graph.pairs, trust)
    by_chance = 2.0 * len(tree) / graph.num_images
    return consecutive & (consecutive[tree].sum() > max(len(tree) / 3, 2 * by_chance))


def rival_pairs(graph: ViewGraph, trust: np.ndarray, agrees: np.ndarray) -> np.ndarray:
    """Indices of the contradicted pairs that are nearly trusted enough for the tree, best first."""
    rank = np.where(agrees, trust, tuning.RIVAL_RATIO * trust)
    tree = spanning_forest(graph.num_images, graph.pairs, rank)
    rivals = tree[~agrees[tree]]
    return rivals[np.argsort(-trust[rivals])]


def confirmed_by_tree(graph: ViewGraph, tree: np.ndarray) -> np.ndarray:
    """(pairs,) bool: the pairs with the indices `tree` chain a fair share of its matches too."""
    tracks = build_tracks(graph.select(tree))
    track_of_keypoint = -1 - np.arange(len(graph.bearings))
    track_of_keypoint[tracks.keypoint] = tracks.of_observations(np.arange(len(tracks)))
    first, second = track_of_keypoint[graph.matched_keypoints().T]
    confirmed = graph.sum_by_pair(first == second) >= tuning.MIN_CHAINED_SHARE * graph.num_matches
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
