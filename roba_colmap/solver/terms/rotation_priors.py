"""How far the frames have turned from given rotations, under Cauchy's loss."""

from dataclasses import dataclass

import numpy as np

from .. import tuning
from ..graph.blocks import Rotations
from ..kernels.losses import CAUCHY
from ..linalg.rotations import identities, inverse, log
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization


@dataclass(frozen=True)
class RotationPriorTerm:
    """It holds what the matches hardly determine, and is too weak to matter elsewhere."""

    frames: np.ndarray  # Indices.
    rig_from_world: np.ndarray  # (those frames, 3, 3)

    def linearize(self, parameters: Parameters) -> Linearization:
        rig_from_world = parameters[Rotations].rig_from_world[self.frames]
        residuals = log(inverse(self.rig_from_world) @ rig_from_world)
        squared = np.vecdot(residuals, residuals) / tuning.GIVEN_CUTOFF_RAD**2
        summands = Summands(
            Unknowns.items(parameters.columns(Rotations)[self.frames]),
            hessians=identities(len(residuals)),
            gradients=residuals,
            weights=CAUCHY.weight(squared) / tuning.GIVEN_SIGMA_RAD**2,
        )
        gain = (tuning.GIVEN_CUTOFF_RAD / tuning.GIVEN_SIGMA_RAD) ** 2 / 2
        cost = gain * float(CAUCHY.cost(squared).sum())
        return Linearization(cost, residuals.size, summands, lambda _: self)
