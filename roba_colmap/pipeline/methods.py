"""Run the chosen method on a view graph: the step that all three levels of the interface share."""

from dataclasses import replace

import numpy as np

from ..linalg.rotations import NUM_GAUGE_STEPS, restore_gauge
from ..matches.pure_rotation import find_panoramas
from ..options import Options
from ..rotations.estimate import Estimate, Refinement
from ..rotations.given_poses import GivenPoses
from ..rotations.paper.adam import solve_adam
from ..rotations.paper.lm import solve_lm
from ..rotations.refinement import fit_baselines
from ..rotations.terms.pairs import typical_median_px
from ..scene.view_graph import ViewGraph
from .job import Effort
from .robust_method import RobustOptions, solve_robust

# The paper assumes that wrong pairs are gone. So we drop those that are both this far from the
# first rotations and this many times the noise, much as COLMAP's averaging does.
_WRONG_PAIR_DEG = 1.0
_WRONG_PAIR_RATIO = 10.0


def solve(
    graph: ViewGraph,
    start: np.ndarray,
    options: Options,
    given: GivenPoses | None = None,
    effort: Effort = Effort.FULL,
) -> Refinement:
    """Refine (frames, 3, 3) rig_from_world rotations. `robust` may replace given ones."""
    if options.method == "robust":
        robust = RobustOptions(options.use_triplets, options.max_num_iterations, effort)
        return _solve_robust(graph, start, robust, given)
    return _solve_plain(graph, start, options)


def _solve_robust(
    graph: ViewGraph, start: np.ndarray, options: RobustOptions, given: GivenPoses | None
) -> Refinement:
    estimate = solve_robust(graph, start, given, options)
    # A frame that no consistent pair constrains is a component of its own, and gets its start back.
    rotations = restore_gauge(
        estimate.rig_from_world, start, estimate.component_of_frame, NUM_GAUGE_STEPS
    )
    return Refinement(
        replace(estimate, rig_from_world=rotations),
        convergence=list(estimate.pairs.history_px),
        converged=estimate.converged,
        residuals_px=(estimate.pairs.history_px[0], _residual_px(estimate)),
    )


def _solve_plain(graph: ViewGraph, start: np.ndarray, options: Options) -> Refinement:
    """The methods that weigh no match and refine no lens."""
    estimate = first = fit_baselines(Estimate.start(graph, start))
    convergence: list[float] = []
    converged = None
    if options.method != "colmap":
        rotations, convergence, converged = _minimize(_without_wrong_pairs(first), start, options)
        rotations = restore_gauge(rotations, start, graph.component_of_frame)
        estimate = fit_baselines(Estimate.start(graph, rotations))
    estimate = estimate.with_pure_rotations(find_panoramas(estimate, estimate.calibration.free))
    residuals_px = _residual_px(first), _residual_px(estimate)
    return Refinement(estimate, convergence, converged, residuals_px)


def _residual_px(estimate: Estimate) -> float:
    core = estimate.select(estimate.graph.sparse_pairs)
    return typical_median_px(core.graph, core.fits)


def _without_wrong_pairs(first: Estimate) -> ViewGraph:
    graph = first.graph
    focal_px = graph.arrays.lenses[graph.pairs, 0].max(axis=1)
    far_px = np.radians(_WRONG_PAIR_DEG) * focal_px
    return graph.select(
        first.fits.median_px <= np.maximum(far_px, _WRONG_PAIR_RATIO * first.noise_px)
    )


def _minimize(
    graph: ViewGraph, start: np.ndarray, options: Options
) -> tuple[np.ndarray, list[float], bool | None]:
    if options.method == "lm":
        return solve_lm(graph, start, max_num_iterations=options.max_num_iterations)
    rotations, costs = solve_adam(
        graph,
        start,
        num_iterations=options.max_num_iterations,
        square_root=options.adam_square_root,
        switch_step_size=options.adam_switch_step_size,
        approximate_gradient=options.adam_approximate_gradient,
    )
    return rotations, costs, None
