"""From a model, where everything has an id, to a reconstruction in arrays, and back.

Images, frames and the cameras that took an image are numbered by ascending id.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from ..scene.lenses import LENS
from ..scene.reconstruction import Reconstruction
from ..scene.rigs import Rigs
from .camera import ColmapCamera
from .model import CAMERA, Model
from .model_folder import read_model

_IDENTITY = pycolmap.Rigid3d()


def read_reconstruction(path: Path) -> Reconstruction:
    """The model in this folder, or the largest of those in its sub-folders."""
    return reconstruction_of(read_model(path))


def camera_ids_of(model: Model) -> list[int]:
    return sorted({image.camera_id for image in model.images.values()})


def mounts_of(model: Model) -> list[tuple[int, int]]:
    """The rig id and camera id of each mount."""
    sensors = ((i, sensor) for i, rig in model.rigs.items() for sensor in rig.sensors)
    return sorted((rig_id, sensor[1]) for rig_id, sensor in sensors if sensor[0] == CAMERA)


def reconstruction_of(model: Model) -> Reconstruction:
    images = model.images.values()
    camera_ids = camera_ids_of(model)
    camera_of_image = np.searchsorted(camera_ids, [image.camera_id for image in images])
    rig_from_world, origins = pose_arrays(
        [model.frames[i].rig_from_world for i in sorted(model.frames)]
    )
    observations = model.points.observations.copy()
    observations[:, 0] = model.image_of_observation
    return Reconstruction(
        names=[image.name for image in images],
        keypoints=[image.points2D for image in images],
        cameras=[ColmapCamera(model.cameras[i]) for i in camera_ids],
        camera_of_image=camera_of_image.astype(np.int32),
        estimated=np.zeros((len(camera_ids), len(LENS)), bool),
        rigs=_rigs_of(model),
        registered=np.ones(len(images), bool),
        rig_from_world=rig_from_world,
        origins=origins,
        is_metric=np.zeros(len(origins), bool),
        points=replace(model.points, observations=observations),
    )


def _rigs_of(model: Model) -> Rigs:
    mounts = mounts_of(model)
    index_of = {mount: index for index, mount in enumerate(mounts)}
    images = model.images.values()
    frame_of_image = np.searchsorted(sorted(model.frames), [image.frame_id for image in images])
    poses = [model.rigs[i].sensor_from_rig.get((CAMERA, k), _IDENTITY) for i, k in mounts]
    cam_from_rig, offsets = pose_arrays(poses)
    return Rigs(
        frame_of_image=frame_of_image.astype(np.int32),
        mount_of_image=np.array(
            [index_of[model.frames[i.frame_id].rig_id, i.camera_id] for i in images]
        ),
        rig_of_mount=np.unique([rig_id for rig_id, _ in mounts], return_inverse=True)[1],
        is_reference=np.array([pose is _IDENTITY for pose in poses]),
        is_alone=np.array([not model.rigs[rig_id].sensor_from_rig for rig_id, _ in mounts]),
        cam_from_rig=cam_from_rig,
        offsets=offsets,
        is_given=np.isfinite(offsets[:, 0]),
    )


def pose_arrays(b_from_a: Sequence[pycolmap.Rigid3d | None]) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3, 3) rotations, and (n, 3) origins of b in a. What is unknown is NaN."""
    rotations = np.full((len(b_from_a), 3, 3), np.nan)
    origins = np.full((len(b_from_a), 3), np.nan)
    known = {index: pose for index, pose in enumerate(b_from_a) if pose is not None}
    if known:
        quaternions = [pose.rotation.quat for pose in known.values()]
        rotations[list(known)] = Rotation.from_quat(quaternions).as_matrix()
        origins[list(known)] = [pose.tgt_origin_in_src() for pose in known.values()]
    return rotations, origins


def colmap_poses(rotations: np.ndarray, origins: np.ndarray) -> list[pycolmap.Rigid3d]:
    """The inverse of `pose_arrays`, for known rotations."""
    quaternions = Rotation.from_matrix(rotations).as_quat() if len(rotations) else ()
    translations = -np.einsum("nij,nj->ni", rotations, origins)
    return list(map(pycolmap.Rigid3d, map(pycolmap.Rotation3d, quaternions), translations))
