"""Duplicate structure: false pairs that agree with each other, and may outnumber the true ones.

No robust loss removes those. But wherever true pairs join the images too, any model contradicts
some heavy pair. Only then are hypotheses built and compared, so ordinary captures pay little.
"""

from dataclasses import replace

import numpy as np

from ...rotations.estimate import Estimate
from ...rotations.given_poses import GivenPoses
from ...rotations.refinement import solve_roughly
from ...rotations.terms.pairs import PairTerm
from ...scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ...structure.first_centres import fit_centres
from ...structure.rays import MAX_RAY_GAP_RAD, rays_meet
from ..edge_weights import EdgeWeights, challenger_pairs
from ..pure_rotation import mark_pure_rotations
from .hypothesis import Hypothesis
from .search import Candidate, Solver, grow_from_tree, try_challengers

# A first estimate contradicts a pair whose baseline misses the centres by this share of its length.
_MAX_BASELINE_MISS = 0.5


def resolve_duplicate_structure(
    estimate: Estimate, graph: ViewGraph, given: GivenPoses | None, solve: Solver, restart: Solver
) -> tuple[Estimate, ViewGraph]:
    """Reject the pairs that contradict the best hypothesis of the whole graph.

    `solve` finds the rotations of a hypothesis from its pairs. `restart` makes a new estimate,
    should another hypothesis than its own win.
    """
    if not _is_contested(estimate):
        return estimate, graph
    weights = EdgeWeights.of(graph, given.fit_pairs(graph) if given else False)
    first = Candidate(weights, Hypothesis.of(estimate, graph))
    best = try_challengers(grow_from_tree(first, solve), solve)
    if not best.agrees.any():
        return estimate, graph
    if best is first:  # Its inconsistent pairs have no weight as it is, and may yet recover.
        inconsistent = np.isin(graph.pair_index, estimate.graph.pair_index[~estimate.consistent])
        graph = graph.rejecting(~best.agrees & ~inconsistent, "contradicted")
        return estimate.within(graph), graph
    graph = _without_stray_matches(graph.rejecting(~best.agrees, "contradicted"), best.hypothesis)
    winner = best.hypothesis.estimate
    if winner.pairs is estimate.pairs:  # Only small sides have moved, so the lenses still hold.
        return _resumed(winner, graph), graph
    return restart(graph), graph


def _resumed(estimate: Estimate, graph: ViewGraph) -> Estimate:
    covering = estimate.calibration.applied_to(graph.select(graph.covering_pairs))
    pairs = replace(PairTerm.of(covering), history_px=estimate.pairs.history_px)
    return mark_pure_rotations(solve_roughly(replace(estimate, pairs=pairs)))


def _is_contested(estimate: Estimate) -> bool:
    """Whether it contradicts a pair that is nearly as heavy as those that hold it together."""
    graph = estimate.graph
    agrees = estimate.consistent.copy()
    if links := estimate.links:
        baselines = links.baselines
        centres = fit_centres(links.graph, baselines, estimate.noise_px)
        first, second = centres[links.graph.pairs.T]
        miss = np.linalg.norm(second - first - baselines.vectors, axis=1) / baselines.lengths
        missed = (miss - _MAX_BASELINE_MISS) * baselines.parallax > MAX_RAY_GAP_RAD
        agrees &= ~np.isin(graph.pair_index, links.graph.pair_index[missed])
    return (
        not agrees.all()
        and len(challenger_pairs(graph, EdgeWeights.of(graph).of_pairs, agrees)) > 0
    )


def _without_stray_matches(graph: ViewGraph, hypothesis: Hypothesis) -> ViewGraph:
    """Pairs that close a loop keep all their matches, since most of those miss by the drift."""
    estimate = hypothesis.estimate
    meet = rays_meet(
        estimate.calibration.applied_to(graph), estimate.cam_from_world, hypothesis.centres
    )
    drifted = graph.sum_by_pair(meet) < np.maximum(graph.num_matches / 2, MIN_THICK_MATCHES)
    return graph.keep_matches(meet | np.repeat(drifted, graph.num_matches))
