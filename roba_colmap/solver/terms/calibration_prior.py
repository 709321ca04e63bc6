"""A weak Gaussian prior that keeps a free calibration near the declared one."""

from dataclasses import dataclass

import numpy as np

from .. import tuning
from ..graph.blocks import Calibration
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization


@dataclass(frozen=True)
class CalibrationPrior:
    def linearize(self, parameters: Parameters) -> Linearization:
        changes = parameters[Calibration].changes
        information = tuning.CALIBRATION_PRIOR**-2.0
        summands = Summands(
            Unknowns.items(parameters.columns(Calibration)),
            hessians=np.tile(np.diag(information), (len(changes), 1, 1)),
            gradients=information * changes,
            weights=np.ones(len(changes)),
        )
        cost = float(np.sum(information * changes**2)) / 2
        return Linearization(cost, changes.size, summands, lambda _: self)
