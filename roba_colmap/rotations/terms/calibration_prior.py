"""A prior from real lenses: a free calibration stays near the declared one, and plausible."""

from dataclasses import dataclass

import numpy as np

from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.lenses import LENS
from ..blocks import Calibration

# These are the prior standard deviations of log focal length, k1 and k2, of the principal point in
# focal lengths, and of a mount in radians.
_CALIBRATION_PRIOR = np.array([0.3, 0.2, 0.2, 0.1, 0.1, 0.02, 0.02, 0.02])


@dataclass(frozen=True)
class CalibrationPrior:
    def linearize(self, parameters: Parameters) -> Linearization:
        calibration = parameters[Calibration]
        changes = calibration.changes
        information = _CALIBRATION_PRIOR**-2.0
        jacobians = np.zeros(changes.shape)
        lenses = calibration.graph.lenses
        excess, jacobians[:, LENS] = lenses.excess_pincushion(calibration.declared.lenses)
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Calibration)),
            hessians=np.diag(information) + jacobians[:, :, None] * jacobians[:, None],
            gradients=information * changes + excess[:, None] * jacobians,
            weights=np.ones(len(changes)),
        )
        cost = float(np.sum(information * changes**2) + excess @ excess) / 2
        return Linearization(cost, changes.size, hessian_blocks, lambda _: self)
