"""The default method, from rough rotations to converged ones. docs/method.md has the same steps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .calibration.self_calibration import self_calibrate, self_calibrate_with_groups
from .checks.concentric import mark_concentric_pairs, refit_panoramas
from .checks.distant_pairs import reject_distant_pairs
from .checks.duplicate_structure import resolve_duplicate_structure
from .checks.given_poses import GivenPoses
from .checks.given_rotations import replace_contradicted_rotations
from .checks.weak_bridges import reject_weak_bridges
from .estimate import Estimate
from .graph.gravity import level
from .graph.view_graph import ViewGraph
from .initial.start import average_rotations
from .linalg.graphs import connected_components
from .refinement import add_gravity, fit_baselines, iterate, solve_roughly, solve_to_convergence
from .terms.pairs import PairTerm
from .three_views import add_groups, share_with_groups


@dataclass(frozen=True)
class RobustOptions:
    use_groups: bool = True
    max_num_iterations: int = 100  # Of all steps together.


def solve_robust(
    graph: ViewGraph, rig_from_world: np.ndarray, given: GivenPoses | None, options: RobustOptions
) -> Estimate:
    """Find the right minimum, lenses and pairs on a part of the graph, and then converge on all.

    `rig_from_world` is the start: the given rotations, or else an average of the pairs'.
    """
    solve = partial(_solve_reading, options=options)
    restart = partial(_restart, given=given, options=options)

    estimate = solve_on_backbones(graph, rig_from_world, given, options)
    estimate, graph = reject_distant_pairs(estimate, graph, restart)
    estimate, graph = resolve_duplicate_structure(estimate, graph, given, solve, restart)
    estimate, graph = reject_weak_bridges(estimate, graph)
    if options.use_groups:
        estimate = add_groups(estimate)
        estimate = self_calibrate_with_groups(estimate)
    estimate = extend_to_all_pairs(estimate, graph)
    return solve_to_convergence(estimate)


def solve_on_backbones(
    graph: ViewGraph, rig_from_world: np.ndarray, given: GivenPoses | None, options: RobustOptions
) -> Estimate:
    """The backbone is a subset of the dense backbone's pairs, which are a subset of all pairs."""
    dense_backbone = graph.select(graph.dense_backbone)
    estimate = start_on_backbone(dense_backbone, rig_from_world, options.max_num_iterations)
    estimate = weigh_given_poses(estimate, given)
    estimate = add_gravity(estimate)
    estimate = solve_roughly(estimate)
    estimate = self_calibrate(estimate)
    estimate = refit_panoramas(estimate)
    estimate = extend_to_dense_backbone(estimate, dense_backbone)
    return mark_concentric_pairs(estimate)


def start_on_backbone(
    graph: ViewGraph, rig_from_world: np.ndarray, max_num_iterations: int
) -> Estimate:
    """Level the first rotations by gravity, and give the backbone's pairs their baselines."""
    levelled = level(graph, rig_from_world, graph.component_of_frame)
    start = Estimate.start(graph.select(graph.backbone), levelled)
    return fit_baselines(replace(start, max_num_iterations=max_num_iterations), 2)


def weigh_given_poses(estimate: Estimate, given: GivenPoses | None) -> Estimate:
    """Hold the rotations that the matches vouch for, and replace those that they contradict."""
    if given is None:
        return estimate
    held = replace(estimate, rotation_prior=given.prior)
    return replace_contradicted_rotations(held, given.suspect)


def extend_to_dense_backbone(estimate: Estimate, dense_backbone: ViewGraph) -> Estimate:
    """One iteration gives the new pairs their baselines and median errors."""
    return iterate(extend_to_all_pairs(estimate, dense_backbone), 1)


def extend_to_all_pairs(estimate: Estimate, graph: ViewGraph) -> Estimate:
    """Go on with all pairs of a graph, of which the estimate has some."""
    if len(estimate.graph.pairs) == len(graph.pairs):
        return estimate
    place = connected_components(graph.num_images, estimate.graph.pairs[estimate.fits.concentric])
    whole = PairTerm.of(graph)
    concentric = place[graph.pairs[:, 0]] == place[graph.pairs[:, 1]]
    whole = replace(whole, fits=whole.fits._replace(concentric=concentric))
    return share_with_groups(estimate.merged_into(whole))


def _solve_reading(core: ViewGraph, options: RobustOptions) -> Estimate:
    """Rough rotations from some of the pairs, and from nothing else."""
    rough = solve_on_backbones(core, average_rotations(core), None, options)
    return solve_roughly(add_groups(rough)) if options.use_groups else rough


def _restart(admitted: ViewGraph, given: GivenPoses | None, options: RobustOptions) -> Estimate:
    """Given poses that no prior holds may have followed the false pairs, so all are suspect now."""
    if given is None:
        return solve_on_backbones(admitted, average_rotations(admitted), None, options)
    given = replace(given, suspect=given.suspect | (given.prior is None))
    return solve_on_backbones(admitted, given.rig_from_world, given, options)
