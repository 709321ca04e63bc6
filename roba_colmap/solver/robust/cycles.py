"""Choose between each pair's two poses, by how well they close the triangles of the graph.

Few matches, or matches near one plane, fit a wrong pose as well as the right one. But the wrong
poses of neighbouring pairs agree with each other less than the right ones do.
"""

import numpy as np

from .. import tuning
from ..kernels.two_view import RelativePoses
from ..linalg.graphs import triangles
from ..view_graph import ViewGraph
from .gravity import log_odds_by_gravity


def weigh_poses(graph: ViewGraph, poses: RelativePoses) -> np.ndarray:
    """(pairs, 2) beliefs that add up to 1 for each pair."""
    log_prior = (poses.score[:, :1] - poses.score) / tuning.SCORE_SPREAD
    log_prior += log_odds_by_gravity(graph, poses.cam1_from_cam2)
    belief = _normalized(log_prior)
    doubtful = np.flatnonzero(belief.min(axis=1) > tuning.MIN_PRIOR)
    steps = triangles(graph.num_images, graph.pairs, doubtful)
    closure = _closure(poses.cam1_from_cam2, steps)
    pair, second, third = steps.T // 2
    # A pair's triangles share their other pairs, so many are worth no more than a few.
    counts = np.bincount(pair, minlength=len(belief))
    worth = np.minimum(tuning.MAX_TRIANGLES / np.maximum(counts, 1), 1.0)[:, None]
    for _ in range(tuning.NUM_BELIEF_ROUNDS):
        support = np.log(np.einsum("tabc,tb,tc->ta", closure, belief[second], belief[third]))
        totals = np.column_stack([np.bincount(pair, each, len(belief)) for each in support.T])
        belief = _normalized(log_prior + worth * totals)
    return belief


def _normalized(log_odds: np.ndarray) -> np.ndarray:
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _closure(cam1_from_cam2: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(triangles, 2, 2, 2): how nearly each choice of three poses leads back to its start."""
    both_ways = np.stack([cam1_from_cam2, cam1_from_cam2.mT], axis=1).reshape(-1, 2, 3, 3)
    first, second, third = both_ways[steps.T]
    two_steps = (first[:, :, None] @ second[:, None]).reshape(-1, 4, 9)
    traces = two_steps @ third.mT.reshape(-1, 2, 9).mT
    gaps_rad2 = np.maximum(3.0 - traces, 0.0).reshape(-1, 2, 2, 2)
    return 1.0 / (1.0 + gaps_rad2 / np.radians(tuning.CLOSURE_DEG) ** 2) + tuning.MIN_CLOSURE
