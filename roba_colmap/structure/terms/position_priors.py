"""How far bundle adjustment's cameras are from their position priors, under Cauchy's loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...io.bundle_adjustment import WeightedPriors
from ...kernels.losses import CAUCHY
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.parameters import Parameters
from ...optim.term import Linearization
from ...scene.rigs import Rigs
from ..blocks import FramePoses, MountPoses


@dataclass(frozen=True)
class PositionPriorTerm:
    priors: WeightedPriors
    rigs: Rigs  # Only says which frame and mount each image has.

    def linearize(self, parameters: Parameters) -> Linearization:
        priors = self.priors
        frame = self.rigs.frame_of_image[priors.images]
        mount = self.rigs.mount_of_image[priors.images]
        frames = parameters[FramePoses]
        world_from_rig = frames.rotations[frame].mT
        arms = np.einsum("nij,nj->ni", world_from_rig, parameters[MountPoses].origins[mount])
        residuals_m = frames.origins[frame] + arms - priors.xyz
        by_origin = np.broadcast_to(frames.unit * np.eye(3), world_from_rig.shape)
        by_turn = np.cross(np.eye(3), arms[:, None])
        jacobians = np.concatenate([by_origin, by_turn, frames.unit * world_from_rig], axis=2)

        information = np.linalg.inv(priors.covariances)
        pulls = np.einsum("nij,nj->ni", information, residuals_m)
        squared = np.vecdot(pulls, residuals_m) / priors.loss_scale**2
        columns = parameters.columns(FramePoses)[frame], parameters.columns(MountPoses)[mount, :3]
        hessian_blocks = HessianBlocks(
            Unknowns.items(np.hstack(columns)),
            hessians=jacobians.mT @ information @ jacobians,
            gradients=np.einsum("nij,ni->nj", jacobians, pulls),
            weights=CAUCHY.weight(squared),
        )
        cost = priors.loss_scale**2 * float(np.sum(CAUCHY.cost(squared))) / 2
        return Linearization(cost, residuals_m.size, hessian_blocks, lambda _: self)
