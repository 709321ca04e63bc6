"""A prior from real lenses: a free calibration stays near the declared one, and plausible."""

from dataclasses import dataclass

import numpy as np

from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.lenses import LENS, MAX_PINCUSHION
from ..blocks import Calibration

# These are the prior standard deviations of log focal length, k1 and k2, of the principal point in
# focal lengths, and of a mount in radians.
_CALIBRATION_PRIOR = np.array([0.3, 0.2, 0.2, 0.1, 0.1, 0.02, 0.02, 0.02])
# This is that of the pincushion beyond the usual. On weak captures, a long focal length with much
# of it fits about as well as the true lens, and systematic errors would decide.
_PINCUSHION_SIGMA = 0.003


@dataclass(frozen=True)
class CalibrationPrior:
    def linearize(self, parameters: Parameters) -> Linearization:
        calibration = parameters[Calibration]
        changes = calibration.changes
        information = _CALIBRATION_PRIOR**-2.0
        excess, jacobians = _excess_pincushion(calibration)
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Calibration)),
            hessians=np.diag(information) + jacobians[:, :, None] * jacobians[:, None],
            gradients=information * changes + excess[:, None] * jacobians,
            weights=np.ones(len(changes)),
        )
        cost = float(np.sum(information * changes**2) + excess @ excess) / 2
        return Linearization(cost, changes.size, hessian_blocks, lambda _: self)


def _excess_pincushion(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """(cameras,) residuals in standard deviations, and their (cameras, 8) derivatives."""
    lenses = calibration.graph.lenses
    limit = np.maximum(calibration.declared.lenses.pincushion.sum(axis=1), MAX_PINCUSHION)
    terms = lenses.pincushion
    excess = np.maximum(terms.sum(axis=1) - limit, 0.0)
    jacobians = np.zeros(calibration.changes.shape)
    jacobians[:, LENS] = np.column_stack([terms @ [-2.0, -4.0], lenses.pincushion_per_unit])
    return excess / _PINCUSHION_SIGMA, jacobians * (excess > 0)[:, None] / _PINCUSHION_SIGMA
