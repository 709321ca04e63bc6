"""The parameter block of the frames' centres."""

from dataclasses import dataclass

import numpy as np

from ..linalg.graphs import group_means
from ..optim.parameters import Vectors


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
