"""Duplicate structure: false pairs that agree with each other, and may outnumber the true ones.

No robust loss removes those. But wherever true pairs join the images too, any model contradicts
some trusted pair. Only then are readings built and compared, so ordinary captures pay little.
"""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..estimate import Estimate
from ..graph.view_graph import ViewGraph
from ..positioning.centres import fit_centres
from ..positioning.rays import rays_meet
from ..readings.reading import Reading
from ..readings.rivals import Candidate, Solver, grow_from_tree, try_rivals
from ..readings.trust import Trust, rival_pairs
from .given_poses import GivenPoses


def resolve_duplicate_structure(
    estimate: Estimate, graph: ViewGraph, given: GivenPoses | None, solve: Solver, restart: Solver
) -> tuple[Estimate, ViewGraph]:
    """Reject the pairs that contradict the best reading of the whole graph.

    `solve` finds the rotations of a reading from its pairs. `restart` makes a new estimate, should
    another reading than its own win.
    """
    if not _is_contested(estimate):
        return estimate, graph
    trust = Trust.of(graph, given.fit_pairs(graph) if given else False)
    first = Candidate(trust, Reading.of(estimate, graph))
    best, undecided = try_rivals(grow_from_tree(first, solve), solve)
    if not best.agrees.any():
        return replace(estimate, undecided=np.ones(graph.num_images, bool)), graph
    if best is first:  # Its inconsistent pairs have no weight as it is, and may yet recover.
        inconsistent = np.isin(graph.pair_index, estimate.graph.pair_index[~estimate.consistent])
        graph = graph.rejecting(~best.agrees & ~inconsistent, "contradicted")
        estimate = estimate.within(graph)
    else:
        graph = _without_stray_matches(graph.rejecting(~best.agrees, "contradicted"), best.reading)
        estimate = restart(graph)
    return replace(estimate, undecided=undecided), graph


def _is_contested(estimate: Estimate) -> bool:
    """Whether it contradicts a pair that is nearly as trusted as those that hold it together."""
    graph = estimate.graph
    agrees = estimate.consistent.copy()
    if links := estimate.links:
        baselines = links.baselines
        centres = fit_centres(links.graph, baselines, estimate.noise_px)
        first, second = centres[links.graph.pairs.T]
        miss = np.linalg.norm(second - first - baselines.vectors, axis=1) / baselines.lengths
        missed = (miss - tuning.MAX_BASELINE_MISS) * baselines.parallax > tuning.MAX_RAY_GAP_RAD
        agrees &= ~np.isin(graph.pair_index, links.graph.pair_index[missed])
    return not agrees.all() and len(rival_pairs(graph, Trust.of(graph).of_pairs, agrees)) > 0


def _without_stray_matches(graph: ViewGraph, reading: Reading) -> ViewGraph:
    """Pairs that close a loop keep all their matches, since most of those miss by the drift."""
    estimate = reading.estimate
    meet = rays_meet(
        estimate.calibration.applied_to(graph), estimate.cam_from_world, reading.centres
    )
    drifted = graph.sum_by_pair(meet) < np.maximum(graph.num_matches / 2, tuning.MIN_THICK_MATCHES)
    return graph.keep_matches(meet | np.repeat(drifted, graph.num_matches))
