"""A model's poses as arrays. They belong to frames, which are taken by ascending id."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from ..io.model import Frame, Model
from ..solver.graph.view_graph import ViewGraph
from ..solver.linalg.rotations import identities

UNKNOWN_TRANSLATION = np.full(3, np.nan)


def unplaced_cameras(model: Model) -> set[int]:
    """Ids of the images' cameras whose `sensor_from_rig` is unknown."""
    return {image.camera_id for i, image in model.images.items() if model.cam_from_rig(i) is None}


def frame_of_image(model: Model) -> np.ndarray:
    """(images,) int32 indices."""
    frame_ids = [image.frame_id for image in model.images.values()]
    return np.searchsorted(sorted(model.frames), frame_ids).astype(np.int32)


def group_into_frames(graph: ViewGraph, model: Model) -> ViewGraph:
    """Give the graph the model's frames and rigs."""
    cam_from_rig = identities(len(model.images))
    for index, pose in enumerate(map(model.cam_from_rig, model.images)):
        if pose is not None:
            cam_from_rig[index] = pose.rotation.matrix()
    return replace(graph, frame_of_image=frame_of_image(model), cam_from_rig=cam_from_rig)


def _matrices(poses: Iterable[pycolmap.Rigid3d]) -> np.ndarray:
    return Rotation.from_quat([pose.rotation.quat for pose in poses]).as_matrix()


def frame_rotations(model: Model) -> np.ndarray:
    """(frames, 3, 3) rig_from_world."""
    return _matrices(model.frames[i].rig_from_world for i in sorted(model.frames))


def camera_rotations(model: Model, image_ids: Iterable[int] | None = None) -> np.ndarray:
    """(images, 3, 3) cam_from_world, of these images or of all."""
    return _matrices(map(model.cam_from_world, model.images if image_ids is None else image_ids))


def frame_centres(model: Model) -> np.ndarray:
    """(frames, 3) rig origins in the world; NaN where they are unknown."""
    poses = (model.frames[i].rig_from_world for i in sorted(model.frames))
    return np.array([UNKNOWN_TRANSLATION if p is None else p.tgt_origin_in_src() for p in poses])


def camera_centres(model: Model) -> np.ndarray:
    """(images, 3) in the world; NaN where they are unknown."""
    return np.array([model.cam_from_world(i).tgt_origin_in_src() for i in model.images])


def with_poses(model: Model, rig_from_world: np.ndarray, centres: np.ndarray) -> Model:
    """From (frames, 3, 3) rotations and (frames, 3) rig origins."""
    quaternions = Rotation.from_matrix(rig_from_world).as_quat()
    translations = -np.einsum("fij,fj->fi", rig_from_world, centres)
    poses = map(pycolmap.Rigid3d, map(pycolmap.Rotation3d, quaternions), translations)
    frames = {
        frame_id: Frame(frame.rig_id, pose, frame.data)
        for (frame_id, frame), pose in zip(sorted(model.frames.items()), poses, strict=True)
    }
    return replace(model, frames=frames)
