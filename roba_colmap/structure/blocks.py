"""The parameter blocks of a whole model: its centres alone, or its poses and intrinsics."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.graphs import group_means
from ..linalg.rotations import exp
from ..optim.parameters import Block, Vectors


@dataclass(frozen=True)
class Centres(Vectors):
    """Reprojection errors leave each part's place and scale open, so steps keep both."""

    part: np.ndarray  # (frames,) labels of the parts that common points join.
    has_rig_scale: np.ndarray  # (frames,) bool: offsets within rigs set the scale there.
    is_anchored: np.ndarray | bool = False  # (frames,): something else fixes its part's place too.

    def constrained(self, step: np.ndarray) -> np.ndarray:
        def mean(values: np.ndarray) -> np.ndarray:
            return group_means(self.part, values, np.ones(len(values)))

        centred = step - mean(step)
        spread = self.values - mean(self.values)
        growth = mean(np.vecdot(centred, spread)) / (mean(np.vecdot(spread, spread)) + 1e-300)
        allowed = np.where(self.has_rig_scale, np.clip(growth, -0.5, 1.0), 0.0)
        centred -= (growth - allowed)[:, None] * spread
        return self.free * np.where(np.reshape(self.is_anchored, (-1, 1)), step, centred)


@dataclass(frozen=True)
class _Poses(Block):
    """A step moves an origin by three entries, and turns `rotation ← rotation Exp(δ)` by three."""

    origins: np.ndarray  # (items, 3)
    rotations: np.ndarray  # (items, 3, 3)
    # Of a move. At about the points' distance, a move and a turn need the same damping.
    unit: float
    owner: np.ndarray  # (items,) see `Block.frames`.
    free: np.ndarray

    def plus(self, step: np.ndarray) -> _Poses:
        origins = self.origins + self.unit * step[:, :3]
        return replace(self, origins=origins, rotations=self.rotations @ exp(step[:, 3:]))

    def frames(self) -> np.ndarray:
        return self.owner


class FramePoses(_Poses):
    """The rigs' origins in the world, and `rig_from_world`."""


class MountPoses(_Poses):
    """The cameras' offsets in their rigs, and `cam_from_rig`."""


@dataclass(frozen=True)
class Intrinsics(Block):
    """Each camera's `Projection`.

    A step has the logarithms of the focal length and of the aspect ratio, the principal point in
    focal lengths, and the distortion.
    """

    kinds: np.ndarray  # (cameras,)
    values: np.ndarray  # (cameras, 10)
    owner: np.ndarray  # (cameras,) see `Block.frames`.
    free: np.ndarray

    def plus(self, step: np.ndarray) -> Intrinsics:
        focal_px = self.values[:, :2]
        values = self.values + step
        values[:, :2] = focal_px * np.exp(np.cumsum(step[:, :2], axis=1))
        values[:, 2:4] = self.values[:, 2:4] + focal_px * step[:, 2:4]
        return replace(self, values=values)

    def frames(self) -> np.ndarray:
        return self.owner
