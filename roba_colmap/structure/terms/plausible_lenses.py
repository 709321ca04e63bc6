"""A prior from real lenses for bundle adjustment.

They have little pincushion and square pixels, and about the focal length that was declared.
"""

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
# The same for a focal length that self-calibration has left alone. Either it is about right, or the
# matches cannot tell, as on a straight path, and then their noise would carry it off.
_FOCAL_SIGMA = 0.03
# And for one that it has found. It saw all images, of which this model may have only two.
_ESTIMATED_FOCAL_SIGMA = 0.1


@dataclass(frozen=True)
class PlausibleLensTerm:
    start: Intrinsics
    lenses: Lenses  # At the start. What they force is left to the images.
    is_estimated: np.ndarray  # (cameras,) bool: self-calibration has refined its focal length.

    def linearize(self, parameters: Parameters) -> Linearization:
        values = parameters[Intrinsics].values
        residuals = np.zeros((len(values), 3))
        jacobians = np.zeros((len(values), 3, values.shape[1]))

        growth = np.log(values[:, :2] / self.start.values[:, :2])
        residuals[:, 0] = (growth[:, 1] - growth[:, 0]) / _ASPECT_SIGMA
        jacobians[:, 0, 1] = 1 / _ASPECT_SIGMA

        jacobians[:, 2, 0] = 1 / np.where(self.is_estimated, _ESTIMATED_FOCAL_SIGMA, _FOCAL_SIGMA)
        residuals[:, 2] = jacobians[:, 2, 0] * growth[:, 0]

        params = self.lenses.params.copy()
        params[:, 0] *= np.exp(growth[:, 0])
        params[:, 1:] += values[:, 4:6] - self.start.values[:, 4:6]
        excess = replace(self.lenses, params=params).excess_pincushion(self.lenses)
        residuals[:, 1], jacobians[:, 1, [0, 4, 5]] = excess

        is_held = ~self.lenses.forced[:, [0, 1, 0]]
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
