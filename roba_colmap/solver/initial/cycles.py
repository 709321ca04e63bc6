"""Choose between each pair's two poses, by how well they close the triangles of the graph.

Few matches, or matches near one plane, fit a wrong pose as well as the right one. But the wrong
poses of neighbouring pairs agree with each other less than the right ones do.
"""

import numpy as np

from .. import tuning
from ..graph.gravity import sigma_rad_of
from ..graph.view_graph import ViewGraph
from ..kernels.losses import cauchy_weight, geman_mcclure_weight
from ..kernels.two_view import RelativePoses
from ..linalg.graphs import triangles


def weigh_poses(graph: ViewGraph, poses: RelativePoses) -> np.ndarray:
    """(pairs, 2) beliefs that add up to 1 for each pair."""
    log_prior = (poses.score[:, :1] - poses.score) / tuning.SCORE_SPREAD
    log_prior += _log_odds_by_gravity(graph, poses.cam1_from_cam2)
    belief = _normalized(log_prior)
    doubtful = np.flatnonzero(belief.min(axis=1) > tuning.MIN_BELIEF)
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


def _log_odds_by_gravity(graph: ViewGraph, cam1_from_cam2: np.ndarray) -> np.ndarray | float:
    """(pairs, 2) for each pair's two poses, by how well they carry one reading to the other."""
    if graph.gravity is None:
        return 0.0
    first, second = graph.gravity[graph.pairs.T]
    carried = np.einsum("pkij,pj->pki", cam1_from_cam2, second)
    gaps_rad = np.linalg.norm(carried - first[:, None], axis=2)
    known = np.isfinite(gaps_rad).all(axis=1)
    if not known.any():
        return 0.0
    scale_rad = tuning.GRAVITY_CUTOFF * sigma_rad_of(gaps_rad[known].min(axis=1))
    return np.where(known[:, None], np.log(geman_mcclure_weight((gaps_rad / scale_rad) ** 2)), 0.0)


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
    return cauchy_weight(gaps_rad2 / np.radians(tuning.CLOSURE_DEG) ** 2) + tuning.MIN_CLOSURE
