"""The tables of a database file of any COLMAP version, but for the descriptors."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pycolmap

from .connection import Connection, columns_of
from .matches import StoredGeometry
from .model import CAMERA, Frame, Rig, Sensor, StoredPosition
from .names import decode
from .records import (
    FIRST_DISPUTED_MODEL_ID,
    ImageRecord,
    Records,
    check_id,
    check_limit,
    count_params,
    doubles,
    make_camera,
    make_pose,
    make_sensor,
    model_name,
)

# COLMAP used the second name in 2017. A later COLMAP adds an empty table of the first name.
_PAIR_TABLES = ("two_view_geometries", "inlier_matches")
_GEOMETRY_COLUMNS = ("F", "E", "H", "qvec", "tvec", "camera1", "camera2")
_NO_SYSTEM = int(pycolmap.PosePriorCoordinateSystem.UNDEFINED)
_CAMERA_HEADER = struct.Struct("<IiQQ?Q")  # Id, model, width, height, prior, number of parameters.


class FileTables:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        filled = (table for table in _PAIR_TABLES if self._has_rows(table))
        present = (table for table in _PAIR_TABLES if columns_of(connection, table))
        self.pair_table = next(filled, None) or next(present, _PAIR_TABLES[0])
        for table in ("cameras", "images", "keypoints", self.pair_table):
            if not columns_of(connection, table):
                raise ValueError(f"not a COLMAP database: it has no table {table}")

    def records(self) -> Records:
        records = Records()
        self._read_cameras_and_images(records)
        rig_tables = ("rigs", "rig_sensors", "frames", "frame_data")
        if all(columns_of(self._connection, table) for table in rig_tables):
            self._read_rigs_and_frames(records)
        return records

    def keypoints(self, records: Records) -> Iterator[tuple[int, np.ndarray]]:
        for image_id, rows, cols, blob in self._select("keypoints", "image_id rows cols", "data"):
            if image_id in records.images and rows:
                check_limit(rows, "keypoints in an image")
                if cols < 2 or len(blob) != 4 * rows * cols:
                    name = records.images[image_id].name
                    raise ValueError(
                        f"{rows} x {cols} keypoints of {name} do not fit {len(blob)} bytes"
                    )
                yield image_id, np.frombuffer(blob, np.float32).reshape(rows, cols)

    def pairs(self) -> Iterator[tuple[int, int, int, bytes]]:
        return self._select(self.pair_table, "pair_id rows config", "data")

    def raw_matches(self, pair_id: int) -> bytes:
        if not self._has_raw_table:
            return b""
        query = f"SELECT ifnull(CAST(data AS BLOB), x'') FROM matches WHERE pair_id = {pair_id:d}"
        return b"".join(blob for (blob,) in self._connection.execute(query))

    @cached_property
    def _has_raw_table(self) -> bool:
        return {"pair_id", "data"} <= columns_of(self._connection, "matches")

    def geometries(self) -> Iterator[tuple[int, StoredGeometry]]:
        present = columns_of(self._connection, self.pair_table)
        blobs = " ".join(name if name in present else "NULL" for name in _GEOMETRY_COLUMNS)
        rows = self._select(self.pair_table, "pair_id config", blobs)
        for pair_id, config, *matrices, qvec, tvec, camera1, camera2 in rows:
            pose = qvec and tvec and qvec + tvec
            cameras = _camera(camera1), _camera(camera2)
            yield pair_id, StoredGeometry(config, tuple(matrices), pose, cameras)

    def gravity(self) -> Iterator[tuple[int, np.ndarray]]:
        if {"gravity", "corr_data_id"} <= columns_of(self._connection, "pose_priors"):
            rows = self._select("pose_priors", "corr_data_id corr_sensor_type", "gravity")
            for image_id, sensor_type, blob in rows:
                if blob and sensor_type == CAMERA:
                    yield image_id, np.array(doubles(blob, f"the gravity of image {image_id}", 3))

    def positions(self) -> Iterator[tuple[int, StoredPosition]]:
        """An image may come twice, as migration keeps the old columns. The later one is newer."""
        if {"prior_tx", "prior_ty", "prior_tz"} <= columns_of(self._connection, "images"):
            xyz = ", ".join(f"CAST(prior_t{axis} AS REAL)" for axis in "xyz")
            for image_id, *values in self._connection.execute(
                f"SELECT image_id, {xyz} FROM images"
            ):
                if any(values):  # Unset is NULL or zero.
                    unknown = np.full((3, 3), np.nan)
                    yield image_id, StoredPosition(np.array(values, float), unknown, _NO_SYSTEM)
        present = columns_of(self._connection, "pose_priors")
        owner = (
            "corr_data_id corr_sensor_type" if "corr_data_id" in present else f"image_id {CAMERA}"
        )
        if {owner.split()[0], "position", "coordinate_system"} <= present:
            spread = "position_covariance" if "position_covariance" in present else "NULL"
            rows = self._select("pose_priors", f"{owner} coordinate_system", f"position {spread}")
            for image_id, sensor_type, system, position, covariance in rows:
                if sensor_type == CAMERA:
                    matrix = _numbers(covariance, 9).reshape(3, 3)
                    yield image_id, StoredPosition(_numbers(position, 3), matrix, system)

    def prior_rotations(self) -> Iterator[tuple[int, np.ndarray]]:
        """The (4,) wxyz quaternions that could go with a position before COLMAP 3.10."""
        columns = [f"prior_q{axis}" for axis in "wxyz"]
        if set(columns) <= columns_of(self._connection, "images"):
            wxyz = ", ".join(f"CAST({column} AS REAL)" for column in columns)
            for image_id, *row in self._connection.execute(f"SELECT image_id, {wxyz} FROM images"):
                if None not in row and 0.5 < math.hypot(*row) < 2.0:  # Unset is NULL or zero.
                    yield image_id, np.array(row)

    def has_pairs(self) -> bool:
        return self._has_rows(self.pair_table)

    def has_raw_matches(self) -> bool:
        return self._has_rows("matches")

    def _has_rows(self, table: str) -> bool:
        query = f"SELECT 1 FROM {table} LIMIT 1"
        return bool(columns_of(self._connection, table) and list(self._connection.execute(query)))

    def _select(self, table: str, integers: str, blobs: str = "") -> Iterator[Any]:
        """Rows in the order of their first column. Any column may hold any type, so cast."""
        columns = [f"ifnull(CAST({column} AS INTEGER), -1)" for column in integers.split()]
        columns += [f"ifnull(CAST({column} AS BLOB), x'')" for column in blobs.split()]
        return self._connection.execute(
            f"SELECT {', '.join(columns)} FROM {table} ORDER BY {integers.split()[0]}"
        )

    def _read_cameras_and_images(self, records: Records) -> None:
        for table in ("cameras", "images"):
            ((count,),) = self._connection.execute(f"SELECT count(*) FROM {table}")
            check_limit(count, table)
        numbers = "camera_id model width height prior_focal_length"
        rows = self._select("cameras", numbers, "model params")
        for camera_id, model_id, width, height, prior, text, blob in rows:
            check_id(camera_id, "camera", records.cameras)
            params = doubles(blob, f"camera {camera_id}")
            # Scripts store the model's name in place of its id, and SQLite lets them.
            model = decode(text).upper() if text[:1].isalpha() else model_name(model_id)
            if model_id >= FIRST_DISPUTED_MODEL_ID and len(params) != count_params(model):
                raise ValueError(
                    f"camera {camera_id} has the model id {model_id} and {len(params)} parameters, "
                    f"unlike {model}; a fork of COLMAP probably wrote it, with a model of its own"
                )
            camera = make_camera(camera_id, model, width, height, params)
            camera.has_prior_focal_length = prior > 0
            records.cameras[camera_id] = camera
        for image_id, camera_id, name in self._select("images", "image_id camera_id", "name"):
            check_limit(len(name), "bytes in a name")
            if b"\0" in name:
                raise ValueError(f"the name of image {image_id} holds a zero byte")
            check_id(image_id, "image", records.images)
            records.images[image_id] = ImageRecord(decode(name), camera_id)

    def _read_rigs_and_frames(self, records: Records) -> None:
        poses: dict[int, dict[Sensor, pycolmap.Rigid3d | None]] = defaultdict(dict)
        data: dict[int, list[tuple[Sensor, int]]] = defaultdict(list)
        rows = self._select("rig_sensors", "rig_id sensor_type sensor_id", "sensor_from_rig")
        for rig_id, *sensor, blob in rows:
            pose = make_pose(doubles(blob, f"rig {rig_id}", 7), f"rig {rig_id}") if blob else None
            poses[rig_id][make_sensor(*sensor)] = pose
        for rig_id, *sensor in self._select("rigs", "rig_id ref_sensor_type ref_sensor_id"):
            records.rigs[check_id(rig_id, "rig")] = Rig(make_sensor(*sensor), poses[rig_id])
        rows = self._select("frame_data", "frame_id sensor_type sensor_id data_id")
        for frame_id, *sensor, data_id in rows:
            data[frame_id].append((make_sensor(*sensor), check_id(data_id, "data")))
        for frame_id, rig_id in self._select("frames", "frame_id rig_id"):
            records.frames[check_id(frame_id, "frame")] = Frame(rig_id, None, tuple(data[frame_id]))


def _numbers(blob: bytes, count: int) -> np.ndarray:
    """NaN if absent, and infinite if damaged. That must not stop a job that ignores them."""
    if len(blob) == 8 * count:
        return np.frombuffer(blob)
    return np.full(count, np.inf if blob else np.nan)


def _camera(blob: bytes) -> pycolmap.Camera | None:
    """The intrinsics that COLMAP estimated for one pair, and decomposes its matrix with."""
    if not blob:
        return None
    if len(blob) < _CAMERA_HEADER.size:
        raise ValueError("a pair's camera is cut short")
    camera_id, model_id, width, height, prior, _ = _CAMERA_HEADER.unpack_from(blob)
    model = model_name(model_id)
    params = doubles(blob[_CAMERA_HEADER.size :], "a pair's camera", count_params(model))
    camera = make_camera(camera_id, model, width, height, params)
    camera.has_prior_focal_length = prior
    return camera
