"""Choose between each pair's two poses, by how well they close the triangles of the graph.

Few matches, or matches near one plane, fit a wrong pose as well as the right one. But the wrong
poses of neighbouring pairs agree with each other less than the right ones do.

The triangles' evidence is combined by belief propagation, as in Zach, Klopschitz and Pollefeys,
"Disambiguating Visual Relations Using Loop Constraints", CVPR 2010.
"""

import numpy as np

from ..kernels.losses import cauchy_weight
from ..kernels.two_view import RelativePoses
from ..linalg.graphs import triangles
from ..scene.view_graph import ViewGraph

# Systematic errors alone change a pose's score by about this much.
_SCORE_SPREAD = 0.3
# A pose that is less likely than this is neither tested in triangles nor averaged.
MIN_BELIEF = 0.05
# A triangle of right poses closes to about this angle.
_CLOSURE_DEG = 1.0
# This is the chance that no choice of a triangle's poses is right.
_MIN_CLOSURE = 1e-3
# A pair's triangles share their other pairs, so any number of them counts as at most this many.
_MAX_TRIANGLES = 3
# More rounds of belief propagation would count the same triangles again.
_NUM_BELIEF_ROUNDS = 2


def weigh_poses(graph: ViewGraph, poses: RelativePoses) -> np.ndarray:
    """(pairs, 2) beliefs that add up to 1 for each pair."""
    log_prior = (poses.score[:, :1] - poses.score) / _SCORE_SPREAD
    belief = _normalized(log_prior)
    doubtful = np.flatnonzero(belief.min(axis=1) > MIN_BELIEF)
    steps = triangles(graph.num_images, graph.pairs, doubtful)
    closure = _closure(poses.cam1_from_cam2, steps)
    pair, second, third = steps.T // 2
    # A pair's triangles share their other pairs, so many are worth no more than a few.
    counts = np.bincount(pair, minlength=len(belief))
    worth = np.minimum(_MAX_TRIANGLES / np.maximum(counts, 1), 1.0)[:, None]
    for _ in range(_NUM_BELIEF_ROUNDS):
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
    return cauchy_weight(gaps_rad2 / np.radians(_CLOSURE_DEG) ** 2) + _MIN_CLOSURE
