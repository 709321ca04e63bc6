"""A model's rigid parts: find them, move them, and put several models into one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pycolmap

from ..io.model import CAMERA, Model, Points
from ..solver.linalg.graphs import connected_components
from ..solver.linalg.similarity import Similarity
from .poses import frame_centres, frame_of_image, frame_rotations, with_poses
from .rigs import with_cam_from_rig


def part_of_frames(model: Model, image_id_pairs: np.ndarray) -> np.ndarray:
    """(frames,) labels of what the points join, or these (n, 2) pairs of any images."""
    image_ids = np.array(list(model.images))
    frames = frame_of_image(model)
    own = image_id_pairs[np.isin(image_id_pairs, image_ids).all(axis=1)]
    seeing = frames[model.image_of_observation]
    in_track = np.diff(model.points.point_of_observation) == 0
    by_points = np.column_stack([seeing[:-1][in_track], seeing[1:][in_track]])
    edges = np.vstack([frames[np.searchsorted(image_ids, own)], by_points])
    return connected_components(len(model.frames), edges)


def moved(model: Model, part: np.ndarray, new_from_old: Sequence[Similarity]) -> Model:
    """Each of the (frames,) labels has a similarity, which also moves its points."""
    scales, turns, shifts = map(np.array, zip(*new_from_old, strict=True))

    def apply(xyz: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return scales[labels, None] * np.einsum("nij,nj->ni", turns[labels], xyz) + shifts[labels]

    points = model.points
    # A point without a track goes with the largest part.
    part_of_point = np.full(len(points), np.bincount(part).argmax())
    seeing = frame_of_image(model)[model.image_of_observation]
    part_of_point[points.point_of_observation] = part[seeing]
    model = replace(model, points=replace(points, xyz=apply(points.xyz, part_of_point)))
    rotations = frame_rotations(model) @ turns[part].mT
    return with_poses(model, rotations, apply(frame_centres(model), part))


def with_scaled_mounts(model: Model, camera_ids: Collection[int], scale: float) -> Model:
    """These cameras' offsets within their rigs grow by this factor."""
    poses = {
        (rig_id, camera_id): pycolmap.Rigid3d(pose.rotation, scale * pose.translation)
        for rig_id, rig in model.rigs.items()
        for (kind, camera_id), pose in rig.sensor_from_rig.items()
        if kind == CAMERA and camera_id in camera_ids and pose is not None
    }
    return with_cam_from_rig(model, poses)


def merged(models: Sequence[Model]) -> Model:
    """The points are numbered anew. Of anything else that two have, the first one's wins."""
    if len(models) == 1:
        return models[0]
    cameras, rigs, frames, images = (
        dict(
            sorted(
                {i: v for model in models[::-1] for i, v in getattr(model, name).items()}.items()
            )
        )
        for name in ("cameras", "rigs", "frames", "images")
    )
    xyz, lengths, observations = (
        np.concatenate([getattr(model.points, name) for model in models])
        for name in ("xyz", "track_lengths", "observations")
    )
    return Model(cameras, rigs, frames, images, Points.new(xyz, lengths, observations))


def unknown_mounts(given: Model) -> set[int]:
    """Ids of the cameras whose place in their rig is our estimate."""
    return {
        camera_id
        for rig in given.rigs.values()
        for (kind, camera_id), pose in rig.sensor_from_rig.items()
        if kind == CAMERA and (pose is None or np.isnan(pose.translation).any())
    }
