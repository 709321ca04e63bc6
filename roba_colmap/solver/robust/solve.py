"""The default method, from rough rotations to converged ones."""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..view_graph import ViewGraph
from .calibration import Calibration, calibrate
from .concentric import find_concentric_groups, find_panoramas
from .descent import Estimate, FreeLenses, descend, settle


def solve_robust(
    graph: ViewGraph,
    rig_from_world: np.ndarray,
    *,
    always_calibrate: bool = False,
    max_num_iterations: int = 100,
    seed: int = 0,
) -> Calibration:
    """Find the right minimum and the right model on the backbone, then converge on all pairs."""
    settled = settle(Estimate.start(graph.select(graph.backbone), rig_from_world))
    calibration = calibrate(settled, always=always_calibrate, seed=seed)
    calibration = _with_panoramas(settled, calibration, always_calibrate, seed)
    free = FreeLenses.of(graph, calibration.refined)
    estimate = _on_all_pairs(calibration.estimate, graph)
    estimate = _converge(estimate, free, max_num_iterations)
    estimate = _with_concentric_groups(estimate, free, max_num_iterations)
    return replace(calibration, estimate=estimate)


def _with_panoramas(
    settled: Estimate, calibration: Calibration, always: bool, seed: int
) -> Calibration:
    """Components that were taken from one place are settled and calibrated again as such."""
    panoramic = find_panoramas(calibration.estimate, FreeLenses.of(settled.graph))
    if not panoramic.any():
        return calibration
    settled = replace(settled, rig_from_world=calibration.estimate.rig_from_world)
    return calibrate(settle(settled.with_concentric(panoramic)), always=always, seed=seed)


def _on_all_pairs(core: Estimate, graph: ViewGraph) -> Estimate:
    """Carry an estimate from the backbone over to the whole graph."""
    fits = Estimate.start(graph, core.rig_from_world).fits
    component = graph.component_of_frame[graph.frame_pairs[:, 0]]
    fits.concentric[:] = np.isin(component, component[graph.backbone][core.fits.concentric])
    fits.baselines[graph.backbone] = core.fits.baselines
    fits.median_px[graph.backbone] = core.fits.median_px
    graph = replace(graph, lenses=core.graph.lenses, bearings=core.graph.bearings)
    return replace(core, graph=graph, fits=fits, linearization=None)


def _converge(estimate: Estimate, free: FreeLenses | None, max_num_iterations: int) -> Estimate:
    small = estimate.graph.total_matches <= tuning.MAX_SMALL_MATCHES
    tolerance = tuning.TOLERANCE_SMALL if small else tuning.TOLERANCE_LARGE
    return descend(estimate, free, max_num_iterations=max_num_iterations, tolerance=tolerance)


def _with_concentric_groups(
    estimate: Estimate, free: FreeLenses | None, max_num_iterations: int
) -> Estimate:
    concentric = find_concentric_groups(estimate)
    if np.array_equal(concentric, estimate.fits.concentric):
        return estimate
    return _converge(estimate.with_concentric(concentric), free, max_num_iterations)
