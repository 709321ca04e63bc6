"""From the records of a file to a model whose parts all agree."""

from dataclasses import replace
from itertools import count

import numpy as np

from ..scene.points import Points
from ..support.messages import listing, warn
from .model import CAMERA, Frame, Image, Model, Rig, Sensor
from .records import ImageRecord, Records


def assemble(records: Records) -> Model:
    """Raise `ValueError` for what cannot be mended."""
    names = set()
    for image in records.images.values():
        if image.camera_id not in records.cameras:
            raise ValueError(f"image {image.name} uses camera {image.camera_id}, which is missing")
        if image.name in names:
            raise ValueError(f"two images are named {image.name}")
        names.add(image.name)
    rigs = _valid_rigs(records)
    rigs, frames = _complete_frames(records, rigs, _valid_frames(records, rigs))
    frame_of_image = _frame_of_image(frames)
    images = {
        i: Image(
            image.name,
            image.camera_id,
            frame_of_image[i],
            image.points2D,
            image.gravity,
            image.position,
        )
        for i, image in sorted(records.images.items())
    }
    model = Model(records.cameras, rigs, frames, images)
    return replace(model, points=_valid_points(records, model)) if len(records.points) else model


def reassemble(model: Model, rigs: dict[int, Rig]) -> Model:
    """With other rigs, and without points. Images that leave theirs get frames of their own."""
    images = {i: ImageRecord(image.name, image.camera_id) for i, image in model.images.items()}
    return assemble(Records(dict(model.cameras), rigs, dict(model.frames), images))


def _frame_of_image(frames: dict[int, Frame]) -> dict[int, int]:
    return {
        image_id: frame_id
        for frame_id, frame in frames.items()
        for sensor, image_id in frame.data
        if sensor[0] == CAMERA
    }


def _valid_rigs(records: Records) -> dict[int, Rig]:
    """Tools that know nothing of rigs delete cameras and leave the rigs behind."""

    def exists(sensor: Sensor) -> bool:
        return sensor[0] != CAMERA or sensor[1] in records.cameras

    # In a model, the image's own pose is all that is known of a camera without one in its rig.
    posed = {(CAMERA, i.camera_id) for i in records.images.values() if i.cam_from_world is not None}
    rigs = {}
    for rig_id, rig in records.rigs.items():
        poses = {
            sensor: pose
            for sensor, pose in rig.sensor_from_rig.items()
            if exists(sensor) and sensor != rig.reference and not (pose is None and sensor in posed)
        }
        if exists(rig.reference):
            rigs[rig_id] = Rig(rig.reference, poses)
    return rigs


def _valid_frames(records: Records, rigs: dict[int, Rig]) -> dict[int, Frame]:
    """Keep only the frames' data that agree with their rigs and images."""
    frames = {}
    taken = set()
    for frame_id, frame in records.frames.items():
        sensors = rigs[frame.rig_id].sensors if frame.rig_id in rigs else []
        data = []
        for sensor, data_id in frame.data:
            image = records.images.get(data_id)
            fits = image and image.camera_id == sensor[1] and data_id not in taken
            if sensor in sensors and (sensor[0] != CAMERA or fits):
                data.append((sensor, data_id))
                if sensor[0] == CAMERA:
                    taken.add(data_id)
        if any(sensor[0] == CAMERA for sensor, _ in data):
            frames[frame_id] = replace(frame, data=tuple(data))
    return frames


def _complete_frames(
    records: Records, rigs: dict[int, Rig], frames: dict[int, Frame]
) -> tuple[dict[int, Rig], dict[int, Frame]]:
    """Give every image that is in no frame one of its own, and if need be a rig."""
    rigs = dict(rigs)
    frames = dict(frames)
    framed = _frame_of_image(frames)
    rig_of_sensor = {sensor: i for i, rig in rigs.items() for sensor in rig.sensors}
    free_rig_ids = (i for i in count(1) if i not in rigs)
    free_frame_ids = (i for i in count(1) if i not in frames)
    for image_id, image in records.images.items():
        if image_id in framed:
            continue
        sensor = (CAMERA, image.camera_id)
        if sensor not in rig_of_sensor:
            rig_id = next(free_rig_ids) if image.camera_id in rigs else image.camera_id
            rigs[rig_id] = Rig(sensor)
            rig_of_sensor[sensor] = rig_id
        pose = image.cam_from_world
        cam_from_rig = rigs[rig_of_sensor[sensor]].sensor_from_rig.get(sensor)
        if pose is not None and cam_from_rig is not None:
            pose = cam_from_rig.inverse() * pose
        frame_id = next(free_frame_ids) if image_id in frames else image_id
        frames[frame_id] = Frame(rig_of_sensor[sensor], pose, ((sensor, image_id),))
    return rigs, frames


def _valid_points(records: Records, model: Model) -> Points:
    """Keep the finite points, and the track elements that have a usable 2D point of their own."""
    finite = np.isfinite(records.points.xyz).all(axis=1)
    if not finite.all():
        nowhere = [str(point_id) for point_id in records.points.ids[~finite]]
        warn(f"points at NaN or infinity are dropped: {listing(nowhere)}")
    listed = records.points.keep_points(finite)
    with_points2D = [i for i, image in model.images.items() if len(image.points2D)]
    points = listed.keep_observations(np.isin(listed.observations[:, 0], with_points2D))
    model = replace(model, points=points)

    counts = np.diff(model.point2D_offsets)[model.image_of_observation]
    for row in np.flatnonzero(points.observations[:, 1] >= counts)[:1]:
        image_id, index = points.observations[row]
        raise ValueError(
            f"point {points.ids[points.point_of_observation[row]]} needs point2D {index} of "
            f"{model.images[image_id].name}, which has {counts[row]}"
        )
    point2D = model.point2D_of_observation
    rows = np.arange(len(counts))
    first_claim = np.full(model.point2D_offsets[-1], len(rows))
    np.minimum.at(first_claim, point2D, rows)
    usable = [np.isfinite(image.points2D).all(axis=1) for image in model.images.values()]
    kept = np.concatenate(usable)[point2D] & (first_claim[point2D] == rows)

    num_in_images = sum(np.count_nonzero(i.point3D_ids != -1) for i in records.images.values())
    if num_lost := max(len(listed.observations), num_in_images) - kept.sum():
        warn(f"{num_lost} observations that the images and the points disagree on are dropped")
    return points.keep_observations(kept)
