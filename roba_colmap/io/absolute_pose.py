"""COLMAP's robust estimate of a camera's pose from points that it sees."""

from typing import NamedTuple

import numpy as np
import pycolmap

from ..kernels.points import MAX_ERROR_PX
from ..scene.camera import Camera
from .camera import colmap_camera

# As COLMAP's incremental mapper asks of an image.
MIN_POSE_INLIERS = 30
_MIN_INLIER_SHARE = 0.25


class Resection(NamedTuple):
    cam_from_world: np.ndarray  # (3, 3)
    centre: np.ndarray  # (3,)
    is_inlier: np.ndarray  # (n,) bool.


def resect(camera: Camera, pixels: np.ndarray, xyz: np.ndarray) -> Resection | None:
    """None unless enough of the (n, 3) points fit their (n, 2) pixels."""
    options = pycolmap.AbsolutePoseEstimationOptions()
    options.ransac.max_error = MAX_ERROR_PX
    options.ransac.min_inlier_ratio = _MIN_INLIER_SHARE
    options.ransac.random_seed = 0
    origin = np.median(xyz, axis=0)
    found = pycolmap.estimate_and_refine_absolute_pose(
        pixels.astype(float), xyz - origin, colmap_camera(camera, 1), options
    )
    if not found or found["num_inliers"] < max(MIN_POSE_INLIERS, _MIN_INLIER_SHARE * len(xyz)):
        return None
    pose = found["cam_from_world"]
    centre = origin + pose.inverse().translation
    return Resection(pose.rotation.matrix(), centre, np.asarray(found["inlier_mask"], bool))
