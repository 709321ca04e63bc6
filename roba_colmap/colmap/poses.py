"""Rotations in and out of a reconstruction, where poses belong to frames and not to images."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from ..solver.rotations import identities
from ..solver.view_graph import ViewGraph

UNKNOWN_TRANSLATION = np.full(3, np.nan)


def frame_ids_of(reconstruction: pycolmap.Reconstruction, image_ids: Iterable[int]) -> list[int]:
    """The frames in the order of the graph's rotations."""
    return sorted({reconstruction.image(i).frame_id for i in image_ids})


def unplaced_cameras(reconstruction: pycolmap.Reconstruction, image_ids: Iterable[int]) -> set[int]:
    """Ids of these images' cameras whose `sensor_from_rig` is unknown."""
    images = (reconstruction.image(i) for i in image_ids)
    return {
        image.camera_id
        for image in images
        if not image.is_ref_in_frame()
        and not image.frame.rig.has_sensor_from_rig(image.camera.sensor_id)
    }


def group_into_frames(
    graph: ViewGraph, reconstruction: pycolmap.Reconstruction, image_ids: list[int]
) -> ViewGraph:
    """Give the graph the reconstruction's frames and rigs."""
    images = [reconstruction.image(i) for i in image_ids]
    frame_of_image = np.unique([image.frame_id for image in images], return_inverse=True)[1]
    cam_from_rig = identities(len(images))
    for index, image in enumerate(images):
        rig = image.frame.rig
        if not image.is_ref_in_frame() and rig.has_sensor_from_rig(image.camera.sensor_id):
            cam_from_rig[index] = rig.sensor_from_rig(image.camera.sensor_id).rotation.matrix()
    return replace(graph, frame_of_image=frame_of_image.astype(np.int32), cam_from_rig=cam_from_rig)


def get_rotations(reconstruction: pycolmap.Reconstruction, frame_ids: list[int]) -> np.ndarray:
    """(frames, 3, 3) rig_from_world."""
    poses = [reconstruction.frame(i).rig_from_world for i in frame_ids]
    return Rotation.from_quat([pose.rotation.quat for pose in poses]).as_matrix()


def set_rotations(
    reconstruction: pycolmap.Reconstruction, frame_ids: list[int], rig_from_world: np.ndarray
) -> None:
    """Turn each frame about its own centre. One without a pose gets a NaN translation."""
    quaternions = Rotation.from_matrix(rig_from_world).as_quat()
    for frame_id, quaternion in zip(frame_ids, quaternions, strict=True):
        frame, rotation = reconstruction.frame(frame_id), pycolmap.Rotation3d(quaternion)
        old = frame.rig_from_world
        translation = UNKNOWN_TRANSLATION if old is None else -(rotation * old.tgt_origin_in_src())
        frame.rig_from_world = pycolmap.Rigid3d(rotation, translation)


def get_centres(reconstruction: pycolmap.Reconstruction, frame_ids: list[int]) -> np.ndarray:
    """(frames, 3) rig origins in the world."""
    return np.array([reconstruction.frame(i).rig_from_world.tgt_origin_in_src() for i in frame_ids])


def set_centres(
    reconstruction: pycolmap.Reconstruction, frame_ids: list[int], centres: np.ndarray
) -> None:
    for frame_id, centre in zip(frame_ids, centres, strict=True):
        frame = reconstruction.frame(frame_id)
        rotation = frame.rig_from_world.rotation
        frame.rig_from_world = pycolmap.Rigid3d(rotation, -(rotation * centre))


def camera_rotations(
    reconstruction: pycolmap.Reconstruction, image_ids: Iterable[int]
) -> np.ndarray:
    """(images, 3, 3) cam_from_world."""
    quaternions = [reconstruction.image(i).cam_from_world().rotation.quat for i in image_ids]
    return Rotation.from_quat(quaternions).as_matrix()


def sensor_from_rig_poses(reconstruction: pycolmap.Reconstruction) -> list[pycolmap.Rigid3d]:
    """All that are known, if perhaps with a NaN translation."""
    poses = (pose for rig in reconstruction.rigs.values() for pose in rig.non_ref_sensors.values())
    return [pose for pose in poses if pose is not None]


def has_positions(reconstruction: pycolmap.Reconstruction) -> bool:
    """Whether no translation is NaN, of a frame or within a rig."""
    poses = [reconstruction.frame(i).rig_from_world for i in reconstruction.reg_frame_ids()]
    poses += sensor_from_rig_poses(reconstruction)
    return all(np.isfinite(pose.translation).all() for pose in poses)
