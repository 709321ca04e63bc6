"""What the files of a model or a database say, as plain, checked values.

pycolmap's readers can hang, exhaust memory or silently lose images, and its setters check little.
So every file is parsed into these records first.
"""

import math
import struct
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..scene.points import NO_POINTS, Points
from .model import CAMERA, IMU, NO_POINTS2D, Frame, Rig, Sensor, StoredPosition

LIMITS = {
    "cameras": 2_000_000,
    "rigs": 2_000_000,
    "frames": 2_000_000,
    "images": 2_000_000,
    "keypoints in an image": 10_000_000,
    "matches in a pair": 10_000_000,
    "pairs": 500_000_000,
    "points": 1_000_000_000,
    "bytes in a name": 4096,
    "pixels along a side": 1_000_000,
}
_NO_IDS = np.empty(0, np.int64)
_MAX_ID = 2**32 - 2
_MAX_MAGNITUDE = 1e30  # Beyond this, squares overflow float32.

CAMERA_MODELS = {int(model): name for name, model in pycolmap.CameraModelId.__members__.items()}
del CAMERA_MODELS[int(pycolmap.CameraModelId.INVALID)]
# This id was free for years, so forks have given it and the next ones to models of their own.
FIRST_DISPUTED_MODEL_ID = 11


@dataclass
class ImageRecord:
    name: str
    camera_id: int
    cam_from_world: pycolmap.Rigid3d | None = None
    points2D: np.ndarray = field(default_factory=lambda: NO_POINTS2D)  # (n, 2) pixels.
    # (n,) int64: the point that the file says each belongs to, or -1.
    point3D_ids: np.ndarray = field(default_factory=lambda: _NO_IDS)
    gravity: np.ndarray | None = None
    position: StoredPosition | None = None


@dataclass
class Records:
    """Everything by its id."""

    cameras: dict[int, pycolmap.Camera] = field(default_factory=dict)
    rigs: dict[int, Rig] = field(default_factory=dict)
    frames: dict[int, Frame] = field(default_factory=dict)
    images: dict[int, ImageRecord] = field(default_factory=dict)
    points: Points = NO_POINTS


@contextmanager
def blaming(place: Path | str) -> Iterator[None]:
    """Turn what parsing raises into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: cannot read it: {error.strerror or error}") from error
    except ValueError as error:
        raise InputError(f"{place}: {error}") from error


def check_limit(count: int, what: str) -> int:
    if count > LIMITS[what]:
        raise ValueError(f"{count} {what} is past the limit of {LIMITS[what]}")
    return count


def check_id(value: int, kind: str, taken: Container[int] = ()) -> int:
    if not 0 <= value <= (2**64 - 2 if kind == "point" else _MAX_ID):
        raise ValueError(f"{kind} id {value} is out of range")
    if value in taken:
        raise ValueError(f"{kind} id {value} occurs twice")
    return value


def check_point_ids(ids: np.ndarray) -> None:
    ordered = np.sort(ids)
    for twice in ordered[1:][ordered[1:] == ordered[:-1]][:1]:
        raise ValueError(f"point id {twice} occurs twice")
    check_id(int(ids.max(initial=0)), "point")


def doubles(blob: bytes, owner: str, count: int | None = None) -> tuple[float, ...]:
    if len(blob) % 8 or (count is not None and len(blob) != 8 * count):
        raise ValueError(f"{owner} has parameters of the wrong size: {len(blob)} bytes")
    return struct.unpack(f"{len(blob) // 8}d", blob)


def make_sensor(sensor_type: int, sensor_id: int) -> Sensor:
    if sensor_type not in (CAMERA, IMU):
        raise ValueError(f"sensor type {sensor_type} is unknown")
    return sensor_type, check_id(sensor_id, "sensor")


def model_name(model_id: int) -> str:
    if model_id not in CAMERA_MODELS:
        raise _unknown_model(model_id)
    return CAMERA_MODELS[model_id]


@cache
def count_params(model: str) -> int:
    if model not in CAMERA_MODELS.values():
        raise _unknown_model(model)
    return len(pycolmap.Camera.create_from_model_name(0, model, 1.0, 1, 1).params)


def _unknown_model(model: int | str) -> ValueError:
    return ValueError(
        f"camera model {model} is unknown to pycolmap {pycolmap.__version__}; unless the file is "
        "damaged, a newer COLMAP or a fork of it wrote it"
    )


def make_camera(
    camera_id: int, model: str, width: int, height: int, params: Sequence[float]
) -> pycolmap.Camera:
    if len(params) != (expected := count_params(model)):
        raise ValueError(
            f"camera {camera_id} has {len(params)} parameters; {model} needs {expected}"
        )
    if not 0 < min(width, height) <= max(width, height) <= LIMITS["pixels along a side"]:
        raise ValueError(f"camera {camera_id} has the impossible size {width} x {height}")
    camera = pycolmap.Camera.create_from_model_name(camera_id, model, 1.0, width, height)
    camera.params = np.array(params)
    check_camera(camera)
    return camera


def check_camera(camera: pycolmap.Camera) -> None:
    if not camera.verify_params():
        raise ValueError(f"camera {camera.camera_id} has the wrong number of parameters")
    params = camera.params.tolist()
    scales = [params[i] for i in camera.focal_length_idxs() or range(len(params))]
    if not all(abs(value) < _MAX_MAGNITUDE for value in params):
        raise ValueError(f"camera {camera.camera_id} has parameters that are NaN or infinite")
    if not 1e-3 < min(scales) <= max(scales) < 1e9:
        raise ValueError(f"camera {camera.camera_id} has an impossible focal length: {scales}")


def make_pose(values: Sequence[float], owner: str) -> pycolmap.Rigid3d:
    """From qw qx qy qz tx ty tz. The translation may be NaN, as rotation averaging leaves it."""
    w, x, y, z = values[:4]
    norm = math.hypot(w, x, y, z)
    if not 1e-6 < norm < _MAX_MAGNITUDE:
        raise ValueError(f"{owner} has a zero or NaN quaternion")
    if any(abs(value) > _MAX_MAGNITUDE for value in values[4:]):
        raise ValueError(f"{owner} has an infinite translation")
    if abs(norm - 1.0) < 1e-14:  # A pose that is kept must be written back bit for bit.
        norm = 1.0
    rotation = pycolmap.Rotation3d(np.array([x, y, z, w]) / norm)
    return pycolmap.Rigid3d(rotation, np.array(values[4:], float))


def pose_values(pose: pycolmap.Rigid3d) -> list[float]:
    """The inverse of `make_pose`."""
    x, y, z, w = pose.rotation.quat.tolist()
    return [w, x, y, z, *pose.translation.tolist()]
