"""Supply the rotations within rigs that a database lacks."""

import numpy as np
import pycolmap

from ..messages import warn
from ..solver.rotations import geodesic_average, inverse
from .poses import UNKNOWN_TRANSLATION, unplaced_cameras
from .reconstruction import build_reconstruction, to_records
from .records import CAMERA, Records


def place_cameras(
    reconstruction: pycolmap.Reconstruction,
    image_ids: list[int],
    cam_from_world: np.ndarray,
    component: np.ndarray,
) -> pycolmap.Reconstruction:
    """Average each unknown `sensor_from_rig` over the frames, from images solved one by one.

    Two images only tell their relative rotation within one `component`. A camera that never
    shares one with its rig becomes a rig of its own.
    """
    records = to_records(reconstruction, image_ids)
    index_of = {image_id: index for index, image_id in enumerate(image_ids)}
    unplaced = unplaced_cameras(reconstruction, image_ids)
    for _ in range(len(unplaced)):  # A camera may be tied to the reference only through another.
        samples = _sample_rotations(records, index_of, cam_from_world, component)
        for (rig_id, camera_id), rotations in samples.items():
            rotation = pycolmap.Rotation3d(geodesic_average(np.array(rotations), power=1))
            pose = pycolmap.Rigid3d(rotation, UNKNOWN_TRANSLATION)
            records.rigs[rig_id].sensor_from_rig[CAMERA, camera_id] = pose
            unplaced.discard(camera_id)
        if not samples:
            break
    matched = {
        records.images[image_ids[i]].camera_id
        for i in np.flatnonzero(np.bincount(component)[component] > 1)
    }
    for camera_id in sorted(unplaced):
        for rig in records.rigs.values():
            rig.sensor_from_rig.pop((CAMERA, camera_id), None)
        if camera_id in matched:
            warn(f"no matches tie camera {camera_id} to its rig, so it becomes a rig of its own")
    return build_reconstruction(records)


def _sample_rotations(
    records: Records, index_of: dict[int, int], cam_from_world: np.ndarray, component: np.ndarray
) -> dict[tuple[int, int], list[np.ndarray]]:
    """By rig and unplaced camera, a cam_from_rig from each placed image in the same frame."""
    samples: dict[tuple[int, int], list[np.ndarray]] = {}
    for frame in records.frames.values():
        rig = records.rigs[frame.rig_id]
        poses = {rig.reference: pycolmap.Rigid3d(), **rig.sensor_from_rig}
        images = [(s, index_of[i]) for s, i in frame.data if s[0] == CAMERA and i in index_of]
        for sensor, image in images:
            for other_sensor, other in images if poses[sensor] is None else ():
                known = poses[other_sensor]
                if known is not None and component[image] == component[other]:
                    relative = cam_from_world[image] @ inverse(cam_from_world[other])
                    sample = relative @ known.rotation.matrix()
                    samples.setdefault((frame.rig_id, sensor[1]), []).append(sample)
    return samples


def without_idle_cameras(reconstruction: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
    """The same images, in rigs of only the cameras that took one. COLMAP fails on any others."""
    records = to_records(reconstruction, sorted(reconstruction.images))
    busy = {(CAMERA, image.camera_id) for image in records.images.values()}
    for rig in records.rigs.values():
        poses = {rig.reference: pycolmap.Rigid3d(), **rig.sensor_from_rig}
        rig.reference, *others = (sensor for sensor in poses if sensor in busy)
        origin, rig.sensor_from_rig = poses[rig.reference], {}
        for sensor in others:
            pose = poses[sensor]
            rig.sensor_from_rig[sensor] = (
                None if pose is None or origin is None else pose * origin.inverse()
            )
    return build_reconstruction(records)


def zero_unknown_offsets(reconstruction: pycolmap.Reconstruction) -> list[int]:
    """Put the cameras whose place in their rig is still unknown at its origin, and list them."""
    camera_ids = []
    for rig in reconstruction.rigs.values():
        for sensor, pose in dict(rig.non_ref_sensors).items():
            if pose is not None and np.isnan(pose.translation).any():
                rig.set_sensor_from_rig(sensor, pycolmap.Rigid3d(pose.rotation, np.zeros(3)))
                camera_ids.append(sensor.id)
    return camera_ids
