"""COLMAP's binary model files. Every count is checked against the bytes that are left."""

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .names import decode
from .records import (
    LIMITS,
    FrameRecord,
    ImageRecord,
    PointRecord,
    Records,
    RigRecord,
    blaming,
    check_id,
    check_limit,
    count_params,
    make_camera,
    make_pose,
    make_sensor,
    model_name,
)

_POINT2D = np.dtype([("xy", "<f8", 2), ("point3D_id", "<i8")])


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0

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
    params = cursor.take(f"{count_params(model)}d")
    records.cameras[camera_id] = make_camera(camera_id, model, width, height, params)


def _rig(cursor: _Cursor, records: Records) -> None:
    rig_id, num_sensors = cursor.take("II")
    if num_sensors:
        rig = RigRecord(make_sensor(*cursor.take("iI")))
        for _ in range(num_sensors - 1):
            sensor, (has_pose,) = make_sensor(*cursor.take("iI")), cursor.take("B")
            pose = make_pose(cursor.take("7d"), f"rig {rig_id}") if has_pose else None
            rig.sensor_from_rig[sensor] = pose
        records.rigs[check_id(rig_id, "rig", records.rigs)] = rig


def _frame(cursor: _Cursor, records: Records) -> None:
    frame_id, rig_id, *pose, num_data = cursor.take("II7dI")
    frame = FrameRecord(rig_id, make_pose(pose, f"frame {frame_id}"))
    for _ in range(num_data):
        frame.data.append((make_sensor(*cursor.take("iI")), check_id(cursor.take("Q")[0], "data")))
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
        int(np.count_nonzero(points["point3D_id"] != -1)),
    )


def _point(cursor: _Cursor, records: Records) -> None:
    point_id, x, y, z, red, green, blue, error, length = cursor.take("Q3d3BdQ")
    track = cursor.array(np.dtype("<u4"), 2 * length).tolist()
    point = PointRecord((x, y, z), (red, green, blue), error, track)
    records.points[check_id(point_id, "point", records.points)] = point


_READERS: dict[str, tuple[str, Callable[[_Cursor, Records], None]]] = {
    "cameras": ("cameras", _camera),
    "rigs": ("rigs", _rig),
    "frames": ("frames", _frame),
    "images": ("images", _image),
    "points3D": ("points", _point),
}


def read_binary_file(path: Path, records: Records) -> None:
    """Add what one of the five files holds."""
    what, read_item = _READERS[path.stem]
    with blaming(path):
        cursor = _Cursor(path.read_bytes())
        (count,) = cursor.take("Q")
        if 8 * count > len(cursor.data):
            raise ValueError(f"it claims {count} {what} in {len(cursor.data)} bytes: it is damaged")
        for _ in range(check_limit(count, what)):
            read_item(cursor, records)
        if cursor.offset != len(cursor.data):
            raise ValueError(f"bytes follow its {count} {what}: the file is damaged")
