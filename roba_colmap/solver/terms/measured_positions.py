"""How far the cameras are from positions that were measured in metres, under Cauchy's loss."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .. import tuning
from ..kernels.losses import CAUCHY
from ..linalg.robust import SIGMA_PER_MEDIAN_LENGTH
from ..problem.parameters import Parameters
from ..problem.summands import Summands, Unknowns
from ..problem.term import Linearization
from ..structure.centres import Centres

# The median sizes of one and of three coordinates of Gaussian noise, in standard deviations.
_MEDIAN_OF_ONE = 0.6745
_MEDIAN_OF_THREE = 1.538
_NUM_SIMILARITY_PARAMETERS = 7


class Noise(NamedTuple):
    """What the residuals show. It starts out with the model's drift, and shrinks as that goes."""

    horizontal_m: float = tuning.FALLBACK_NOISE_M  # Of X, and of Y.
    vertical_m: float = tuning.FALLBACK_NOISE_M
    understatement: float = 1.0  # The factor on the stated standard deviations.


@dataclass(frozen=True)
class MeasuredPositions:
    xyz: np.ndarray  # (n, 3) metres, or NaN.
    covariances: np.ndarray  # (n, 3, 3) square metres; NaN where none is stated.
    loss_scale: float  # In standard deviations.

    @property
    def known(self) -> np.ndarray:
        """(n,) bool."""
        return np.isfinite(self.xyz[:, 0])

    @property
    def stated(self) -> np.ndarray:
        """(n,) bool: it has a covariance."""
        return np.isfinite(self.covariances[:, 0, 0])

    def select(self, rows: np.ndarray) -> MeasuredPositions:
        return replace(self, xyz=self.xyz[rows], covariances=self.covariances[rows])

    def noise(self, residuals_m: np.ndarray, fallback: Noise) -> Noise:
        """From (n, 3) residuals after a fit. With very few, it is at least the fallback."""
        count = len(residuals_m)
        spare = 3 * count - _NUM_SIMILARITY_PARAMETERS
        if spare <= 0:
            return fallback
        residuals_m = residuals_m * np.sqrt(3 * count / spare)  # The fit has hidden the rest.
        understatement = 1.0
        if (stated := self.stated).any():
            sizes = _sizes(residuals_m[stated], np.linalg.inv(self.covariances[stated]))
            understatement = np.median(sizes) / _MEDIAN_OF_THREE / tuning.STATED_NOISE_MARGIN
        own = residuals_m if np.sum(~stated) < tuning.MIN_PRIORS_FOR_AXES else residuals_m[~stated]
        least = (
            fallback if count < tuning.MIN_PRIORS_FOR_NOISE else Noise(*[tuning.MIN_NOISE_M] * 2)
        )
        return Noise(
            *np.maximum([*_horizontal_and_vertical_m(own), understatement], least).tolist()
        )

    def covariances_under(self, noise: Noise) -> np.ndarray:
        """(n, 3, 3) for all."""
        estimated = np.diag(np.square([noise.horizontal_m, noise.horizontal_m, noise.vertical_m]))
        stated = noise.understatement**2 * self.covariances
        return np.where(self.stated[:, None, None], stated, estimated)

    def sigmas_off(self, residuals_m: np.ndarray, noise: Noise) -> np.ndarray:
        """(n,) the sizes of (n, 3) residuals, in standard deviations."""
        return _sizes(residuals_m, np.linalg.inv(self.covariances_under(noise)))

    def weights(self, residuals_m: np.ndarray, noise: Noise) -> np.ndarray:
        """(n,) under the loss."""
        return CAUCHY.weight((self.sigmas_off(residuals_m, noise) / self.loss_scale) ** 2)

    def drift_share(self, centres: np.ndarray, noise: Noise) -> float:
        """How much of the residuals of these (n, 3) centres each shares with the nearest one.

        That is a correlation, which is near zero for noise, and near one for drift.
        """
        residuals_m = centres - self.xyz
        roots = np.linalg.cholesky(self.covariances_under(noise))
        whitened = np.linalg.solve(roots, residuals_m[..., None])[..., 0]
        whitened *= self.weights(residuals_m, noise)[:, None]
        first, second = KDTree(centres).query(centres, 2)[1].T
        nearest = np.where(first == np.arange(len(centres)), second, first)
        return float(np.sum(whitened * whitened[nearest]) / (np.sum(whitened**2) + 1e-300))


def _sizes(residuals: np.ndarray, information: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ni,nij,nj->n", residuals, information, residuals))


def _horizontal_and_vertical_m(residuals_m: np.ndarray) -> tuple[float, float]:
    if len(residuals_m) < tuning.MIN_PRIORS_FOR_AXES:
        both = np.median(np.linalg.norm(residuals_m, axis=1)) / _MEDIAN_OF_THREE
        return both, both
    horizontal = SIGMA_PER_MEDIAN_LENGTH * np.median(np.linalg.norm(residuals_m[:, :2], axis=1))
    vertical = np.median(np.abs(residuals_m[:, 2])) / _MEDIAN_OF_ONE
    return horizontal, max(vertical, tuning.MIN_VERTICAL_NOISE_SHARE * horizontal)


@dataclass(frozen=True)
class MeasuredPositionTerm:
    positions: MeasuredPositions  # All are known.
    frames: np.ndarray  # (n,) the frame of each one's image.
    offsets: np.ndarray  # (n, 3) from the rig's origin to that camera, in the world.
    fallback: Noise
    gain: float = 1.0  # On their weight against the images.

    def linearize(self, parameters: Parameters) -> Linearization:
        positions = self.positions
        residuals_m = parameters[Centres].values[self.frames] + self.offsets - positions.xyz
        noise = positions.noise(residuals_m, self.fallback)
        information = np.linalg.inv(positions.covariances_under(noise))
        summands = Summands(
            Unknowns.items(parameters.columns(Centres)[self.frames]),
            hessians=information,
            gradients=np.einsum("nij,nj->ni", information, residuals_m),
            weights=self.gain * positions.weights(residuals_m, noise),
        )
        squared = (_sizes(residuals_m, information) / positions.loss_scale) ** 2
        cost = float(np.sum(CAUCHY.cost(squared) - np.linalg.slogdet(information)[1] / 2))
        return Linearization(
            self.gain * cost, round(self.gain * residuals_m.size), summands, lambda _: self
        )
