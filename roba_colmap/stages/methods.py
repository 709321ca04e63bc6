"""Run the chosen method on a view graph: the step that all three levels of the interface share."""

from dataclasses import dataclass, replace

import numpy as np

from ..options import Options
from ..solver import tuning
from ..solver.checks.concentric import find_panoramas
from ..solver.checks.given_poses import GivenPoses
from ..solver.estimate import Estimate
from ..solver.graph.view_graph import ViewGraph
from ..solver.linalg.rotations import restore_gauge
from ..solver.paper.adam import solve_adam
from ..solver.paper.lm import solve_lm
from ..solver.refinement import fit_baselines
from ..solver.solve import RobustOptions, solve_robust
from ..solver.terms.pairs import typical_median_px


@dataclass(frozen=True)
class Refinement:
    estimate: Estimate  # In the world frame of the first rotations.
    convergence: list[float]  # The residual in pixels for `robust`, else the method's cost.
    converged: bool | None  # None for the methods that do not try to.
    residuals_px: tuple[float, float]  # Before and after, on the backbone.


def solve(
    graph: ViewGraph, start: np.ndarray, options: Options, given: GivenPoses | None = None
) -> Refinement:
    """Refine (frames, 3, 3) rig_from_world rotations. `robust` may replace given ones."""
    if options.method == "robust":
        return _solve_robust(graph, start, options, given)
    return _solve_plain(graph, start, options)


def _solve_robust(
    graph: ViewGraph, start: np.ndarray, options: Options, given: GivenPoses | None
) -> Refinement:
    robust = RobustOptions(
        use_groups=options.use_triplets,
        max_num_iterations=options.max_num_iterations,
    )
    estimate = solve_robust(graph, start, given, robust)
    # A frame that no consistent pair constrains is a component of its own, and gets its start back.
    rotations = restore_gauge(
        estimate.rig_from_world, start, estimate.component_of_frame, tuning.NUM_GAUGE_STEPS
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
    estimate = estimate.with_concentric(find_panoramas(estimate, estimate.calibration.free))
    residuals_px = _residual_px(first), _residual_px(estimate)
    return Refinement(estimate, convergence, converged, residuals_px)


def _residual_px(estimate: Estimate) -> float:
    core = estimate.select(estimate.graph.backbone)
    return typical_median_px(core.graph, core.fits)


def _without_wrong_pairs(first: Estimate) -> ViewGraph:
    graph = first.graph
    focal_px = graph.arrays.lenses[graph.pairs, 0].max(axis=1)
    far_px = np.radians(tuning.WRONG_PAIR_DEG) * focal_px
    return graph.select(
        first.fits.median_px <= np.maximum(far_px, tuning.WRONG_PAIR_RATIO * first.noise_px)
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
