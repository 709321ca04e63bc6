"""From records to a `pycolmap.Reconstruction`, and back."""

import math
from collections.abc import Iterable
from itertools import count

import numpy as np
import pycolmap

from ..messages import listing, warn
from .names import encode, name_of
from .records import CAMERA, FrameRecord, ImageRecord, Records, RigRecord, Sensor


def build_reconstruction(records: Records) -> pycolmap.Reconstruction:
    """Raise `ValueError` for what cannot be mended. Frames with a pose are registered."""
    names = set()
    for image in records.images.values():
        if image.camera_id not in records.cameras:
            raise ValueError(f"image {image.name} uses camera {image.camera_id}, which is missing")
        if image.name in names:
            raise ValueError(f"two images are named {image.name}")
        names.add(image.name)
    _drop_dangling_rigs(records)
    frame_of_image = _assign_frames(records)

    reconstruction = pycolmap.Reconstruction()
    for camera in records.cameras.values():
        reconstruction.add_camera(camera)
    for rig_id, rig_record in records.rigs.items():
        rig = pycolmap.Rig(rig_id=rig_id)
        rig.add_ref_sensor(_to_sensor(rig_record.reference))
        for sensor, pose in rig_record.sensor_from_rig.items():
            rig.add_sensor(_to_sensor(sensor), pose)
        reconstruction.add_rig(rig)
    for frame_id, frame_record in records.frames.items():
        frame = pycolmap.Frame()
        frame.frame_id, frame.rig_id = frame_id, frame_record.rig_id
        for sensor, data_id in frame_record.data:
            frame.add_data_id(pycolmap.data_t(_to_sensor(sensor), data_id))
        if frame_record.rig_from_world is not None:
            frame.rig_from_world = frame_record.rig_from_world
        reconstruction.add_frame(frame)
    for image_id, record in records.images.items():
        points2D = np.asarray(record.points2D, np.float64)
        # pybind11 passes bytes on unchanged, which keeps names that are not UTF-8.
        built = pycolmap.Image(encode(record.name), points2D, record.camera_id, image_id)
        built.frame_id = frame_of_image[image_id]
        reconstruction.add_image(built)
    _add_points(reconstruction, records)
    return reconstruction


def to_records(
    reconstruction: pycolmap.Reconstruction, image_ids: Iterable[int], *, keep_unused: bool = False
) -> Records:
    """These images with their frames, and their rigs and cameras or all, but with no points."""
    records = Records()
    for image_id in image_ids:
        image = reconstruction.image(image_id)
        frame, camera_id = image.frame, image.camera_id
        records.images[image_id] = ImageRecord(name_of(image), camera_id)
        if image.frame_id not in records.frames:
            data = [(_from_sensor(item.sensor_id), item.id) for item in frame.data_ids]
            records.frames[image.frame_id] = FrameRecord(frame.rig_id, frame.rig_from_world, data)
    used = {frame.rig_id for frame in records.frames.values()}
    for rig_id in sorted(reconstruction.rigs if keep_unused else used):
        rig = reconstruction.rig(rig_id)
        poses = {_from_sensor(sensor): pose for sensor, pose in rig.non_ref_sensors.items()}
        records.rigs[rig_id] = RigRecord(_from_sensor(rig.ref_sensor_id), poses)
    used = {i for rig in records.rigs.values() for kind, i in rig.sensors if kind == CAMERA}
    for camera_id in sorted(reconstruction.cameras if keep_unused else used):
        records.cameras[camera_id] = reconstruction.camera(camera_id)
    return records


def image_names(reconstruction: pycolmap.Reconstruction) -> dict[int, str]:
    """Of the images with a pose, by ascending id."""
    return {i: name_of(reconstruction.image(i)) for i in sorted(reconstruction.reg_image_ids())}


def _to_sensor(sensor: Sensor) -> pycolmap.sensor_t:
    return pycolmap.sensor_t(pycolmap.SensorType(sensor[0]), sensor[1])


def _from_sensor(sensor: pycolmap.sensor_t) -> Sensor:
    return int(sensor.type), sensor.id


def _drop_dangling_rigs(records: Records) -> None:
    """Tools that know nothing of rigs delete cameras and leave the rigs behind."""

    def exists(sensor: Sensor) -> bool:
        return sensor[0] != CAMERA or sensor[1] in records.cameras

    records.rigs = {i: rig for i, rig in records.rigs.items() if exists(rig.reference)}
    # In a model, the image's own pose is all that is known of a camera without one in its rig.
    posed = {(CAMERA, i.camera_id) for i in records.images.values() if i.cam_from_world is not None}
    for rig in records.rigs.values():
        rig.sensor_from_rig = {
            sensor: pose
            for sensor, pose in rig.sensor_from_rig.items()
            if exists(sensor) and sensor != rig.reference and not (pose is None and sensor in posed)
        }


def _assign_frames(records: Records) -> dict[int, int]:
    """Keep the frames that hold, and give every other image a frame, and if need be a rig."""
    frame_of_image: dict[int, int] = {}
    for frame_id, frame in list(records.frames.items()):
        sensors = records.rigs[frame.rig_id].sensors if frame.rig_id in records.rigs else []
        listed, frame.data = frame.data, []
        for sensor, data_id in listed:
            image = records.images.get(data_id)
            fits = image and image.camera_id == sensor[1] and data_id not in frame_of_image
            if sensor in sensors and (sensor[0] != CAMERA or fits):
                frame.data.append((sensor, data_id))
                if sensor[0] == CAMERA:
                    frame_of_image[data_id] = frame_id
        if not any(sensor[0] == CAMERA for sensor, _ in frame.data):
            del records.frames[frame_id]

    rig_of_sensor = {sensor: i for i, rig in records.rigs.items() for sensor in rig.sensors}
    free_rig_ids = (i for i in count(1) if i not in records.rigs)
    free_frame_ids = (i for i in count(1) if i not in records.frames)
    for image_id, image in records.images.items():
        if image_id in frame_of_image:
            continue
        sensor = (CAMERA, image.camera_id)
        if sensor not in rig_of_sensor:
            rig_id = next(free_rig_ids) if image.camera_id in records.rigs else image.camera_id
            records.rigs[rig_id], rig_of_sensor[sensor] = RigRecord(sensor), rig_id
        pose = image.cam_from_world
        cam_from_rig = records.rigs[rig_of_sensor[sensor]].sensor_from_rig.get(sensor)
        if pose is not None and cam_from_rig is not None:
            pose = cam_from_rig.inverse() * pose
        frame_id = next(free_frame_ids) if image_id in records.frames else image_id
        records.frames[frame_id] = FrameRecord(rig_of_sensor[sensor], pose, [(sensor, image_id)])
        frame_of_image[image_id] = frame_id
    return frame_of_image


def _add_points(reconstruction: pycolmap.Reconstruction, records: Records) -> None:
    """The points' tracks are believed, as far as the images bear them out."""
    if not records.points:
        return
    free = {
        i: np.isfinite(image.points2D).all(axis=1).tolist() for i, image in records.images.items()
    }
    num_kept, num_lost, nowhere = 0, 0, []
    for point_id, record in records.points.items():
        if not all(map(math.isfinite, record.xyz)):
            nowhere.append(str(point_id))
            continue
        point = pycolmap.Point3D()
        point.xyz, point.color, point.error = (
            np.array(record.xyz),
            np.array(record.color),
            record.error,
        )
        track = point.track
        for image_id, index in zip(record.track[::2], record.track[1::2], strict=True):
            slots = free.get(image_id)
            if slots and not 0 <= index < len(slots):
                name = records.images[image_id].name
                raise ValueError(
                    f"point {point_id} needs point2D {index} of {name}, which has {len(slots)}"
                )
            if slots and slots[index]:
                slots[index] = False
                track.add_element(image_id, index)
                num_kept += 1
            else:
                num_lost += 1
        reconstruction.add_point3D_with_id(point_id, point)
    if nowhere:
        warn(f"points at NaN or infinity are dropped: {listing(nowhere)}")
    num_lost = max(
        num_lost, sum(image.num_points3D for image in records.images.values()) - num_kept
    )
    if num_lost:
        warn(f"{num_lost} observations that the images and the points disagree on are dropped")
