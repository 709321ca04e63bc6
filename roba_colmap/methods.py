"""Run the chosen method on a view graph: the step that all three levels of the interface share."""

from dataclasses import dataclass, replace

import numpy as np

from .options import Options
from .solver.adam import solve_adam
from .solver.concentric import find_panoramas
from .solver.descent import Estimate, fit_baselines, typical_median_px
from .solver.graphs import connected_components
from .solver.lm import solve_lm
from .solver.robust import solve_robust
from .solver.rotations import restore_gauge
from .solver.view_graph import ViewGraph

# The paper takes wrong pairs to be gone. Those this far from the first rotations, and this many
# times the noise, are withheld from its cost, much as COLMAP's averaging filters them.
_WRONG_PAIR_RAD, _WRONG_PAIR_RATIO = np.radians(1.0), 10.0


@dataclass(frozen=True)
class Solution:
    estimate: Estimate  # In the world frame of the first rotations.
    refined_lenses: np.ndarray  # (cameras,) bool.
    undetermined_lenses: np.ndarray  # (cameras,) bool.
    convergence: list[float]  # The residual in pixels for `robust`, else the method's cost.
    residuals_px: tuple[float, float]  # Before and after, on the same pairs.


def solve(graph: ViewGraph, start: np.ndarray, options: Options) -> Solution:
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
        held_by = graph.frame_pairs[estimate.consistent]
    else:
        rotations, convergence = _without_weights(graph, start, options)
        estimate = fit_baselines(Estimate.start(graph, rotations))
        estimate = estimate.with_concentric(find_panoramas(estimate, None))
        refined = undetermined = np.zeros(len(graph.lenses.params), bool)
        held_by = graph.frame_pairs

    # A frame that no consistent pair holds is a component of its own, and gets its start back.
    component = connected_components(graph.num_frames, held_by)
    rotations = restore_gauge(estimate.rig_from_world, start, component)
    estimate = replace(estimate, rig_from_world=rotations)
    after = estimate.select(graph.backbone)
    residuals_px = before.noise_px, typical_median_px(after.graph, after.fits)
    return Solution(estimate, refined, undetermined, convergence, residuals_px)


def _without_weights(
    graph: ViewGraph, start: np.ndarray, options: Options
) -> tuple[np.ndarray, list[float]]:
    if options.method == "colmap":
        return start, []
    first = fit_baselines(Estimate.start(graph, start))
    focal_px = graph.arrays.lenses[graph.pairs, 0].max(axis=1)
    limit_px = np.maximum(_WRONG_PAIR_RAD * focal_px, _WRONG_PAIR_RATIO * first.noise_px)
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
