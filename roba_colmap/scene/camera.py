"""What the pipeline asks of a camera. `io/camera.py` answers it with COLMAP's camera models."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .lenses import Lens


class Projection(NamedTuple):
    """A camera as a case of the one model that our bundle adjustment has."""

    kind: int  # Such as `PERSPECTIVE`, from `kernels/adjustment.py`.
    intrinsics: np.ndarray  # (10,) fx, fy, cx, cy, k1 to k4, p1, p2.
    exists: np.ndarray  # (10,) bool: the camera has this parameter.


class Camera(Protocol):
    """It never changes. `str` gives what messages call it."""

    @property
    def model_name(self) -> str: ...

    @property
    def params(self) -> np.ndarray: ...

    @property
    def size_px(self) -> np.ndarray:
        """(2,) width and height."""

    @property
    def focal_lengths_px(self) -> np.ndarray:
        """One or two, or none for a spherical camera."""

    @property
    def principal_point_px(self) -> np.ndarray:
        """(2,), or empty for a spherical camera."""

    @property
    def lens(self) -> Lens:
        """The solver's stand-in for it."""

    @property
    def is_radial(self) -> bool:
        """Whether its lens describes it exactly."""

    @property
    def projection(self) -> Projection | None:
        """None if its model is no such case."""

    def with_intrinsics(self, intrinsics: np.ndarray) -> Camera:
        """With those of a `Projection`. Raise `ValueError` if no file could hold them."""

    def unproject(self, keypoints: np.ndarray) -> np.ndarray:
        """(n, 3) unit bearings, NaN where it has none."""

    def project(self, in_camera: np.ndarray) -> np.ndarray:
        """(n, 2) pixels, NaN where it has none."""

    def errors_px(self, in_camera: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
        """(n,) reprojection errors, NaN behind it."""

    def with_lens(self, lens: Lens, shift_px: np.ndarray) -> Camera:
        """With a wider model if the lens needs one, and with its principal point shifted."""

    def fitted_to_rays(
        self, pixels: np.ndarray, bearings: np.ndarray, free: np.ndarray, tolerance_px: float
    ) -> Camera:
        """Fit the parameters in an (8,) mask. Beyond the tolerance, a wider model is tried too."""
