"""Supply the poses within rigs that a database lacks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pycolmap

from ..io.assembly import reassemble
from ..io.model import CAMERA, Model, Rig
from ..solver.linalg.rotations import geodesic_average, inverse
from ..solver.positioning.rigs import Mounts
from ..support.messages import warn
from .poses import UNKNOWN_TRANSLATION, frame_of_image, unplaced_cameras


def with_cam_from_rig(model: Model, poses: Mapping[tuple[int, int], pycolmap.Rigid3d]) -> Model:
    """The poses are by rig id and camera id."""
    rigs = dict(model.rigs)
    for (rig_id, camera_id), pose in poses.items():
        rig = rigs[rig_id]
        rigs[rig_id] = Rig(rig.reference, {**rig.sensor_from_rig, (CAMERA, camera_id): pose})
    return replace(model, rigs=rigs)


def mounts_of(model: Model) -> tuple[Mounts, list[tuple[int, int]]]:
    """With the rig id and camera id of each mount. Every camera must have its rotation."""
    images = [(model.frames[i.frame_id].rig_id, i.camera_id) for i in model.images.values()]
    keys, first, mount = np.unique(images, axis=0, return_index=True, return_inverse=True)
    poses = map(model.cam_from_rig, np.array(list(model.images))[first].tolist())
    offsets = np.array([pose.tgt_origin_in_src() for pose in poses if pose is not None])
    mounts = Mounts(frame_of_image(model), mount.ravel(), offsets, np.isfinite(offsets[:, 0]))
    return mounts, list(map(tuple, keys.tolist()))


def with_offsets(model: Model, offsets: Mapping[tuple[int, int], np.ndarray]) -> Model:
    """From the cameras' centres in their rigs, by rig id and camera id. Known ones stay."""
    poses = {}
    for rig_id, rig in model.rigs.items():
        for (kind, camera_id), pose in rig.sensor_from_rig.items():
            if kind == CAMERA and pose is not None and np.isnan(pose.translation).any():
                centre = offsets.get((rig_id, camera_id), UNKNOWN_TRANSLATION)
                if np.isnan(centre).any():
                    warn(f"camera {camera_id} sees no point, so it is put at the origin of its rig")
                translation = -(pose.rotation * np.nan_to_num(centre))
                poses[rig_id, camera_id] = pycolmap.Rigid3d(pose.rotation, translation)
    return with_cam_from_rig(model, poses)


def place_cameras(model: Model, cam_from_world: np.ndarray, component: np.ndarray) -> Model:
    """Average each unknown `sensor_from_rig` over the frames, from images solved one by one.

    Two images only tell their relative rotation within one `component`. A camera that never
    shares one with its rig becomes a rig of its own.
    """
    # A camera may be tied to the reference only through another.
    while samples := _sample_rotations(model, cam_from_world, component):
        averages = (geodesic_average(np.array(each), power=1) for each in samples.values())
        poses = (pycolmap.Rigid3d(pycolmap.Rotation3d(r), UNKNOWN_TRANSLATION) for r in averages)
        model = with_cam_from_rig(model, dict(zip(samples, poses, strict=True)))

    unplaced = unplaced_cameras(model)
    camera_ids = np.array([image.camera_id for image in model.images.values()])
    for camera_id in sorted(unplaced & set(camera_ids[np.bincount(component)[component] > 1])):
        warn(f"no matches tie camera {camera_id} to its rig, so it becomes a rig of its own")
    loose = {(CAMERA, camera_id) for camera_id in unplaced}
    rigs = {
        rig_id: Rig(rig.reference, {s: p for s, p in rig.sensor_from_rig.items() if s not in loose})
        for rig_id, rig in model.rigs.items()
    }
    return reassemble(model, rigs)


def _sample_rotations(
    model: Model, cam_from_world: np.ndarray, component: np.ndarray
) -> dict[tuple[int, int], list[np.ndarray]]:
    """By rig and unplaced camera, a cam_from_rig from each placed image in the same frame."""
    index_of = {image_id: index for index, image_id in enumerate(model.images)}
    samples: dict[tuple[int, int], list[np.ndarray]] = {}
    for frame in model.frames.values():
        images = [
            (s[1], index_of[i], model.cam_from_rig(i)) for s, i in frame.data if s[0] == CAMERA
        ]
        for camera_id, image, pose in images:
            for _, other, known in images if pose is None else ():
                if known is not None and component[image] == component[other]:
                    relative = cam_from_world[image] @ inverse(cam_from_world[other])
                    sample = relative @ known.rotation.matrix()
                    samples.setdefault((frame.rig_id, camera_id), []).append(sample)
    return samples


def without_idle_cameras(model: Model) -> Model:
    """The same images, in rigs of only the cameras that took one. COLMAP fails on any others."""
    model = model.keep_images(model.images)
    busy = {(CAMERA, image.camera_id) for image in model.images.values()}
    rigs = {}
    for rig_id, rig in model.rigs.items():
        poses = {rig.reference: pycolmap.Rigid3d(), **rig.sensor_from_rig}
        (reference, origin), *others = (item for item in poses.items() if item[0] in busy)
        rigs[rig_id] = Rig(
            reference,
            {s: None if p is None or origin is None else p * origin.inverse() for s, p in others},
        )
    return reassemble(model, rigs)
