"""How far the cameras are from positions that were measured in metres, under Cauchy's loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...kernels.losses import CAUCHY
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.priors import MeasuredPositions, Noise
from ..blocks import Centres


@dataclass(frozen=True)
class MeasuredPositionTerm:
    positions: MeasuredPositions  # All are known.
    frames: np.ndarray  # (n,) the frame of each one's image.
    offsets: np.ndarray  # (n, 3) from the rig's origin to that camera, in the world.
    fallback: Noise
    gain: float = 1.0  # On their weight against the images.

    def linearize(self, parameters: Parameters) -> Linearization:
        positions = self.positions
        residuals_m = parameters[Centres].values[self.frames] + self.offsets - positions.xyz
        noise = positions.noise(residuals_m, self.fallback)
        information = np.linalg.inv(positions.covariances_under(noise))
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Centres)[self.frames]),
            hessians=information,
            gradients=np.einsum("nij,nj->ni", information, residuals_m),
            weights=self.gain * positions.weights(residuals_m, noise),
        )
        squared = (positions.sigmas_off(residuals_m, noise) / positions.loss_scale) ** 2
        cost = float(np.sum(CAUCHY.cost(squared) - np.linalg.slogdet(information)[1] / 2))
        return Linearization(
            self.gain * cost, round(self.gain * residuals_m.size), hessian_blocks, lambda _: self
        )
