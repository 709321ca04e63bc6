"""Positions that were measured in metres, as by GPS, and their noise."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..kernels.losses import CAUCHY
from ..linalg.robust import SIGMA_PER_MEDIAN_LENGTH

# This is the noise where too few priors can show it, as in COLMAP. No receiver beats the second.
FALLBACK_NOISE_M = 1.0
MIN_NOISE_M = 0.001
# A similarity fits fewer priors too well to show their noise, or to show it axis by axis.
MIN_PRIORS_FOR_NOISE = 5
MIN_PRIORS_FOR_AXES = 10
# Heights that seem better than this share of the horizontal noise are probably a constant.
_MIN_VERTICAL_NOISE_SHARE = 1 / 3
# Stated deviations are raised until the residuals are at most this many times as large.
STATED_NOISE_MARGIN = 2.0

# The median sizes of one and of three coordinates of Gaussian noise, in standard deviations.
_MEDIAN_OF_ONE = 0.6745
_MEDIAN_OF_THREE = 1.538
_NUM_SIMILARITY_PARAMETERS = 7


class Noise(NamedTuple):
    """What the residuals show. It starts out with the model's drift, and shrinks as that goes."""

    horizontal_m: float = FALLBACK_NOISE_M  # Of X, and of Y.
    vertical_m: float = FALLBACK_NOISE_M
    understatement: float = 1.0  # The factor on the stated standard deviations.


@dataclass(frozen=True)
class MeasuredPositions:
    xyz: np.ndarray  # (n, 3) metres, or NaN.
    covariances: np.ndarray  # (n, 3, 3) square metres; NaN where none is stated.
    has_height: np.ndarray  # (n,) bool. Without one, Z is a typical value.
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
        return MeasuredPositions(
            self.xyz[rows], self.covariances[rows], self.has_height[rows], self.loss_scale
        )

    def noise(self, residuals_m: np.ndarray, fallback: Noise) -> Noise:
        """From (n, 3) residuals after a fit. With very few, it is at least the fallback."""
        count = len(residuals_m)
        spare = 3 * count - _NUM_SIMILARITY_PARAMETERS
        if spare <= 0:
            return fallback
        residuals_m = residuals_m * np.sqrt(3 * count / spare)  # The fit has hidden the rest.
        residuals_m[~self.has_height, 2] = 0.0
        understatement = 1.0
        if (stated := self.stated).any():
            sizes = _sizes(residuals_m[stated], np.linalg.inv(self.covariances[stated]))
            understatement = np.median(sizes) / _MEDIAN_OF_THREE / STATED_NOISE_MARGIN
        own = ~stated | (np.sum(~stated) < MIN_PRIORS_FOR_AXES)
        found = _horizontal_and_vertical_m(residuals_m[own], self.has_height[own])
        least = fallback if count < MIN_PRIORS_FOR_NOISE else Noise(*[MIN_NOISE_M] * 2)
        return Noise(*np.maximum([*found, understatement], least).tolist())

    def covariances_under(self, noise: Noise) -> np.ndarray:
        """(n, 3, 3) for all."""
        estimated = np.diag(np.square([noise.horizontal_m, noise.horizontal_m, noise.vertical_m]))
        stated = noise.understatement**2 * self.covariances
        covariances = np.where(self.stated[:, None, None], stated, estimated)
        if not self.has_height.all():  # A capture is rarely higher than it is wide.
            covariances[~self.has_height, 2, 2] += np.nanvar(self.xyz[:, :2], axis=0).sum()
        return covariances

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


def _horizontal_and_vertical_m(
    residuals_m: np.ndarray, has_height: np.ndarray
) -> tuple[float, float]:
    if len(residuals_m) < MIN_PRIORS_FOR_AXES:
        both = np.median(np.linalg.norm(residuals_m, axis=1)) / _MEDIAN_OF_THREE
        return both, both
    horizontal = SIGMA_PER_MEDIAN_LENGTH * np.median(np.linalg.norm(residuals_m[:, :2], axis=1))
    heights_m = residuals_m[has_height, 2]
    vertical = np.median(np.abs(heights_m)) / _MEDIAN_OF_ONE if len(heights_m) else horizontal
    return horizontal, max(vertical, _MIN_VERTICAL_NOISE_SHARE * horizontal)


@dataclass(frozen=True)
class Priors:
    """Those of all images, as a database has them."""

    positions: MeasuredPositions  # In the world frame of the result.
    source: Path
    origin_wgs84: np.ndarray | None = None  # (3,) of east, north and up. None if Cartesian.
    # (images, 3) the positions if latitude and longitude were each other's; None if they cannot be.
    swapped_xyz: np.ndarray | None = None
    # These two are (images,), once the drift is known: the factor on the prior's weight against the
    # images, and whether bundle adjustment must not turn the image.
    gains: np.ndarray | None = None
    holds_rotation: np.ndarray | None = None

    @property
    def z_is_up(self) -> bool:
        return self.origin_wgs84 is not None

    @property
    def comparable_xyz(self) -> np.ndarray:
        """(images, 3) without GPS heights, whose zero differs between flights and devices."""
        return self.positions.xyz * [1.0, 1.0, not self.z_is_up]
