"""Run the chosen method on a view graph: the step that all three levels of the interface share."""

from dataclasses import dataclass, replace

import numpy as np

from ..options import Options
from ..solver import tuning
from ..solver.linalg.graphs import connected_components
from ..solver.linalg.rotations import restore_gauge
from ..solver.paper.adam import solve_adam
from ..solver.paper.lm import solve_lm
from ..solver.robust.concentric import find_panoramas
from ..solver.robust.descent import Estimate, fit_baselines, typical_median_px
from ..solver.robust.solve import solve_robust
from ..solver.view_graph import ViewGraph


@dataclass(frozen=True)
class Refinement:
    estimate: Estimate  # In the world frame of the first rotations.
    refined_lenses: np.ndarray  # (cameras,) bool.
    undetermined_lenses: np.ndarray  # (cameras,) bool.
    convergence: list[float]  # The residual in pixels for `robust`, else the method's cost.
    residuals_px: tuple[float, float]  # Before and after, on the same pairs.


def solve(graph: ViewGraph, start: np.ndarray, options: Options) -> Refinement:
    """Refine (frames, 3, 3) rig_from_world rotations."""
    before = fit_baselines(Estimate.start(graph.select(graph.backbone), start))
    if options.method == "robust":
        calibration = solve_robust(
            graph,
            start,
            always_calibrate=options.refine_intrinsics == 1,
            max_num_iterations=options.max_num_iterations,
            seed=options.random_seed,
        )
        estimate, convergence = calibration.estimate, list(calibration.estimate.history_px)
        refined, undetermined = calibration.refined, calibration.undetermined
        linking = graph.frame_pairs[estimate.consistent]
    else:
        rotations, convergence = _without_weights(graph, start, options)
        estimate = fit_baselines(Estimate.start(graph, rotations))
        estimate = estimate.with_concentric(find_panoramas(estimate, None))
        refined = undetermined = np.zeros(len(graph.lenses.params), bool)
        linking = graph.frame_pairs

    # A frame that no consistent pair constrains is a component of its own, and gets its start back.
    component = connected_components(graph.num_frames, linking)
    rotations = restore_gauge(estimate.rig_from_world, start, component)
    estimate = replace(estimate, rig_from_world=rotations)
    after = estimate.select(graph.backbone)
    residuals_px = before.noise_px, typical_median_px(after.graph, after.fits)
    return Refinement(estimate, refined, undetermined, convergence, residuals_px)


def _without_weights(
    graph: ViewGraph, start: np.ndarray, options: Options
) -> tuple[np.ndarray, list[float]]:
    if options.method == "colmap":
        return start, []
    first = fit_baselines(Estimate.start(graph, start))
    focal_px = graph.arrays.lenses[graph.pairs, 0].max(axis=1)
    limit_px = np.maximum(
        np.radians(tuning.WRONG_PAIR_DEG) * focal_px, tuning.WRONG_PAIR_RATIO * first.noise_px
    )
    graph = graph.select(first.fits.median_px <= limit_px)
    if options.method == "lm":
        return solve_lm(graph, start, max_num_iterations=options.max_num_iterations)
    return solve_adam(
        graph,
        start,
        num_iterations=options.max_num_iterations,
        square_root=options.adam_square_root,
        switch_step_size=options.adam_switch_step_size,
        approximate_gradient=options.adam_approximate_gradient,
    )
