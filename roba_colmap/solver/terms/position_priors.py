"""How far the frames' centres are from measured ones, under Cauchy's loss."""

from dataclasses import dataclass

import numpy as np

from .. import tuning
from ..kernels.losses import CAUCHY
from ..linalg.robust import SIGMA_PER_MEDIAN_LENGTH
from ..linalg.rotations import identities
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization
from ..structure.centres import Centres


@dataclass(frozen=True)
class PositionPriorTerm:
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
        scale = tuning.CAUCHY_MEDIANS * max(np.median(np.linalg.norm(first, axis=1)), gap)
        sigma = SIGMA_PER_MEDIAN_LENGTH * gap

        known = np.isfinite(residuals[:, 0])
        residuals = residuals[known]
        squared = np.vecdot(residuals, residuals) / scale**2
        summands = Summands(
            Unknowns.items(parameters.columns(Centres)[known]),
            hessians=identities(len(residuals)),
            gradients=residuals,
            weights=CAUCHY.weight(squared) / sigma**2,
        )
        cost = float(np.sum(3 * np.log(sigma) + CAUCHY.cost(squared)))
        return Linearization(cost, residuals.size, summands, lambda _: self)
