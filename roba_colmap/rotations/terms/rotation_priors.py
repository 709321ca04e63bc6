"""How far the frames have turned from given rotations, under Cauchy's loss."""

from dataclasses import dataclass

import numpy as np

from ...kernels.losses import CAUCHY
from ...linalg.rotations import identities, inverse, log
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ..blocks import Rotations

# Its rotations then are priors of this standard deviation, whose loss has the second scale.
_GIVEN_SIGMA_RAD = np.radians(0.3)
_GIVEN_CUTOFF_RAD = np.radians(3.0)


@dataclass(frozen=True)
class RotationPriorTerm:
    """It holds what the matches hardly determine, and is too weak to matter elsewhere."""

    frames: np.ndarray  # Indices.
    rig_from_world: np.ndarray  # (those frames, 3, 3)

    def linearize(self, parameters: Parameters) -> Linearization:
        rig_from_world = parameters[Rotations].rig_from_world[self.frames]
        residuals = log(inverse(self.rig_from_world) @ rig_from_world)
        squared = np.vecdot(residuals, residuals) / _GIVEN_CUTOFF_RAD**2
        hessian_blocks = HessianBlocks(
            Unknowns.items(parameters.columns(Rotations)[self.frames]),
            hessians=identities(len(residuals)),
            gradients=residuals,
            weights=CAUCHY.weight(squared) / _GIVEN_SIGMA_RAD**2,
        )
        gain = (_GIVEN_CUTOFF_RAD / _GIVEN_SIGMA_RAD) ** 2 / 2
        cost = gain * float(CAUCHY.cost(squared).sum())
        return Linearization(cost, residuals.size, hessian_blocks, lambda _: self)
