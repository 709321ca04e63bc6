"""The default method, from rough rotations to converged ones."""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..view_graph import ViewGraph
from .calibration import Calibration, calibrate
from .concentric import find_concentric_groups, find_panoramas
from .descent import Estimate, FreeLenses, descend, fit_baselines, settle
from .gravity import level
from .repair import repair
from .three_views import with_groups


def solve_robust(
    graph: ViewGraph,
    rig_from_world: np.ndarray,
    *,
    suspect: np.ndarray | None = None,
    always_calibrate: bool = False,
    use_groups: bool = True,
    max_num_iterations: int = 100,
) -> Calibration:
    """Find the right minimum and the right lenses on the backbone, then converge on all pairs.

    The first rotations of the frames in the mask `suspect` may be arbitrarily wrong.
    """
    settled = settle(_start(graph, rig_from_world, suspect, max_num_iterations))
    result = calibrate(Calibration.none(settled), graph, always=always_calibrate)
    result = _with_panoramas(settled, result, graph, always_calibrate)
    result = _on_all_pairs(result, graph)
    result = _with_concentric_groups(result)
    if use_groups:
        result = _with_three_views(result, graph, always_calibrate)
    return _converge(result, graph)


def _start(
    graph: ViewGraph,
    rig_from_world: np.ndarray,
    suspect: np.ndarray | None,
    max_num_iterations: int,
) -> Estimate:
    levelled = level(graph, rig_from_world, graph.component_of_frame)
    start = Estimate.start(graph.select(graph.backbone), levelled)
    start = fit_baselines(replace(start, max_num_iterations=max_num_iterations), 2)
    return repair(start, suspect) if suspect is not None and suspect.any() else start


def _with_panoramas(
    settled: Estimate, result: Calibration, graph: ViewGraph, always: bool
) -> Calibration:
    """Components that were taken from one place are settled and calibrated again as such."""
    panoramic = find_panoramas(result.estimate, FreeLenses.of(graph))
    if not panoramic.any():
        return result
    settled = replace(settled, rig_from_world=result.estimate.rig_from_world)
    return calibrate(
        Calibration.none(settle(settled.with_concentric(panoramic))), graph, always=always
    )


def _on_all_pairs(result: Calibration, graph: ViewGraph) -> Calibration:
    """Carry the estimate from the backbone over to the whole graph, and take a step there."""
    core = result.estimate
    whole = Estimate.start(graph, core.rig_from_world)
    component = graph.component_of_frame[graph.frame_pairs[:, 0]]
    panoramic = np.isin(component, component[graph.backbone][core.fits.concentric])
    estimate = whole.with_concentric(panoramic).taking_over(core, graph.backbone)
    estimate = descend(
        estimate, FreeLenses.of(graph, result.refined), max_num_iterations=1, tolerance=1.0
    )
    return replace(result, estimate=estimate)


def _with_concentric_groups(result: Calibration) -> Calibration:
    concentric = find_concentric_groups(result.estimate)
    return replace(result, estimate=result.estimate.with_concentric(concentric))


def _with_three_views(result: Calibration, graph: ViewGraph, always: bool) -> Calibration:
    """Add the groups. They see more of the lenses than pairs do, so those get a second trial."""
    whole = with_groups(result.estimate)
    if not whole.groups:
        return result
    core = settle(whole.select(graph.backbone), FreeLenses.of(graph, result.refined))
    result = calibrate(replace(result, estimate=core), graph, always=always)
    return replace(result, estimate=whole.taking_over(result.estimate, graph.backbone))


def _converge(result: Calibration, graph: ViewGraph) -> Calibration:
    small = graph.total_matches <= tuning.MAX_SMALL_MATCHES
    estimate = descend(
        result.estimate,
        FreeLenses.of(graph, result.refined),
        tolerance=tuning.TOLERANCE_SMALL if small else tuning.TOLERANCE_LARGE,
    )
    return replace(result, estimate=estimate)
