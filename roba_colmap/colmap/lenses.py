"""From COLMAP's cameras to the solver's radial lenses, and back again."""

from copy import copy
from dataclasses import replace

import numpy as np
import pycolmap
import scipy  # It loads optimize on first use, which spares most runs that time.

from ..solver.graph.lenses import DISTORTION, FOCAL_LENGTH, PRINCIPAL_POINT, Lenses

# Perspective models whose first extra parameters are k1 and k2, like those of every fisheye model.
POLYNOMIAL_MODELS = (
    *("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV"),
)
_UNSEEN_PX = 1e4  # The error of a ray that a trial camera cannot project.


def is_radial(camera: pycolmap.Camera) -> bool:
    """Whether a focal length and two radial terms describe the camera exactly."""
    polynomial = camera.model_name in POLYNOMIAL_MODELS or camera.is_perspective_fisheye()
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


def lenses_of(cameras: list[pycolmap.Camera], free: bool) -> Lenses:
    """A camera that is not radial gets a lens without distortion, which stands for its changes."""
    params = np.zeros((len(cameras), 3))
    exists = np.zeros((len(cameras), len(FOCAL_LENGTH)), bool)
    for index, camera in enumerate(cameras):
        if camera.is_spherical():
            params[index, 0] = camera.params[0] / (2 * np.pi)
            continue
        params[index, 0] = camera.mean_focal_length()
        radial = camera.params[camera.extra_params_idxs()[:2]]
        exists[index] = FOCAL_LENGTH | PRINCIPAL_POINT
        exists[index, 1 : 1 + len(radial)] = True
        if is_radial(camera):
            params[index, 1 : 1 + len(radial)] = radial
        else:
            exists[index] |= DISTORTION
    perspective = np.array([camera.model_name in POLYNOMIAL_MODELS for camera in cameras])
    return replace(
        Lenses.fixed(params, perspective),
        guessed=np.array([not camera.has_prior_focal_length for camera in cameras]),
        measured=np.array([*map(is_measured, cameras)]),
        exists=exists,
        refinable=exists & free,
    )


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


def with_wider_model(camera: pycolmap.Camera, perspective: bool) -> pycolmap.Camera:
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


def fitted_to_rays(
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
