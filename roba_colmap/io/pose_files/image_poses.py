"""Images' poses as a file stores them, and as COLMAP would have them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from ...linalg.rotations import exp
from .convention import Convention

OPENCV_FROM_OPENGL = np.diag([1.0, -1.0, -1.0])
_MAX_ROUNDING = 0.02  # Two digits keep a rotation this close. Anything further off is damaged.
_MAX_MAGNITUDE = 1e30  # As in models.

Key = Literal["name", "time", "order"]


@dataclass(frozen=True)
class ImagePoses:
    names: list[str]  # If the file has none, its times as written, or else places from 0.
    key: Key  # Which of those three the names are.
    quaternions: np.ndarray  # (images, 4) as stored; NaN for an image without a pose.
    vectors: np.ndarray  # (images, 3) as stored; NaN if unknown.
    usual: Convention  # The format's own.
    convention: Convention  # By which they are read.
    format: str = ""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_posed(self) -> np.ndarray:
        """(images,) bool."""
        return np.isfinite(self.quaternions[:, 0])

    @cached_property
    def _sensor_from_world(self) -> np.ndarray:
        """(images, 3, 3) with the file's own camera axes."""
        xyzw = self.quaternions[:, [*map(self.convention.quaternion_order.index, "xyzw")]]
        rotations = np.full((len(self), 3, 3), np.nan)
        if self.is_posed.any():
            rotations[self.is_posed] = Rotation.from_quat(xyzw[self.is_posed]).as_matrix()
        return rotations.mT if self.convention.is_inverse else rotations

    @cached_property
    def cam_from_world(self) -> np.ndarray:
        """(images, 3, 3) with COLMAP's camera axes."""
        axes = OPENCV_FROM_OPENGL if self.convention.is_opengl else np.eye(3)
        return exp(np.radians(self.convention.turn_deg)) @ axes @ self._sensor_from_world

    @cached_property
    def centres(self) -> np.ndarray:
        """(images, 3)"""
        if self.convention.holds_centre:
            return self.vectors
        return -np.einsum("nji,nj->ni", self._sensor_from_world, self.vectors)

    def select(self, images: np.ndarray) -> ImagePoses:
        """By their indices."""
        return replace(
            self,
            names=[self.names[i] for i in images.tolist()],
            quaternions=self.quaternions[images],
            vectors=self.vectors[images],
        )


def image_poses(
    rotations: np.ndarray,
    vectors: np.ndarray,
    convention: Convention,
    lines: Sequence[int],
    names: list[str] | None = None,
    key: Key = "name",
) -> ImagePoses:
    """From (images, 4) quaternions or (images, 3, 3) matrices, which stand on these `lines`.

    A rotation that is all zero or all NaN is how programs mark an image without a pose.
    """
    if not len(rotations):
        raise ValueError("it holds no poses")
    flat = rotations.reshape(len(rotations), -1)
    posed = flat.any(axis=1) & ~np.isnan(flat).all(axis=1)
    if not posed.any():
        raise ValueError(f"line {lines[0]}: no image has a pose, as all rotations are zero or NaN")

    def require(is_right: np.ndarray, fault: str) -> None:
        for row in np.flatnonzero(posed & ~is_right)[:1]:
            raise ValueError(f"line {lines[row]}: {fault}")

    require((np.abs(flat) < _MAX_MAGNITUDE).all(axis=1), "the rotation is infinite or partly NaN")
    require(
        (np.abs(vectors) < _MAX_MAGNITUDE).all(axis=1) | np.isnan(vectors).all(axis=1),
        "the position is infinite or partly NaN",
    )
    quaternions = np.full((len(flat), 4), np.nan)
    if rotations.ndim == 2:
        lengths = np.linalg.norm(flat, axis=1)
        require(np.abs(lengths - 1.0) < _MAX_ROUNDING, "the quaternion's length is not 1")
        quaternions[posed] = flat[posed]
    else:
        u, scales, vt = np.linalg.svd(np.where(posed[:, None, None], rotations, np.eye(3)))
        # A similarity's uniform scale is harmless, and some exporters leave it in.
        require(scales[:, 2] > (1 - 2 * _MAX_ROUNDING) * scales[:, 0], "the matrix is no rotation")
        require(np.linalg.det(u @ vt) > 0.0, "the matrix is a mirror image, not a rotation")
        quaternions[posed] = wxyz_of((u @ vt)[posed])
    if names is None:
        names, key = [str(place) for place in range(len(flat))], "order"
    vectors = np.where(posed[:, None], vectors, np.nan)
    return ImagePoses(names, key, quaternions, vectors, convention, convention)


def wxyz_of(matrices: np.ndarray) -> np.ndarray:
    return Rotation.from_matrix(matrices).as_quat(scalar_first=True)
