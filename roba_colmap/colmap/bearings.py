"""From keypoints and COLMAP's cameras to the solver's view graph, and the lenses back again."""

from copy import copy

import numpy as np
import pycolmap

from ..io.matches import Matches
from ..io.model import Model
from ..solver.graph.view_graph import Lenses, ViewGraph
from ..support.progress import steps

_PINHOLE_MODELS = ("SIMPLE_PINHOLE", "PINHOLE")
# Perspective models whose first extra parameters are k1 and k2, like those of every fisheye model.
_POLYNOMIAL_MODELS = (*_PINHOLE_MODELS, "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV")
_MAX_ROUND_TRIP_PX = 0.1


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


def is_refinable(camera: pycolmap.Camera) -> bool:
    """Whether a focal length and two radial terms describe the camera exactly."""
    radial = camera.model_name in _POLYNOMIAL_MODELS or camera.is_perspective_fisheye()
    return radial and not camera.params[camera.extra_params_idxs()[2:]].any()


def is_calibrated(camera: pycolmap.Camera) -> bool:
    """COLMAP's own guesses, from EXIF too, are centred, with one focal length and no distortion."""
    params = camera.params.tolist()
    centre = [params[i] for i in camera.principal_point_idxs()]
    return (
        centre != [camera.width / 2, camera.height / 2]
        or len({params[i] for i in camera.focal_length_idxs()}) > 1
        or any(params[i] for i in camera.extra_params_idxs())
    )


def lenses_of(cameras: list[pycolmap.Camera], free: bool) -> Lenses:
    params = np.zeros((len(cameras), 3))
    refinable = np.zeros((len(cameras), 3), bool)
    for index, camera in enumerate(cameras):
        spherical = camera.is_spherical()
        params[index, 0] = (
            camera.params[0] / (2 * np.pi) if spherical else camera.mean_focal_length()
        )
        if is_refinable(camera):
            radial = camera.params[camera.extra_params_idxs()[:2]]
            params[index, 1 : 1 + len(radial)] = radial
            refinable[index, : 1 + len(radial)] = free
    perspective = np.array([camera.model_name in _POLYNOMIAL_MODELS for camera in cameras])
    guessed = np.array([not camera.has_prior_focal_length for camera in cameras])
    return Lenses(params, perspective, refinable, guessed, np.array([*map(is_calibrated, cameras)]))


def with_lens(camera: pycolmap.Camera, lens_params: np.ndarray) -> pycolmap.Camera:
    """A refinable camera with this focal length, k1 and k2, and its own aspect ratio."""
    params = camera.params.copy()
    radial = camera.extra_params_idxs()[:2]
    params[camera.focal_length_idxs()] *= lens_params[0] / camera.mean_focal_length()
    params[radial] = lens_params[1 : 1 + len(radial)]
    changed = copy(camera)
    changed.params = params
    return changed


def camera_ids_of(model: Model) -> list[int]:
    """The cameras in the order of the graph's lenses."""
    return sorted({image.camera_id for image in model.images.values()})


def build_view_graph(
    image_cameras: list[pycolmap.Camera], matches: Matches, *, free_lenses: bool
) -> ViewGraph:
    """Each image is a frame. Matches without a bearing are not believed, so pairs may have none."""
    used = [camera.camera_id for camera in image_cameras]
    _, first_use, camera_of_image = np.unique(used, return_index=True, return_inverse=True)
    cameras = [image_cameras[image] for image in first_use]

    offsets = matches.keypoint_offsets
    bearings = np.empty((offsets[-1], 3), np.float32)
    for image in steps("Unprojecting", range(len(used))):
        camera = cameras[camera_of_image[image]]
        bearings[offsets[image] : offsets[image + 1]] = unproject(camera, matches.keypoints[image])
    return ViewGraph.of(
        bearings=bearings,
        keypoint_offsets=offsets,
        pairs=matches.pairs,
        match_ranges=matches.ranges,
        matches=matches.indices,
        camera_of_image=camera_of_image.astype(np.int32),
        lenses=lenses_of(cameras, free_lenses),
    )
