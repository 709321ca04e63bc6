"""The angles by which the rotations miss measured relative ones: rotation averaging's cost."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...kernels.losses import Loss
from ...linalg.rotations import compose, conjugate, identities, to_rotvecs
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ..blocks import Rotations


@dataclass(frozen=True)
class RelativeRotationTerm:
    frames: np.ndarray  # (measurements, 2)
    rig1_from_rig2: np.ndarray  # (measurements, 4) xyzw quaternions.
    weights: np.ndarray  # (measurements,)
    loss: Loss
    scale_rad: float

    def linearize(self, parameters: Parameters) -> Linearization:
        rig_from_world = Rotation.from_matrix(parameters[Rotations].rig_from_world).as_quat()
        first, second = rig_from_world[self.frames.T]
        residuals = -to_rotvecs(compose(compose(conjugate(first), self.rig1_from_rig2), second))
        squared = np.vecdot(residuals, residuals) / self.scale_rad**2
        hessian_blocks = HessianBlocks(
            Unknowns.differences(parameters.columns(Rotations), self.frames),
            hessians=identities(len(residuals)),
            gradients=np.ascontiguousarray(residuals),  # Another layout would compile anew.
            weights=self.weights * self.loss.weight(squared) / self.scale_rad**2,
        )
        cost = float(self.weights @ self.loss.cost(squared)) / 2
        return Linearization(cost, residuals.size, hessian_blocks, lambda _: self)
