"""Read a database of any COLMAP version in bulk, skipping descriptors and raw matches."""

import sqlite3
import struct
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np
import pycolmap

from ..support.progress import steps
from ..support.ranges import consecutive_ranges
from .assembly import assemble
from .connection import columns_of, open_database
from .matches import Matches
from .model import Frame, Model, Rig, Sensor
from .names import decode
from .records import (
    ImageRecord,
    Records,
    check_id,
    check_limit,
    make_camera,
    make_pose,
    make_sensor,
    model_name,
)

PAIR_ID_BASE = 2147483647  # A pair's id is this times the smaller image id, plus the larger.
_Config = pycolmap.TwoViewGeometryConfiguration
_UNUSABLE_CONFIGS = (int(_Config.DEGENERATE), int(_Config.WATERMARK))


def read_database(path: Path, min_num_matches: int) -> tuple[Model, Matches]:
    """Its cameras, rigs and images, without poses, and its verified pairs."""
    with open_database(path) as connection:
        for table in ("cameras", "images", "keypoints", "two_view_geometries"):
            if not columns_of(connection, table):
                raise ValueError(f"not a COLMAP database: it has no table {table}")
        records = Records()
        _read_cameras_and_images(connection, records)
        _read_rigs_and_frames(connection, records)
        model = assemble(records)
        keypoints = _read_keypoints(connection, records)
        matches = _read_pairs(connection, list(records.images), keypoints, min_num_matches)
        if not len(matches.pairs):
            raise ValueError(_missing_step(connection, matches, min_num_matches))
        _check_indices(matches, records)
    return model, matches


def _select(
    connection: sqlite3.Connection, table: str, integers: str, blob: str = ""
) -> sqlite3.Cursor:
    """Rows in the order of their first column. SQLite lets any column hold any type, so cast."""
    columns = [f"ifnull(CAST({column} AS INTEGER), -1)" for column in integers.split()]
    columns += [f"ifnull(CAST({blob} AS BLOB), x'')"] if blob else []
    return connection.execute(
        f"SELECT {', '.join(columns)} FROM {table} ORDER BY {integers.split()[0]}"
    )


def _count(connection: sqlite3.Connection, table: str) -> int:
    return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def doubles(blob: bytes, owner: str, count: int | None = None) -> tuple[float, ...]:
    if len(blob) % 8 or (count is not None and len(blob) != 8 * count):
        raise ValueError(f"{owner} has parameters of the wrong size: {len(blob)} bytes")
    return struct.unpack(f"{len(blob) // 8}d", blob)


def _read_cameras_and_images(connection: sqlite3.Connection, records: Records) -> None:
    for table in ("cameras", "images"):
        check_limit(_count(connection, table), table)
    columns = "camera_id model width height prior_focal_length"
    for camera_id, model, width, height, prior, blob in _select(
        connection, "cameras", columns, "params"
    ):
        check_id(camera_id, "camera", records.cameras)
        params = doubles(blob, f"camera {camera_id}")
        records.cameras[camera_id] = make_camera(
            camera_id, model_name(model), width, height, params
        )
        records.cameras[camera_id].has_prior_focal_length = prior > 0
    for image_id, camera_id, name in _select(connection, "images", "image_id camera_id", "name"):
        check_limit(len(name), "bytes in a name")
        if b"\0" in name:
            raise ValueError(f"the name of image {image_id} holds a zero byte")
        records.images[check_id(image_id, "image", records.images)] = ImageRecord(
            decode(name), camera_id
        )


def _read_rigs_and_frames(connection: sqlite3.Connection, records: Records) -> None:
    if not all(
        columns_of(connection, name) for name in ("rigs", "rig_sensors", "frames", "frame_data")
    ):
        return
    poses: dict[int, dict[Sensor, pycolmap.Rigid3d | None]] = defaultdict(dict)
    data: dict[int, list[tuple[Sensor, int]]] = defaultdict(list)
    rows = _select(connection, "rig_sensors", "rig_id sensor_type sensor_id", "sensor_from_rig")
    for rig_id, *sensor, blob in rows:
        pose = make_pose(doubles(blob, f"rig {rig_id}", 7), f"rig {rig_id}") if blob else None
        poses[rig_id][make_sensor(*sensor)] = pose
    for rig_id, *sensor in _select(connection, "rigs", "rig_id ref_sensor_type ref_sensor_id"):
        records.rigs[check_id(rig_id, "rig")] = Rig(make_sensor(*sensor), poses[rig_id])
    rows = _select(connection, "frame_data", "frame_id sensor_type sensor_id data_id")
    for frame_id, *sensor, data_id in rows:
        data[frame_id].append((make_sensor(*sensor), check_id(data_id, "data")))
    for frame_id, rig_id in _select(connection, "frames", "frame_id rig_id"):
        records.frames[check_id(frame_id, "frame")] = Frame(rig_id, None, tuple(data[frame_id]))


def _read_keypoints(connection: sqlite3.Connection, records: Records) -> list[np.ndarray]:
    keypoints = dict.fromkeys(records.images, np.empty((0, 2), np.float32))
    for image_id, rows, cols, blob in _select(
        connection, "keypoints", "image_id rows cols", "data"
    ):
        if image_id in keypoints and rows:
            check_limit(rows, "keypoints in an image")
            if cols < 2 or len(blob) != 4 * rows * cols:
                name = records.images[image_id].name
                raise ValueError(
                    f"{rows} x {cols} keypoints of {name} do not fit {len(blob)} bytes"
                )
            keypoints[image_id] = np.frombuffer(blob, np.float32).reshape(rows, cols)[:, :2].copy()
    return list(keypoints.values())


def _read_pairs(
    connection: sqlite3.Connection,
    image_ids: list[int],
    keypoints: list[np.ndarray],
    min_num_matches: int,
) -> Matches:
    """Stored matrices and poses are not read: tools fill them with placeholders, or not at all."""
    pair_ids, counts, data = array("q"), array("q"), bytearray()
    num_skipped_pairs = num_skipped_matches = 0
    cursor = _select(connection, "two_view_geometries", "pair_id rows config", "data")
    for pair_id, rows, config, blob in steps("Reading pairs", cursor):
        if len(blob) != 8 * rows:
            check_limit(rows, "matches in a pair")
            first, second = divmod(pair_id, PAIR_ID_BASE)
            raise ValueError(
                f"{rows} matches of images {first} and {second} do not fit {len(blob)} bytes"
            )
        if rows >= min_num_matches and config not in _UNUSABLE_CONFIGS:
            pair_ids.append(pair_id)
            counts.append(rows)
            data += blob
        elif rows:
            num_skipped_pairs += 1
            num_skipped_matches += rows
    check_limit(len(counts), "pairs")
    check_limit(max(counts, default=0), "matches in a pair")

    ids = np.column_stack(np.divmod(np.asarray(pair_ids), PAIR_ID_BASE))
    known = np.array([*image_ids, -1])
    pairs = np.searchsorted(known[:-1], ids).astype(np.int32)
    ranges = consecutive_ranges(np.asarray(counts))
    indices = np.frombuffer(data, np.uint32).reshape(-1, 2)
    matches = Matches(
        image_ids, keypoints, pairs, ranges, indices, num_skipped_pairs, num_skipped_matches
    )
    # Deleting an image, or its keypoints, leaves its pairs behind.
    present = (known[pairs] == ids) & np.array([*map(len, keypoints), 0], bool)[pairs]
    return matches.keep_pairs(present.all(axis=1) & (ids[:, 0] != ids[:, 1]))


def _check_indices(matches: Matches, records: Records) -> None:
    num_keypoints = np.diff(matches.keypoint_offsets)
    bounds = matches.ranges.ravel()
    bounds = bounds[:-1] if bounds[-1] == len(matches.indices) else bounds
    for side in range(2):
        largest = np.maximum.reduceat(matches.indices[:, side], bounds)[::2]
        for pair in np.flatnonzero(largest >= num_keypoints[matches.pairs[:, side]])[:1]:
            image = matches.pairs[pair, side]
            name = records.images[matches.image_ids[image]].name
            raise ValueError(
                f"match index {largest[pair]} is out of range for "
                f"{name}, which has {num_keypoints[image]} "
                "keypoints; were features extracted again after matching?"
            )


def _missing_step(connection: sqlite3.Connection, matches: Matches, min_num_matches: int) -> str:
    if not matches.image_ids:
        return "the database has no images; run colmap feature_extractor, then a matcher"
    if not matches.keypoint_offsets[-1]:
        return "the database has no keypoints; run colmap feature_extractor, then a matcher"
    if _count(connection, "two_view_geometries"):
        return (
            f"no verified pair has {min_num_matches} matches or more and is neither degenerate "
            "nor a watermark; match again, or lower --min_num_matches"
        )
    if columns_of(connection, "matches") and _count(connection, "matches"):
        return (
            "the matches were never verified, so there are no verified pairs; run geometric "
            "verification (colmap geometric_verifier or colmap matches_importer)"
        )
    return "the database has no verified pairs; run a matcher, such as colmap exhaustive_matcher"
