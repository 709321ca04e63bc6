"""COLMAP's binary model files. Every count is checked against the bytes that are left."""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..scene.points import Points
from .model import Frame, Model, Rig
from .names import decode, encode
from .records import (
    FIRST_DISPUTED_MODEL_ID,
    LIMITS,
    ImageRecord,
    Records,
    blaming,
    check_id,
    check_limit,
    check_point_ids,
    count_params,
    make_camera,
    make_pose,
    make_sensor,
    model_name,
    pose_values,
)

_POINT2D = np.dtype([("xy", "<f8", 2), ("point3D_id", "<i8")])
_POINT = np.dtype(  # Its track follows.
    [("id", "<u8"), ("xyz", "<f8", 3), ("color", "u1", 3), ("error", "<f8"), ("length", "<u8")]
)
_OBSERVATION_BYTES = 8


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.offset = 0
        self.suspicion = ""  # What may explain any error from here on.

    def skip(self, size: int) -> int:
        """Return where the skipped bytes start."""
        if self.offset + size > len(self.data):
            raise ValueError("the file is cut short or damaged")
        self.offset += size
        return self.offset - size

    def take(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from("<" + layout, self.data, self.skip(struct.calcsize("<" + layout)))

    def array(self, dtype: np.dtype[Any], count: int) -> np.ndarray:
        return np.frombuffer(self.data, dtype, count, self.skip(dtype.itemsize * count))

    def name(self) -> str:
        end = self.data.find(b"\0", self.offset, self.offset + LIMITS["bytes in a name"] + 1)
        if end < 0:
            raise ValueError("an image name has no end: the file is cut short or damaged")
        return decode(self.data[self.skip(end + 1 - self.offset) : end])


def _camera(cursor: _Cursor, records: Records) -> None:
    camera_id, model_id, width, height = cursor.take("IiQQ")
    check_id(camera_id, "camera", records.cameras)
    model = model_name(model_id)
    if model_id >= FIRST_DISPUTED_MODEL_ID and not cursor.suspicion:
        # The file does not say how many parameters follow.
        cursor.suspicion = (
            f"; or did a fork of COLMAP write it, whose model {model_id} is not {model}?"
        )
    params = cursor.take(f"{count_params(model)}d")
    records.cameras[camera_id] = make_camera(camera_id, model, width, height, params)


def _rig(cursor: _Cursor, records: Records) -> None:
    rig_id, num_sensors = cursor.take("II")
    if num_sensors:
        reference = make_sensor(*cursor.take("iI"))
        poses = {}
        for _ in range(num_sensors - 1):
            sensor = make_sensor(*cursor.take("iI"))
            (has_pose,) = cursor.take("B")
            poses[sensor] = make_pose(cursor.take("7d"), f"rig {rig_id}") if has_pose else None
        records.rigs[check_id(rig_id, "rig", records.rigs)] = Rig(reference, poses)


def _frame(cursor: _Cursor, records: Records) -> None:
    frame_id, rig_id, *pose, num_data = cursor.take("II7dI")
    data = tuple(
        (make_sensor(*cursor.take("iI")), check_id(cursor.take("Q")[0], "data"))
        for _ in range(num_data)
    )
    frame = Frame(rig_id, make_pose(pose, f"frame {frame_id}"), data)
    records.frames[check_id(frame_id, "frame", records.frames)] = frame


def _image(cursor: _Cursor, records: Records) -> None:
    image_id, *pose, camera_id = cursor.take("I7dI")
    name = cursor.name()
    points = cursor.array(_POINT2D, cursor.take("Q")[0])
    check_limit(len(points), "keypoints in an image")
    records.images[check_id(image_id, "image", records.images)] = ImageRecord(
        name,
        camera_id,
        make_pose(pose, f"image {name}"),
        points["xy"],
        points["point3D_id"],
    )


def _in_headers(track_lengths: np.ndarray) -> np.ndarray:
    """For each byte of the points, whether it belongs to a point itself or to its track."""
    sizes = np.column_stack(
        [np.full(len(track_lengths), _POINT.itemsize), _OBSERVATION_BYTES * track_lengths]
    )
    return np.repeat(np.tile([True, False], len(sizes)), sizes.ravel())


def _points(cursor: _Cursor, count: int) -> Points:
    """Only a track's length tells where the next point starts. The rest is read in bulk."""
    read_length = struct.Struct(f"<{_POINT.itemsize - 8}xQ").unpack_from
    data = cursor.data
    stop = cursor.offset
    header_bytes = _POINT.itemsize
    lengths: list[int] = []
    try:
        for _ in range(count):
            lengths += read_length(data, stop)
            stop += header_bytes + _OBSERVATION_BYTES * lengths[-1]
    except (struct.error, OverflowError):
        raise ValueError("the file is cut short or damaged") from None
    raw = cursor.array(np.dtype(np.uint8), stop - cursor.offset)
    track_lengths = np.array(lengths, np.int64)
    in_headers = _in_headers(track_lengths)
    headers = raw[in_headers].view(_POINT)
    observations = raw[~in_headers].view("<u4")
    ids, xyz, colors, errors_px = (headers[name].copy() for name in ("id", "xyz", "color", "error"))
    check_point_ids(ids)
    return Points(ids, xyz, colors, errors_px, track_lengths, observations.reshape(-1, 2))


_READERS: dict[str, Callable[[_Cursor, Records], None]] = {
    "cameras": _camera,
    "rigs": _rig,
    "frames": _frame,
    "images": _image,
}


def read_binary_file(path: Path, records: Records) -> None:
    """Add what one of the five files holds."""
    with blaming(path):
        cursor = _Cursor(path.read_bytes())
        try:
            _read_all(cursor, path.stem.removesuffix("3D"), records)
        except ValueError as error:
            raise ValueError(f"{error}{cursor.suspicion}") from error


def _read_all(cursor: _Cursor, what: str, records: Records) -> None:
    (count,) = cursor.take("Q")
    if 8 * count > len(cursor.data):
        raise ValueError(f"it claims {count} {what} in {len(cursor.data)} bytes: it is damaged")
    check_limit(count, what)
    if what == "points":
        records.points = _points(cursor, count)
    else:
        for _ in range(count):
            _READERS[what](cursor, records)
    if cursor.offset != len(cursor.data):
        raise ValueError(f"bytes follow its {count} {what}: the file is damaged")


def binary_files(model: Model) -> dict[str, Iterator[bytes]]:
    """The content of the five files, by their stems."""
    return {
        "cameras": _camera_bytes(model),
        "rigs": _rig_bytes(model),
        "frames": _frame_bytes(model),
        "images": _image_bytes(model),
        "points3D": _point_bytes(model.points),
    }


def _camera_bytes(model: Model) -> Iterator[bytes]:
    yield struct.pack("<Q", len(model.cameras))
    for camera_id, camera in sorted(model.cameras.items()):
        yield struct.pack("<IiQQ", camera_id, int(camera.model), camera.width, camera.height)
        yield camera.params.astype("<f8").tobytes()


def _rig_bytes(model: Model) -> Iterator[bytes]:
    yield struct.pack("<Q", len(model.rigs))
    for rig_id, rig in sorted(model.rigs.items()):
        yield struct.pack("<IIiI", rig_id, len(rig.sensors), *rig.reference)
        for sensor, pose in sorted(rig.sensor_from_rig.items()):
            yield struct.pack("<iIB", *sensor, pose is not None)
            yield b"" if pose is None else struct.pack("<7d", *pose_values(pose))


def _frame_bytes(model: Model) -> Iterator[bytes]:
    yield struct.pack("<Q", len(model.frames))
    for frame_id, frame in sorted(model.frames.items()):
        pose = pose_values(frame.rig_from_world)
        yield struct.pack("<II7dI", frame_id, frame.rig_id, *pose, len(frame.data))
        for sensor, data_id in sorted(frame.data):
            yield struct.pack("<iIQ", *sensor, data_id)


def _image_bytes(model: Model) -> Iterator[bytes]:
    yield struct.pack("<Q", len(model.images))
    for (image_id, image), ids in zip(model.images.items(), model.point_ids(), strict=True):
        pose = pose_values(model.cam_from_world(image_id))
        points2D = np.empty(len(ids), _POINT2D)
        points2D["xy"] = image.points2D
        points2D["point3D_id"] = ids
        yield struct.pack("<I7dI", image_id, *pose, image.camera_id) + encode(image.name) + b"\0"
        yield struct.pack("<Q", len(ids)) + points2D.tobytes()


def _point_bytes(points: Points) -> Iterator[bytes]:
    yield struct.pack("<Q", len(points))
    headers = np.empty(len(points), _POINT)
    headers["id"] = points.ids
    headers["xyz"] = points.xyz
    headers["color"] = points.colors
    headers["error"] = points.errors_px
    headers["length"] = points.track_lengths
    in_headers = _in_headers(points.track_lengths)
    raw = np.empty(len(in_headers), np.uint8)
    raw[in_headers] = headers.view(np.uint8)
    raw[~in_headers] = np.ascontiguousarray(points.observations, "<u4").ravel().view(np.uint8)
    yield raw.tobytes()
