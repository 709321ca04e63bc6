"""COLMAP's camera models, behind the interface of `scene/camera.py`."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pycolmap
import scipy  # It loads optimize on first use, which spares most runs that time.

from ..kernels.adjustment import FISHEYE, PERSPECTIVE, SPHERICAL
from ..scene.camera import Camera, Projection
from ..scene.lenses import DISTORTION, FOCAL_LENGTH, PRINCIPAL_POINT, Lens
from .records import check_camera

# Perspective models whose first extra parameters are k1 and k2, like those of every fisheye model.
_POLYNOMIAL_MODELS = (
    *("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV"),
)
# The models that are a `Projection`: their kind, and where each parameter is among its intrinsics.
_PROJECTIONS = {
    "SIMPLE_PINHOLE": (PERSPECTIVE, [0, 2, 3]),
    "PINHOLE": (PERSPECTIVE, [0, 1, 2, 3]),
    "SIMPLE_RADIAL": (PERSPECTIVE, [0, 2, 3, 4]),
    "RADIAL": (PERSPECTIVE, [0, 2, 3, 4, 5]),
    "OPENCV": (PERSPECTIVE, [0, 1, 2, 3, 4, 5, 8, 9]),
    "SIMPLE_FISHEYE": (FISHEYE, [0, 2, 3]),
    "FISHEYE": (FISHEYE, [0, 1, 2, 3]),
    "SIMPLE_RADIAL_FISHEYE": (FISHEYE, [0, 2, 3, 4]),
    "RADIAL_FISHEYE": (FISHEYE, [0, 2, 3, 4, 5]),
    "OPENCV_FISHEYE": (FISHEYE, [0, 1, 2, 3, 4, 5, 6, 7]),
}
_UNSEEN_PX = 1e4  # The error of a ray that a trial camera cannot project.
_MAX_ROUND_TRIP_PX = 0.1


@dataclass(frozen=True)
class ColmapCamera:
    colmap: pycolmap.Camera
    is_estimate: bool = False  # A mapper has refined it from a guess, so nobody measured it.

    def __str__(self) -> str:
        return f"camera {self.colmap.camera_id}"

    @property
    def model_name(self) -> str:
        return self.colmap.model_name

    @property
    def params(self) -> np.ndarray:
        return self.colmap.params.copy()

    @property
    def size_px(self) -> np.ndarray:
        return np.array([self.colmap.width, self.colmap.height])

    @property
    def focal_lengths_px(self) -> np.ndarray:
        return self.params[self.colmap.focal_length_idxs()]

    @property
    def principal_point_px(self) -> np.ndarray:
        return self.params[self.colmap.principal_point_idxs()]

    @property
    def is_radial(self) -> bool:
        return is_radial(self.colmap)

    @cached_property
    def lens(self) -> Lens:
        """A camera that is not radial gets one without distortion, which stands for its changes."""
        camera = self.colmap
        guessed = not camera.has_prior_focal_length
        if camera.is_spherical():
            params = np.array([camera.params[0] / (2 * np.pi), 0.0, 0.0])
            return Lens(params, False, np.zeros_like(FOCAL_LENGTH), guessed)
        params = np.array([camera.mean_focal_length(), 0.0, 0.0])
        radial = camera.params[camera.extra_params_idxs()[:2]]
        exists = FOCAL_LENGTH | PRINCIPAL_POINT
        exists[1 : 1 + len(radial)] = True
        if self.is_radial:
            params[1 : 1 + len(radial)] = radial
        else:
            exists |= DISTORTION
        perspective = camera.model_name in _POLYNOMIAL_MODELS
        measured = is_measured(camera) and not self.is_estimate
        radius_px = float(np.hypot(camera.width, camera.height)) / 2
        return Lens(params, perspective, exists, guessed, measured, radius_px)

    @cached_property
    def projection(self) -> Projection | None:
        intrinsics, exists = np.zeros(10), np.zeros(10, bool)
        if self.model_name == "EQUIRECTANGULAR":
            intrinsics[:4] = *(self.params / (2 * np.pi, np.pi)), *(self.params / 2)
            return Projection(SPHERICAL, intrinsics, exists)
        if self.model_name not in _PROJECTIONS:
            return None
        kind, places = _PROJECTIONS[self.model_name]
        intrinsics[1] = self.params[0]
        intrinsics[places], exists[places] = self.params, True
        return Projection(kind, intrinsics, exists)

    def with_intrinsics(self, intrinsics: np.ndarray) -> ColmapCamera:
        camera = _with_params(self.colmap, intrinsics[_PROJECTIONS[self.model_name][1]])
        check_camera(camera)
        return ColmapCamera(camera)

    def unproject(self, keypoints: np.ndarray) -> np.ndarray:
        return unproject(self.colmap, keypoints)

    def project(self, in_camera: np.ndarray) -> np.ndarray:
        return self.colmap.img_from_cam(in_camera)

    @np.errstate(all="ignore")
    def errors_px(self, in_camera: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
        camera = self.colmap
        if not camera.is_spherical():
            return np.hypot(*(camera.img_from_cam(in_camera) - keypoints).T)
        rays = camera.cam_ray_from_img(np.asarray(keypoints, np.float64))
        sines = np.linalg.norm(np.cross(rays, in_camera), axis=1)
        return np.arctan2(sines, np.sum(rays * in_camera, axis=1)) * camera.width / (2 * np.pi)

    def with_lens(self, lens: Lens, shift_px: np.ndarray) -> ColmapCamera:
        camera = self.colmap
        has_more_terms = lens.exists[DISTORTION].sum() > len(camera.extra_params_idxs())
        if lens.perspective != self.lens.perspective or (self.is_radial and has_more_terms):
            camera = _with_wider_model(camera, lens.perspective)
        return ColmapCamera(with_lens(camera, lens.params, shift_px))

    def fitted_to_rays(
        self, pixels: np.ndarray, bearings: np.ndarray, free: np.ndarray, tolerance_px: float
    ) -> ColmapCamera:
        camera, error_px = _fitted_to_rays(self.colmap, pixels, bearings, free)
        if error_px > tolerance_px:
            wider = _with_wider_model(camera, self.lens.perspective)
            wider, wider_px = _fitted_to_rays(wider, pixels, bearings, free)
            camera = wider if wider_px < error_px / 2 else camera
        return ColmapCamera(camera)


def camera_id_of(camera: Camera) -> int:
    """That of the input's camera that it comes from."""
    assert isinstance(camera, ColmapCamera)
    return camera.colmap.camera_id


def colmap_camera(camera: Camera, camera_id: int) -> pycolmap.Camera:
    """A copy, under this id."""
    assert isinstance(camera, ColmapCamera)
    copied = copy(camera.colmap)
    copied.camera_id = camera_id
    return copied


def is_radial(camera: pycolmap.Camera) -> bool:
    """Whether a focal length and two radial terms describe the camera exactly."""
    polynomial = camera.model_name in _POLYNOMIAL_MODELS or camera.is_perspective_fisheye()
    return polynomial and not camera.params[camera.extra_params_idxs()[2:]].any()


def is_measured(camera: pycolmap.Camera) -> bool:
    """COLMAP's own guesses, from EXIF too, differ from its default only in one focal length."""
    if camera.is_spherical():
        return False
    focal_px = camera.params[0]
    guess = pycolmap.Camera.create_from_model_id(
        0, camera.model, focal_px, camera.width, camera.height
    )
    return guess.params.tolist() != camera.params.tolist()


def unproject(camera: pycolmap.Camera, keypoints: np.ndarray) -> np.ndarray:
    """(n, 3) unit bearings, NaN where the camera model has none."""
    if not len(keypoints):
        return np.empty((0, 3))
    pixels = np.asarray(keypoints, np.float64)
    bearings = camera.cam_ray_from_img(pixels)
    # Beyond 90° most wide-angle models return a finite but wrong ray, which a round trip exposes.
    if camera.model_name not in _POLYNOMIAL_MODELS and not camera.is_spherical():
        gaps = np.abs(camera.img_from_cam(bearings) - pixels)
        bearings[~(np.maximum(gaps[:, 0], gaps[:, 1]) <= _MAX_ROUND_TRIP_PX)] = np.nan
    if not np.abs(pixels).max() < 1e9:  # Such a ray may be NaN in part, or of length zero.
        bearings[~(np.abs(pixels).max(axis=1) < 1e9)] = np.nan
    return bearings


def with_lens(
    camera: pycolmap.Camera, lens_params: np.ndarray, shift_px: np.ndarray | float = 0.0
) -> pycolmap.Camera:
    """With this focal length and its own aspect ratio, and if it is radial with this k1 and k2."""
    params = camera.params.copy()
    aspect = params[camera.focal_length_idxs()] / camera.mean_focal_length()
    if lens_params[0] != camera.mean_focal_length():
        params[camera.focal_length_idxs()] = aspect * lens_params[0]
    params[camera.principal_point_idxs()] += aspect * shift_px
    if is_radial(camera):
        radial = camera.extra_params_idxs()[:2]
        params[radial] = lens_params[1 : 1 + len(radial)]
    return _with_params(camera, params)


def _with_wider_model(camera: pycolmap.Camera, perspective: bool) -> pycolmap.Camera:
    """As a model with two radial terms, which are zero. The name is one that most tools know."""
    model = "OPENCV_FISHEYE"
    if perspective:
        model = "RADIAL" if len(camera.focal_length_idxs()) == 1 else "OPENCV"
    wider = pycolmap.Camera.create_from_model_name(
        camera.camera_id, model, camera.mean_focal_length(), camera.width, camera.height
    )
    wider.has_prior_focal_length = camera.has_prior_focal_length
    params = wider.params.copy()
    params[wider.focal_length_idxs()] = camera.params[camera.focal_length_idxs()]
    params[wider.principal_point_idxs()] = camera.params[camera.principal_point_idxs()]
    return _with_params(wider, params)


def _fitted_to_rays(
    camera: pycolmap.Camera, pixels: np.ndarray, bearings: np.ndarray, free: np.ndarray
) -> tuple[pycolmap.Camera, float]:
    """The camera that best projects these rays to these pixels, and its RMS error.

    The (8,) mask says whether the focal length may change, and whether two extra parameters may.
    """
    focal = camera.focal_length_idxs()
    extra = camera.extra_params_idxs()[: 2 * int(free[DISTORTION].any())]
    moves_focal = float(free[FOCAL_LENGTH].any())

    def changed(x: np.ndarray) -> pycolmap.Camera:
        params = camera.params.copy()
        params[focal] *= np.exp(moves_focal * x[0])
        params[extra] += x[1:]
        return _with_params(camera, params)

    def errors_px(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(changed(x).img_from_cam(bearings) - pixels, nan=_UNSEEN_PX).ravel()

    fit = scipy.optimize.least_squares(errors_px, np.zeros(1 + len(extra)), loss="soft_l1")
    return changed(fit.x), float(np.sqrt(np.mean(fit.fun**2)))


def _with_params(camera: pycolmap.Camera, params: np.ndarray) -> pycolmap.Camera:
    changed = copy(camera)
    changed.params = params
    return changed
