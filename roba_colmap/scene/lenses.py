"""The solver's stand-ins for the cameras, and what may change about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

# A camera's calibration has eight parameters. These masks select them.
_KINDS = np.array([0, 1, 1, 2, 2, 3, 3, 3])
FOCAL_LENGTH = _KINDS == 0  # Its logarithm.
DISTORTION = _KINDS == 1  # k1 and k2.
PRINCIPAL_POINT = _KINDS == 2  # In focal lengths.
MOUNT = _KINDS == 3  # A turn of the camera on its rig, in radians about its own axes.
LENS = FOCAL_LENGTH | DISTORTION

# Real lenses have barrel distortion of any size, but hardly more pincushion than this. It is
# measured at the second share of the way to the corners, beyond which few keypoints lie.
MAX_PINCUSHION = 0.03
_OUTER_SHARE = 0.8
# The standard deviation of the pincushion beyond the usual. On weak captures, a long focal length
# with much of it fits about as well as the true lens, and systematic errors would decide.
_PINCUSHION_SIGMA = 0.003


class Lens(NamedTuple):
    """One camera's entries of `Lenses`."""

    params: np.ndarray
    perspective: bool
    exists: np.ndarray
    guessed: bool = False
    measured: bool = False
    radius_px: float = 0.0


@dataclass(frozen=True)
class Lenses:
    """Radial models of the cameras: a ray lands f q (1 + k1 q² + k2 q⁴) pixels off centre.

    Bearings come from the full camera models. These only turn angles into pixels, and say how the
    bearings change with the calibration.
    """

    params: np.ndarray  # (cameras, 3) float64: f in pixels, k1, k2.
    perspective: np.ndarray  # (cameras,) bool: q is tan θ, else θ.
    shift_px: np.ndarray  # (cameras, 2) of the principal point, from the input's.
    radius_px: np.ndarray  # (cameras,) from the middle of the image to its corners.
    source: np.ndarray  # (cameras,) the input's camera. Several share one after it was split.
    guessed: np.ndarray  # (cameras,) bool: the focal length may be far off.
    measured: np.ndarray  # (cameras,) bool: someone has calibrated it, so it is probably right.
    exists: np.ndarray  # (cameras, 8) bool: the camera has this parameter.
    refinable: np.ndarray  # (cameras, 8) bool: it may change, if the matches call for that.
    forced: np.ndarray  # (cameras, 8) bool: it is refined even if they do not.
    replaceable: np.ndarray  # (cameras,) bool: it may get a wider model.
    splittable: np.ndarray  # (cameras,) bool: each of its images may get a camera of its own.

    @staticmethod
    def fixed(params: np.ndarray, perspective: np.ndarray) -> Lenses:
        """Cameras that have nothing to refine."""
        count = len(params)
        no_camera = np.zeros(count, bool)
        no_parameter = np.zeros((count, len(_KINDS)), bool)
        return Lenses(
            params=params,
            perspective=perspective,
            shift_px=np.zeros((count, 2)),
            radius_px=np.zeros(count),
            source=np.arange(count),
            guessed=no_camera,
            measured=no_camera,
            exists=no_parameter,
            refinable=no_parameter,
            forced=no_parameter,
            replaceable=no_camera,
            splittable=no_camera,
        )

    @staticmethod
    def of(lenses: Sequence[Lens]) -> Lenses:
        """All fixed."""
        arrays = dict(zip(Lens._fields, map(np.array, zip(*lenses, strict=True)), strict=True))
        return replace(Lenses.fixed(arrays["params"], arrays["perspective"]), **arrays)

    def __len__(self) -> int:
        return len(self.params)

    @property
    def pincushion_per_unit(self) -> np.ndarray:
        """(cameras, 2) of k1 and of k2."""
        q2 = self.perspective * (_OUTER_SHARE * self.radius_px / self.params[:, 0]) ** 2
        return np.column_stack([q2, q2**2])

    @property
    def pincushion(self) -> np.ndarray:
        """(cameras, 2) the shares by which k1 and k2 stretch the outer part of the image."""
        return self.params[:, 1:] * self.pincushion_per_unit

    def excess_pincushion(self, before: Lenses) -> tuple[np.ndarray, np.ndarray]:
        """(cameras,) beyond the usual and beyond what they had before, in standard deviations.

        Also its (cameras, 3) derivatives by the log focal length, k1 and k2.
        """
        limit = np.maximum(before.pincushion.sum(axis=1), MAX_PINCUSHION)
        terms = self.pincushion
        excess = np.maximum(terms.sum(axis=1) - limit, 0.0)
        jacobians = np.column_stack([terms @ [-2.0, -4.0], self.pincushion_per_unit])
        return excess / _PINCUSHION_SIGMA, jacobians * (excess > 0)[:, None] / _PINCUSHION_SIGMA

    def take(self, cameras: np.ndarray) -> Lenses:
        """Those at these indices."""
        return Lenses(*(getattr(self, field.name)[cameras] for field in fields(self)))

    def held(self) -> Lenses:
        """With nothing to refine."""
        fixed = Lenses.fixed(self.params, self.perspective)
        return replace(fixed, shift_px=self.shift_px, source=self.source)
