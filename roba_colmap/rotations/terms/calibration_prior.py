"""A weak Gaussian prior that keeps a free calibration near the declared one."""

from dataclasses import dataclass

import numpy as np

from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ..blocks import Calibration

# These are the prior standard deviations of log focal length, k1 and k2, of the principal point in
# focal lengths, and of a mount in radians.
_CALIBRATION_PRIOR = np.array([0.3, 0.2, 0.2, 0.1, 0.1, 0.02, 0.02, 0.02])


@dataclass(frozen=True)
class CalibrationPrior:
    def linearize(self, parameters: Parameters) -> Linearization:
        changes = parameters[Calibration].changes
        information = _CALIBRATION_PRIOR**-2.0
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Calibration)),
            hessians=np.tile(np.diag(information), (len(changes), 1, 1)),
            gradients=information * changes,
            weights=np.ones(len(changes)),
        )
        cost = float(np.sum(information * changes**2)) / 2
        return Linearization(cost, changes.size, hessian_blocks, lambda _: self)
