"""A prior from real lenses for bundle adjustment: little pincushion, and square pixels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.lenses import Lenses
from ..blocks import Intrinsics

# The standard deviation of a change in the logarithm of the aspect ratio.
_ASPECT_SIGMA = 0.001


@dataclass(frozen=True)
class PlausibleLensTerm:
    start: Intrinsics
    lenses: Lenses  # At the start. What they force is left to the images.

    def linearize(self, parameters: Parameters) -> Linearization:
        values = parameters[Intrinsics].values
        residuals = np.zeros((len(values), 2))
        jacobians = np.zeros((len(values), 2, values.shape[1]))

        growth = np.log(values[:, :2] / self.start.values[:, :2])
        residuals[:, 0] = (growth[:, 1] - growth[:, 0]) / _ASPECT_SIGMA
        jacobians[:, 0, 1] = 1 / _ASPECT_SIGMA

        params = self.lenses.params.copy()
        params[:, 0] *= np.exp(growth[:, 0])
        params[:, 1:] += values[:, 4:6] - self.start.values[:, 4:6]
        excess = replace(self.lenses, params=params).excess_pincushion(self.lenses)
        residuals[:, 1], jacobians[:, 1, [0, 4, 5]] = excess

        is_held = ~self.lenses.forced[:, :2]
        residuals *= is_held
        jacobians *= is_held[:, :, None]
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Intrinsics)),
            hessians=jacobians.mT @ jacobians,
            gradients=np.einsum("cri,cr->ci", jacobians, residuals),
            weights=np.ones(len(values)),
        )
        cost = float(np.sum(residuals**2)) / 2
        return Linearization(cost, residuals.size, hessian_blocks, lambda _: self)
