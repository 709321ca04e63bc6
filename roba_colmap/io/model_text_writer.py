"""COLMAP's text model files, with enough digits to lose nothing."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..scene.points import Points
from .model import CAMERA, Model, Sensor
from .names import encode
from .records import pose_values

_POSE = "QW, QX, QY, QZ, TX, TY, TZ"


def text_files(model: Model) -> dict[str, Iterator[bytes]]:
    """The content of the five files, by their stems."""
    lines = {
        "cameras": _cameras(model),
        "rigs": _rigs(model),
        "frames": _frames(model),
        "images": _images(model),
        "points3D": _points(model.points),
    }
    return {stem: (encode(f"{line}\n") for line in each) for stem, each in lines.items()}


def _header(what: str, count: int, *layouts: str) -> Iterator[str]:
    yield f"# The list of {what}, each as:"
    yield from (f"#   {layout}" for layout in layouts)
    yield f"# Number of {what}: {count}"


def _numbers(values: Iterable[float]) -> str:
    return " ".join(f"{value:.17g}" for value in values)


def _sensor(sensor: Sensor) -> str:
    return f"{'CAMERA' if sensor[0] == CAMERA else 'IMU'} {sensor[1]}"


def _cameras(model: Model) -> Iterator[str]:
    yield from _header("cameras", len(model.cameras), "CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]")
    for camera_id, camera in sorted(model.cameras.items()):
        size = f"{camera.width} {camera.height}"
        yield f"{camera_id} {camera.model_name} {size} {_numbers(camera.params)}"


def _rigs(model: Model) -> Iterator[str]:
    others = f"SENSORS[] as (SENSOR_TYPE, SENSOR_ID, HAS_POSE, [{_POSE}])"
    layout = f"RIG_ID, NUM_SENSORS, REF_SENSOR_TYPE, REF_SENSOR_ID, {others}"
    yield from _header("rigs", len(model.rigs), layout)
    for rig_id, rig in sorted(model.rigs.items()):
        words = [f"{rig_id} {len(rig.sensors)} {_sensor(rig.reference)}"]
        for sensor, pose in sorted(rig.sensor_from_rig.items()):
            words += _sensor(sensor), "0" if pose is None else f"1 {_numbers(pose_values(pose))}"
        yield " ".join(words)


def _frames(model: Model) -> Iterator[str]:
    data_layout = "NUM_DATA_IDS, DATA_IDS[] as (SENSOR_TYPE, SENSOR_ID, DATA_ID)"
    yield from _header("frames", len(model.frames), f"FRAME_ID, RIG_ID, {_POSE}, {data_layout}")
    for frame_id, frame in sorted(model.frames.items()):
        pose = _numbers(pose_values(frame.rig_from_world))
        data = " ".join(f"{_sensor(sensor)} {data_id}" for sensor, data_id in sorted(frame.data))
        yield f"{frame_id} {frame.rig_id} {pose} {len(frame.data)} {data}"


def _images(model: Model) -> Iterator[str]:
    layouts = f"IMAGE_ID, {_POSE}, CAMERA_ID, NAME", "POINTS2D[] as (X, Y, POINT3D_ID)"
    yield from _header("images", len(model.images), *layouts)
    for (image_id, image), ids in zip(model.images.items(), model.point_ids(), strict=True):
        pose = _numbers(pose_values(model.cam_from_world(image_id)))
        yield f"{image_id} {pose} {image.camera_id} {image.name}"
        yield " ".join(map("{:.17g} {:.17g} {}".format, *image.points2D.T.tolist(), ids.tolist()))


def _points(points: Points) -> Iterator[str]:
    layout = "POINT3D_ID, X, Y, Z, R, G, B, ERROR, TRACK[] as (IMAGE_ID, POINT2D_IDX)"
    yield from _header("points", len(points), layout)
    values = np.column_stack([points.xyz, points.colors, points.errors_px]).tolist()
    stops = np.cumsum(points.track_lengths).tolist()
    for point_id, row, start, stop in zip(points.ids, values, [0, *stops], stops, strict=False):
        track = points.observations[start:stop].ravel().tolist()
        yield " ".join([str(point_id), _numbers(row), *map(str, track)])
