"""COLMAP's robust estimate of a frame's pose from points that it sees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pycolmap

from ..kernels.points import MAX_ERROR_PX
from ..scene.camera import Camera
from .camera import colmap_camera

# As COLMAP's incremental mapper asks of an image.
MIN_POSE_INLIERS = 30
_MIN_INLIER_SHARE = 0.25


class Sightings(NamedTuple):
    """The points that one image of a frame sees."""

    camera: Camera
    cam_from_rig: np.ndarray  # (3, 3)
    offset: np.ndarray  # (3,) the camera's centre in the rig.
    pixels: np.ndarray  # (n, 2)
    xyz: np.ndarray  # (n, 3)


class Resection(NamedTuple):
    rig_from_world: np.ndarray  # (3, 3)
    origin: np.ndarray  # (3,)
    is_inlier: np.ndarray  # (sightings,) bool, image after image.


def resect(images: Sequence[Sightings]) -> Resection | None:
    """None unless enough of the points fit their pixels."""
    xyz = np.vstack([image.xyz for image in images])
    middle = np.median(xyz, axis=0)
    mounts = [
        pycolmap.Rigid3d(pycolmap.Rotation3d(each.cam_from_rig), -each.cam_from_rig @ each.offset)
        for each in images
    ]
    found = pycolmap.estimate_and_refine_generalized_absolute_pose(
        np.vstack([image.pixels for image in images]).astype(float),
        xyz - middle,
        [index for index, image in enumerate(images) for _ in image.xyz],
        mounts,
        [colmap_camera(image.camera, 1 + index) for index, image in enumerate(images)],
        pycolmap.RANSACOptions(
            max_error=MAX_ERROR_PX, min_inlier_ratio=_MIN_INLIER_SHARE, random_seed=0
        ),
    )
    if not found or found["num_inliers"] < max(MIN_POSE_INLIERS, _MIN_INLIER_SHARE * len(xyz)):
        return None
    pose = found["rig_from_world"]
    origin = middle + pose.inverse().translation
    return Resection(pose.rotation.matrix(), origin, np.asarray(found["inlier_mask"], bool))
