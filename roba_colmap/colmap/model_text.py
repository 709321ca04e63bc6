"""COLMAP's text model files, as other tools, editors and operating systems write them."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..messages import warn
from .names import encode, read_lines
from .records import (
    CAMERA,
    IMU,
    FrameRecord,
    ImageRecord,
    PointRecord,
    Records,
    RigRecord,
    Sensor,
    blaming,
    check_id,
    check_limit,
    make_camera,
    make_pose,
    make_sensor,
)

# A comma alone is not a separator: it could be a decimal one.
_SEPARATOR = re.compile(r",?\s+")
_WINDOWS_NAN = re.compile(r"[+-]?(nan\(\w*\)|1\.#(IND|QNAN)0*)", re.IGNORECASE)
_DECLARED_COUNT = re.compile(r"#\s*Number of \w+: (\d{1,18})")
_NUM_IMAGE_FIELDS = 9  # Before the name.


def _split(line: str) -> list[str]:
    return _SEPARATOR.split(line.rstrip(",")) if "," in line else line.split()


def _number(word: str) -> float:
    try:
        return float(word.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        if _WINDOWS_NAN.fullmatch(word):
            return math.nan
        raise ValueError(f"{word[:40]!r} is not a number") from None


def _integer(word: str) -> int:
    try:
        return int(word)
    except ValueError:
        if (number := _number(word)).is_integer():
            return int(number)
        raise ValueError(f"{word[:40]!r} is not a whole number") from None


class _Fields:
    def __init__(self, words: list[str]) -> None:
        self._words, self._taken = words, 0

    def words(self, count: int | None = None) -> list[str]:
        """The next `count`, or all that are left."""
        stop = len(self._words) if count is None else self._taken + count
        if stop > len(self._words):
            raise ValueError("the line has too few fields")
        start, self._taken = self._taken, stop
        return self._words[start:stop]

    def numbers(self, count: int | None = None) -> list[float]:
        return [_number(word) for word in self.words(count)]

    def integers(self, count: int | None = None) -> list[int]:
        return [_integer(word) for word in self.words(count)]

    def integer(self) -> int:
        return self.integers(1)[0]

    def sensor(self) -> Sensor:
        (word,) = self.words(1)
        sensor_type = {"CAMERA": CAMERA, "IMU": IMU}.get(word.upper())
        return make_sensor(_integer(word) if sensor_type is None else sensor_type, self.integer())


def _camera(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    camera_id = check_id(fields.integer(), "camera", records.cameras)
    (model,), (width, height) = fields.words(1), fields.integers(2)
    records.cameras[camera_id] = make_camera(
        camera_id, model.upper(), width, height, fields.numbers()
    )


def _rig(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    rig_id, num_sensors = fields.integers(2)
    if num_sensors:
        rig = RigRecord(fields.sensor())
        for _ in range(num_sensors - 1):
            sensor, has_pose = fields.sensor(), fields.integer()
            pose = make_pose(fields.numbers(7), f"rig {rig_id}") if has_pose else None
            rig.sensor_from_rig[sensor] = pose
        records.rigs[check_id(rig_id, "rig", records.rigs)] = rig


def _frame(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    frame_id, rig_id = fields.integers(2)
    frame = FrameRecord(rig_id, make_pose(fields.numbers(7), f"frame {frame_id}"))
    for _ in range(fields.integer()):
        frame.data.append((fields.sensor(), check_id(fields.integer(), "data")))
    records.frames[check_id(frame_id, "frame", records.frames)] = frame


def _points2d(line: str) -> np.ndarray | None:
    """The (n, 3) values of a POINTS2D line, or None if this is no such line."""
    words = _split(line)
    try:
        return None if len(words) % 3 else np.array(list(map(_number, words))).reshape(-1, 3)
    except ValueError:
        return None


def _image(line: str, records: Records) -> None:
    """Lines are told apart by their content, because POINTS2D lines may be empty or missing."""
    last = records.images[next(reversed(records.images))] if records.images else None
    if last and not len(last.points2D) and (points := _points2d(line)) is not None:
        check_limit(len(points), "keypoints in an image")
        last.points2D = points[:, :2]
        last.num_points3D = int(np.count_nonzero((points[:, 2] >= 0) & (points[:, 2] < 2.0**63)))
        return
    words = _SEPARATOR.split(line, maxsplit=_NUM_IMAGE_FIELDS)
    if len(words) <= _NUM_IMAGE_FIELDS:
        raise ValueError("this is neither an image, with ten fields, nor its points, in triples")
    fields = _Fields(words)
    image_id, pose, camera_id = fields.integer(), fields.numbers(7), fields.integer()
    name = words[-1]
    check_limit(len(encode(name)), "bytes in a name")
    image = ImageRecord(name, camera_id, make_pose(pose, f"image {name}"))
    records.images[check_id(image_id, "image", records.images)] = image


def _point(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    point_id, xyz, color = fields.integer(), fields.numbers(3), fields.integers(3)
    (error,), track = fields.numbers(1), fields.integers()
    if len(track) % 2 or not all(0 <= value <= 255 for value in color):
        raise ValueError(f"point {point_id} has half a track element or a colour out of range")
    records.points[check_id(point_id, "point", records.points)] = PointRecord(
        xyz, color, error, track
    )


_READERS: dict[str, tuple[str, Callable[[str, Records], None]]] = {
    "cameras": ("cameras", _camera),
    "rigs": ("rigs", _rig),
    "frames": ("frames", _frame),
    "images": ("images", _image),
    "points3D": ("points", _point),
}


def read_text_file(path: Path, records: Records) -> None:
    """Add what one of the five files holds."""
    what, read_line = _READERS[path.stem]
    items, declared = getattr(records, what), 0
    with blaming(path):
        for number, line in enumerate(read_lines(path), start=1):
            if match := _DECLARED_COUNT.match(line):
                declared = int(match[1])
            elif line and not line.startswith("#"):
                try:
                    read_line(line, records)
                    check_limit(len(items), what)
                except ValueError as error:
                    raise ValueError(f"line {number}: {error}") from error
    if len(items) < declared:
        warn(f"{path} holds {len(items)} {what}, but its header says {declared}: was it cut short?")
