"""The angles between the images' gravity readings and the world's +Y, under Cauchy's loss."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.losses import CAUCHY
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.gravity import (
    DOWN,
    DRIFT_RATIO,
    GRAVITY_CUTOFF,
    readings_in_world,
    scatter_rad,
    sigma_rad_of,
)
from ...scene.view_graph import ViewGraph
from ..blocks import Calibration, Rotations

# Real matches drift further than their noise suggests, so the readings weigh this much more.
_GRAVITY_GAIN = 2.0
# They weigh this much more again if that has not stopped the drift.
_DRIFT_GAIN = 8.0


@dataclass(frozen=True)
class GravityTerm:
    graph: ViewGraph
    # The residuals alone would understate the noise, as the rotations follow the readings.
    min_sigma_rad: float
    gain: float = 1.0

    def against_drift(self, rig_from_world: np.ndarray) -> GravityTerm:
        downs = readings_in_world(self.graph, rig_from_world)
        drifts = scatter_rad(downs) > DRIFT_RATIO * self.min_sigma_rad
        return replace(self, gain=_DRIFT_GAIN) if drifts else self

    def linearize(self, parameters: Parameters) -> Linearization:
        graph = parameters[Calibration].applied_to(self.graph)
        downs = readings_in_world(graph, parameters[Rotations].rig_from_world)
        known = np.isfinite(downs[:, 0])
        downs = downs[known]
        frames = self.graph.frame_of_image[known]
        gaps_rad = np.linalg.norm(downs - DOWN, axis=1)
        sigma_rad = max(sigma_rad_of(gaps_rad), self.min_sigma_rad)
        squared = (gaps_rad / (GRAVITY_CUTOFF * sigma_rad)) ** 2
        shares = 1.0 / np.bincount(frames)[frames]  # The images of a frame share one reading.
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Rotations)[frames]),
            hessians=np.tile(np.diag(1.0 - DOWN), (len(frames), 1, 1)),
            gradients=np.cross(downs, DOWN),
            weights=_GRAVITY_GAIN * self.gain * shares * CAUCHY.weight(squared) / sigma_rad**2,
        )
        cost = float(shares @ (2 * np.log(sigma_rad) + CAUCHY.cost(squared)))
        return Linearization(cost, 2 * len(frames), hessian_blocks, lambda _: self)
