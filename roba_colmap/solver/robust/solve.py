"""The default method, from rough rotations to converged ones."""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..linalg.graphs import connected_components
from ..view_graph import ViewGraph
from .calibration import Calibration, calibrate
from .concentric import find_concentric_groups, find_panoramas
from .descent import descend, fit_baselines, settle
from .estimate import Estimate, FreeLenses
from .gravity import level, measure_noise_rad
from .repair import repair
from .three_views import sharing_with_pairs, with_groups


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
    dense = graph.select(graph.dense_backbone)
    settled = settle(_start(dense, rig_from_world, suspect, max_num_iterations))
    result = calibrate(Calibration.none(settled), graph, always=always_calibrate)
    result = _with_panoramas(settled, result, graph, always_calibrate)
    result = _step(_widened(result, dense, dense.backbone), graph)
    result = _with_concentric_groups(result)
    if use_groups:
        result = _with_three_views(result, graph, always_calibrate)
    return _converge(_widened(result, graph, graph.dense_backbone), graph)


def _start(
    graph: ViewGraph,
    rig_from_world: np.ndarray,
    suspect: np.ndarray | None,
    max_num_iterations: int,
) -> Estimate:
    levelled = level(graph, rig_from_world, graph.component_of_frame)
    start = Estimate.start(graph.select(graph.backbone), levelled)
    start = fit_baselines(replace(start, max_num_iterations=max_num_iterations), 2)
    if suspect is not None and suspect.any():
        start = repair(start, suspect)
    return replace(start, gravity_noise_rad=measure_noise_rad(start.graph, start.rig_from_world))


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


def _widened(result: Calibration, graph: ViewGraph, pairs: np.ndarray) -> Calibration:
    """Carry an estimate on these pairs of a graph over to all of them."""
    part = result.estimate
    if len(pairs) == len(graph.pairs):
        return result
    place = connected_components(graph.num_images, part.graph.pairs[part.fits.concentric])
    whole = Estimate.start(graph, part.rig_from_world)
    whole = whole.with_concentric(place[graph.pairs[:, 0]] == place[graph.pairs[:, 1]])
    estimate = whole.taking_over(part, pairs)
    return replace(result, estimate=sharing_with_pairs(estimate, part.groups))


def _step(result: Calibration, source: ViewGraph) -> Calibration:
    free = FreeLenses.of(source, result.refined)
    estimate = descend(result.estimate, free, max_num_iterations=1, tolerance=1.0)
    return replace(result, estimate=estimate)


def _with_concentric_groups(result: Calibration) -> Calibration:
    concentric = find_concentric_groups(result.estimate)
    return replace(result, estimate=result.estimate.with_concentric(concentric))


def _with_three_views(result: Calibration, graph: ViewGraph, always: bool) -> Calibration:
    """Add the groups. They see more of the lenses than pairs do, so those get a second trial."""
    whole = with_groups(result.estimate)
    if not whole.groups:
        return result
    backbone = whole.graph.backbone
    core = settle(whole.select(backbone), FreeLenses.of(graph, result.refined))
    result = calibrate(replace(result, estimate=core), graph, always=always)
    return replace(result, estimate=whole.taking_over(result.estimate, backbone))


def _converge(result: Calibration, graph: ViewGraph) -> Calibration:
    small = graph.total_matches <= tuning.MAX_SMALL_MATCHES
    estimate = descend(
        result.estimate,
        FreeLenses.of(graph, result.refined),
        tolerance=tuning.TOLERANCE_SMALL if small else tuning.TOLERANCE_LARGE,
    )
    return replace(result, estimate=estimate)
