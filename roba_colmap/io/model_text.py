"""COLMAP's text model files, as other tools, editors and operating systems write them."""

import math
import re
from collections.abc import Callable, Sized
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ..scene.points import Points
from ..support.messages import warn
from .model import CAMERA, IMU, Frame, Rig, Sensor
from .names import encode, read_lines
from .records import (
    ImageRecord,
    Records,
    blaming,
    check_id,
    check_limit,
    check_point_ids,
    make_camera,
    make_pose,
    make_sensor,
)

# A comma alone is not a separator: it could be a decimal one.
_SEPARATOR = re.compile(r",?\s+")
_WINDOWS_NAN = re.compile(r"[+-]?(nan\(\w*\)|1\.#(IND|QNAN)0*)", re.IGNORECASE)
_DECLARED_COUNT = re.compile(r"#\s*Number of \w+: (\d{1,18})")
_SENSOR_TYPES = {"CAMERA": CAMERA, "IMU": IMU}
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
        self._words = words
        self._taken = 0

    def words(self, count: int | None = None) -> list[str]:
        """The next `count`, or all that are left."""
        stop = len(self._words) if count is None else self._taken + count
        if stop > len(self._words):
            raise ValueError("the line has too few fields")
        start = self._taken
        self._taken = stop
        return self._words[start:stop]

    def numbers(self, count: int | None = None) -> list[float]:
        return [_number(word) for word in self.words(count)]

    def integers(self, count: int | None = None) -> list[int]:
        return [_integer(word) for word in self.words(count)]

    def integer(self) -> int:
        return self.integers(1)[0]

    def sensor(self) -> Sensor:
        (word,) = self.words(1)
        sensor_type = _SENSOR_TYPES.get(word.upper())
        return make_sensor(_integer(word) if sensor_type is None else sensor_type, self.integer())


def _camera(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    camera_id = check_id(fields.integer(), "camera", records.cameras)
    (model,) = fields.words(1)
    width, height = fields.integers(2)
    records.cameras[camera_id] = make_camera(
        camera_id, model.upper(), width, height, fields.numbers()
    )


def _rig(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    rig_id, num_sensors = fields.integers(2)
    if num_sensors:
        reference = fields.sensor()
        poses = {}
        for _ in range(num_sensors - 1):
            sensor = fields.sensor()
            has_pose = fields.integer()
            poses[sensor] = make_pose(fields.numbers(7), f"rig {rig_id}") if has_pose else None
        records.rigs[check_id(rig_id, "rig", records.rigs)] = Rig(reference, poses)


def _frame(line: str, records: Records) -> None:
    fields = _Fields(_split(line))
    frame_id, rig_id = fields.integers(2)
    pose = make_pose(fields.numbers(7), f"frame {frame_id}")
    num_data = fields.integer()
    data = tuple((fields.sensor(), check_id(fields.integer(), "data")) for _ in range(num_data))
    records.frames[check_id(frame_id, "frame", records.frames)] = Frame(rig_id, pose, data)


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
        ids = points[:, 2]
        last.point3D_ids = np.where((ids >= 0) & (ids < 2.0**63), ids, -1).astype(np.int64)
        return
    words = _SEPARATOR.split(line, maxsplit=_NUM_IMAGE_FIELDS)
    if len(words) <= _NUM_IMAGE_FIELDS:
        raise ValueError("this is neither an image, with ten fields, nor its points, in triples")
    fields = _Fields(words)
    image_id = fields.integer()
    pose = fields.numbers(7)
    camera_id = fields.integer()
    name = words[-1]
    check_limit(len(encode(name)), "bytes in a name")
    image = ImageRecord(name, camera_id, make_pose(pose, f"image {name}"))
    records.images[check_id(image_id, "image", records.images)] = image


_PointRow = tuple[int, list[float], list[int], float, list[int]]


def _point(line: str, rows: list[_PointRow]) -> None:
    fields = _Fields(_split(line))
    point_id = fields.integer()
    xyz = fields.numbers(3)
    color = fields.integers(3)
    (error,) = fields.numbers(1)
    track = fields.integers()
    if len(track) % 2 or not all(0 <= value <= 255 for value in color):
        raise ValueError(f"point {point_id} has half a track element or a colour out of range")
    if track and not 0 <= min(track) <= max(track) < 2**32:
        raise ValueError(f"point {point_id} has a track element out of range")
    rows.append((check_id(point_id, "point"), xyz, color, error, track))


def _to_points(rows: list[_PointRow]) -> Points:
    ids, xyz, colors, errors_px, tracks = zip(*rows, strict=True)
    points = Points(
        ids=np.array(ids, np.uint64),
        xyz=np.array(xyz),
        colors=np.array(colors, np.uint8),
        errors_px=np.array(errors_px),
        track_lengths=np.array([len(track) // 2 for track in tracks]),
        observations=np.fromiter(chain.from_iterable(tracks), np.uint32).reshape(-1, 2),
    )
    check_point_ids(points.ids)
    return points


_READERS = {"cameras": _camera, "rigs": _rig, "frames": _frame, "images": _image}


def read_text_file(path: Path, records: Records) -> None:
    """Add what one of the five files holds."""
    with blaming(path):
        if path.stem in _READERS:
            read_line = partial(_READERS[path.stem], records=records)
            _read_items(path, path.stem, read_line, getattr(records, path.stem))
        else:
            rows: list[_PointRow] = []
            _read_items(path, "points", partial(_point, rows=rows), rows)
            records.points = _to_points(rows) if rows else records.points


def _read_items(path: Path, what: str, read_line: Callable[[str], None], items: Sized) -> None:
    declared = 0
    for number, line in enumerate(read_lines(path), start=1):
        if match := _DECLARED_COUNT.match(line):
            declared = int(match[1])
        elif line and not line.startswith("#"):
            try:
                read_line(line)
                check_limit(len(items), what)
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from error
    if len(items) < declared:
        warn(f"{path} holds {len(items)} {what}, but its header says {declared}: was it cut short?")
