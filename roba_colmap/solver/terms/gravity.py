"""The angles between the images' gravity readings and the world's +Y, under Cauchy's loss."""

from dataclasses import dataclass

import numpy as np

from .. import tuning
from ..graph.blocks import Rotations
from ..graph.gravity import DOWN, readings_in_world, sigma_rad_of
from ..graph.view_graph import ViewGraph
from ..kernels.losses import CAUCHY
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization


@dataclass(frozen=True)
class GravityTerm:
    graph: ViewGraph
    # The residuals alone would understate the noise, as the rotations follow the readings.
    min_sigma_rad: float

    def linearize(self, parameters: Parameters) -> Linearization:
        downs = readings_in_world(self.graph, parameters[Rotations].rig_from_world)
        known = np.isfinite(downs[:, 0])
        downs = downs[known]
        frames = self.graph.frame_of_image[known]
        gaps_rad = np.linalg.norm(downs - DOWN, axis=1)
        sigma_rad = max(sigma_rad_of(gaps_rad), self.min_sigma_rad)
        squared = (gaps_rad / (tuning.GRAVITY_CUTOFF * sigma_rad)) ** 2
        shares = 1.0 / np.bincount(frames)[frames]  # The images of a frame share one reading.
        summands = Summands(
            Unknowns.items(parameters.columns(Rotations)[frames]),
            hessians=np.tile(np.diag(1.0 - DOWN), (len(frames), 1, 1)),
            gradients=np.cross(downs, DOWN),
            weights=tuning.GRAVITY_GAIN * shares * CAUCHY.weight(squared) / sigma_rad**2,
        )
        cost = float(shares @ (2 * np.log(sigma_rad) + CAUCHY.cost(squared)))
        return Linearization(cost, 2 * len(frames), summands, lambda _: self)
