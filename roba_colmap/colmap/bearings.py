"""From keypoints and COLMAP's cameras to the solver's view graph."""

import numpy as np
import pycolmap

from ..io.matches import Matches
from ..io.model import Model
from ..solver.graph.view_graph import ViewGraph
from ..support.progress import steps
from .lenses import POLYNOMIAL_MODELS, lenses_of

_MAX_ROUND_TRIP_PX = 0.1


def unproject(camera: pycolmap.Camera, keypoints: np.ndarray) -> np.ndarray:
    """(n, 3) unit bearings, NaN where the camera model has none."""
    if not len(keypoints):
        return np.empty((0, 3))
    pixels = np.asarray(keypoints, np.float64)
    bearings = camera.cam_ray_from_img(pixels)
    # Beyond 90° most wide-angle models return a finite but wrong ray, which a round trip exposes.
    if camera.model_name not in POLYNOMIAL_MODELS and not camera.is_spherical():
        gaps = np.abs(camera.img_from_cam(bearings) - pixels)
        bearings[~(np.maximum(gaps[:, 0], gaps[:, 1]) <= _MAX_ROUND_TRIP_PX)] = np.nan
    if not np.abs(pixels).max() < 1e9:  # Such a ray may be NaN in part, or of length zero.
        bearings[~(np.abs(pixels).max(axis=1) < 1e9)] = np.nan
    return bearings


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
