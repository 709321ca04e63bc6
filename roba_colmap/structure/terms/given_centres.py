"""How far the frames' centres are from a model's given ones, under Cauchy's loss."""

from dataclasses import dataclass

import numpy as np

from ...kernels.losses import CAUCHY
from ...linalg.robust import CAUCHY_MEDIANS, SIGMA_PER_MEDIAN_LENGTH
from ...linalg.rotations import identities
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ..blocks import Centres


@dataclass(frozen=True)
class GivenCentreTerm:
    """Drift gives neighbours alike residuals, so the noise is how much their residuals differ.

    Exact priors thus take out the drift, and rough ones leave the details to the points.
    """

    positions: np.ndarray  # (frames, 3), or NaN.
    neighbours: np.ndarray  # (n, 2) frames that see common points. Both have a position.

    def linearize(self, parameters: Parameters) -> Linearization:
        residuals = parameters[Centres].values - self.positions
        first, second = residuals[self.neighbours.T]
        gap = np.median(np.linalg.norm(first - second, axis=1))
        gap += 1e-9 * np.nanmax(np.nanstd(self.positions, axis=0)) + 1e-100
        scale = CAUCHY_MEDIANS * max(np.median(np.linalg.norm(first, axis=1)), gap)
        sigma = SIGMA_PER_MEDIAN_LENGTH * gap

        known = np.isfinite(residuals[:, 0])
        residuals = residuals[known]
        squared = np.vecdot(residuals, residuals) / scale**2
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Centres)[known]),
            hessians=identities(len(residuals)),
            gradients=residuals,
            weights=CAUCHY.weight(squared) / sigma**2,
        )
        cost = float(np.sum(3 * np.log(sigma) + CAUCHY.cost(squared)))
        return Linearization(cost, residuals.size, hessian_blocks, lambda _: self)
