"""The default method, from rough rotations to converged ones."""

from dataclasses import replace
from functools import partial

import numpy as np

from .calibration import Calibration, calibrate
from .concentric import find_concentric_groups, find_panoramas
from .descent import Estimate, FreeLenses, descend, settle
from .view_graph import ViewGraph

# The last step, in standard deviations of the solution. About a third of it is then left to go,
# which is worth more passes over the matches only while they are cheap.
_TOLERANCE_SMALL, _TOLERANCE_LARGE, _MAX_SMALL_MATCHES = 0.1, 1.0, 2_000_000


def solve_robust(
    graph: ViewGraph,
    rig_from_world: np.ndarray,
    *,
    always_calibrate: bool = False,
    max_num_iterations: int = 100,
    seed: int = 0,
) -> Calibration:
    """Find the right minimum and the right model on the backbone, then converge on all pairs."""
    core = graph.select(graph.backbone)
    held = settle(Estimate.start(core, rig_from_world))
    calibration = calibrate(held, always=always_calibrate, seed=seed)
    panoramic = find_panoramas(calibration.estimate, _free_lenses(core))
    if panoramic.any():
        held = replace(held, rig_from_world=calibration.estimate.rig_from_world)
        held = settle(held.with_concentric(panoramic))
        calibration = calibrate(held, always=always_calibrate, seed=seed)

    small = graph.total_matches <= _MAX_SMALL_MATCHES
    converge = partial(
        descend,
        free=_free_lenses(graph, calibration.refined),
        max_num_iterations=max_num_iterations,
        tolerance=_TOLERANCE_SMALL if small else _TOLERANCE_LARGE,
    )
    estimate = converge(_extend(calibration.estimate, graph))
    concentric = find_concentric_groups(estimate)
    if np.any(concentric != estimate.fits.concentric):
        estimate = converge(estimate.with_concentric(concentric))
    return replace(calibration, estimate=estimate)


def _free_lenses(graph: ViewGraph, cameras: np.ndarray | None = None) -> FreeLenses | None:
    """The refinable parameters of these cameras, or of all; None if there are none."""
    mask = graph.lenses.refinable if cameras is None else graph.lenses.refinable & cameras[:, None]
    return FreeLenses(mask, graph) if mask.any() else None


def _extend(core: Estimate, graph: ViewGraph) -> Estimate:
    """Carry an estimate from the backbone over to the whole graph."""
    fits = Estimate.start(graph, core.rig_from_world).fits
    component = graph.component_of_frame[graph.frame_pairs[:, 0]]
    fits.concentric[:] = np.isin(component, component[graph.backbone][core.fits.concentric])
    fits.baselines[graph.backbone] = core.fits.baselines
    fits.median_px[graph.backbone] = core.fits.median_px
    graph = replace(graph, lenses=core.graph.lenses, bearings=core.graph.bearings)
    return replace(core, graph=graph, fits=fits, linearization=None)
