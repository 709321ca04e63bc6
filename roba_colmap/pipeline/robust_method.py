"""The default method, from rough rotations to converged ones. docs/method.md has the same steps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..calibration.model_selection import self_calibrate, self_calibrate_with_submaps
from ..linalg.graphs import connected_components
from ..matches.distant_pairs import reject_distant_pairs
from ..matches.duplicate_structure.resolve import resolve_duplicate_structure
from ..matches.pure_rotation import mark_pure_rotations, refit_panoramas
from ..matches.weak_bridges import reject_weak_bridges
from ..rotations.estimate import Estimate
from ..rotations.given_poses import GivenPoses
from ..rotations.given_rotations import replace_contradicted_rotations
from ..rotations.initialization import average_rotations
from ..rotations.refinement import (
    add_gravity,
    fit_baselines,
    hold_against_drift,
    iterate,
    solve_roughly,
    solve_to_convergence,
)
from ..rotations.submaps import add_submaps, share_with_submaps
from ..rotations.terms.pairs import PairTerm
from ..scene.gravity import level
from ..scene.view_graph import ViewGraph
from .job import Effort


@dataclass(frozen=True)
class RobustOptions:
    use_submaps: bool = True
    max_num_iterations: int = 100  # Of all steps together.
    effort: Effort = Effort.FULL


def solve_robust(
    graph: ViewGraph, rig_from_world: np.ndarray, given: GivenPoses | None, options: RobustOptions
) -> Estimate:
    """Find the right minimum, lenses and pairs on a part of the graph, and then converge on all.

    `rig_from_world` is the start: the given rotations, or else an average of the pairs'.
    """
    solve = partial(_solve_hypothesis, options=options)
    restart = partial(_restart, given=given, options=options)

    estimate = solve_on_sparse_graphs(graph, rig_from_world, given, options)
    estimate, graph = reject_distant_pairs(estimate, graph, restart)
    if options.effort is not Effort.RERUN:
        estimate, graph = resolve_duplicate_structure(estimate, graph, given, solve, restart)
    estimate, graph = reject_weak_bridges(estimate, graph)
    if options.use_submaps:
        estimate = add_submaps(estimate)
        estimate = self_calibrate_with_submaps(estimate)
    estimate = extend_to_all_pairs(estimate, graph)
    estimate = solve_to_convergence(estimate, is_rough=options.effort is Effort.RERUN)
    return hold_against_drift(estimate)


def solve_on_sparse_graphs(
    graph: ViewGraph, rig_from_world: np.ndarray, given: GivenPoses | None, options: RobustOptions
) -> Estimate:
    """The sparse graph is a subset of the covering pairs, which are a subset of all pairs."""
    covering = graph.select(graph.covering_pairs)
    estimate = start_on_sparse_graph(covering, rig_from_world, options.max_num_iterations)
    estimate = weigh_given_poses(estimate, given)
    estimate = add_gravity(estimate)
    estimate = solve_roughly(estimate)
    estimate = self_calibrate(estimate)
    estimate = refit_panoramas(estimate)
    estimate = extend_to_covering_pairs(estimate, covering)
    return mark_pure_rotations(estimate)


def start_on_sparse_graph(
    graph: ViewGraph, rig_from_world: np.ndarray, max_num_iterations: int
) -> Estimate:
    """Level the first rotations by gravity, and give the sparse graph's pairs their baselines."""
    levelled = level(graph, rig_from_world, graph.component_of_frame)
    start = Estimate.start(graph.select(graph.sparse_pairs), levelled)
    return fit_baselines(replace(start, max_num_iterations=max_num_iterations), 2)


def weigh_given_poses(estimate: Estimate, given: GivenPoses | None) -> Estimate:
    """Hold the rotations that the matches vouch for, and replace those that they contradict."""
    if given is None:
        return estimate
    held = estimate.with_prior(given.prior) if given.prior else estimate
    return replace_contradicted_rotations(held, given.suspect)


def extend_to_covering_pairs(estimate: Estimate, covering: ViewGraph) -> Estimate:
    """One iteration gives the new pairs their baselines and median errors."""
    return iterate(extend_to_all_pairs(estimate, covering), 1)


def extend_to_all_pairs(estimate: Estimate, graph: ViewGraph) -> Estimate:
    """Go on with all pairs of a graph, of which the estimate has some."""
    if len(estimate.graph.pairs) == len(graph.pairs):
        return estimate
    place = connected_components(
        graph.num_images, estimate.graph.pairs[estimate.fits.is_pure_rotation]
    )
    whole = PairTerm.of(graph)
    is_pure_rotation = place[graph.pairs[:, 0]] == place[graph.pairs[:, 1]]
    whole = replace(whole, fits=whole.fits._replace(is_pure_rotation=is_pure_rotation))
    return share_with_submaps(estimate.merged_into(whole))


def _solve_hypothesis(core: ViewGraph, options: RobustOptions) -> Estimate:
    """Rough rotations from some of the pairs, and from nothing else."""
    rough = solve_on_sparse_graphs(core, average_rotations(core), None, options)
    return solve_roughly(add_submaps(rough)) if options.use_submaps else rough


def _restart(admitted: ViewGraph, given: GivenPoses | None, options: RobustOptions) -> Estimate:
    start = given.rig_from_world if given else average_rotations(admitted)
    return solve_on_sparse_graphs(admitted, start, given, options)
