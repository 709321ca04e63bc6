"""Change the cameras and pairs of a database of any COLMAP version."""

import sqlite3
from collections import defaultdict
from itertools import count

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from ..scene.view_graph import ViewGraph
from .connection import columns_of
from .database import PAIR_ID_BASE
from .database_file import FileTables
from .matches import Matches
from .model import CAMERA, Model

_Config = pycolmap.TwoViewGeometryConfiguration


def write_cameras(
    connection: sqlite3.Connection, stored: Model, found: dict[int, tuple[pycolmap.Camera, int]]
) -> None:
    """A camera that was split gets the model's ids, where those are free."""
    images_of: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for image_id, (camera, _) in found.items():
        images_of[stored.images[image_id].camera_id][camera.camera_id].append(image_id)
    camera_ids, rig_ids = set(stored.cameras), set(stored.rigs)
    for stored_id, groups in images_of.items():
        heir = stored_id if stored_id in groups else min(groups)
        for found_id, image_ids in groups.items():
            camera, rig_id = found[image_ids[0]]
            camera_id = stored_id
            if found_id != heir:
                if stored.rigs[
                    stored.frames[stored.images[image_ids[0]].frame_id].rig_id
                ].sensor_from_rig:
                    continue
                camera_id = _claim(found_id, camera_ids)
                _split_off(connection, stored, image_ids, camera_id, _claim(rig_id, rig_ids))
            if camera_id != stored_id or not _are_equal(camera, stored.cameras[stored_id]):
                connection.execute(
                    "UPDATE cameras SET model = ?, params = ?, prior_focal_length = 1 "
                    "WHERE camera_id = ?",
                    (int(camera.model), camera.params.tobytes(), camera_id),
                )


def _are_equal(first: pycolmap.Camera, second: pycolmap.Camera) -> bool:
    return first.model == second.model and np.array_equal(first.params, second.params)


def _claim(wanted: int, taken: set[int]) -> int:
    free = next(i for i in count(wanted) if i not in taken)
    taken.add(free)
    return free


def _split_off(
    connection: sqlite3.Connection, stored: Model, image_ids: list[int], camera_id: int, rig_id: int
) -> None:
    """These images get a new camera, and where the schema has rigs, a rig of their own."""
    connection.execute(
        "INSERT INTO cameras (camera_id, model, width, height, params, prior_focal_length) "
        "SELECT ?, model, width, height, params, 1 FROM cameras WHERE camera_id = ?",
        (camera_id, stored.images[image_ids[0]].camera_id),
    )
    updates = ["UPDATE images SET camera_id = :camera WHERE image_id = :image"]
    if columns_of(connection, "rigs") and list(connection.execute("SELECT 1 FROM rigs LIMIT 1")):
        connection.execute(
            "INSERT INTO rigs (rig_id, ref_sensor_id, ref_sensor_type) VALUES (?, ?, ?)",
            (rig_id, camera_id, CAMERA),
        )
        own = "data_id = :image AND sensor_type = :type"
        updates += [
            "UPDATE frames SET rig_id = :rig "
            f"WHERE frame_id IN (SELECT frame_id FROM frame_data WHERE {own})",
            f"UPDATE frame_data SET sensor_id = :camera WHERE {own}",
        ]
    if "corr_sensor_id" in columns_of(connection, "pose_priors"):
        updates.append(
            "UPDATE pose_priors SET corr_sensor_id = :camera "
            "WHERE corr_data_id = :image AND corr_sensor_type = :type"
        )
    values = [{"image": i, "camera": camera_id, "rig": rig_id, "type": CAMERA} for i in image_ids]
    for update in updates:
        connection.executemany(update, values)


def write_pairs(
    connection: sqlite3.Connection,
    stored: Model,
    matches: Matches,
    graph: ViewGraph,
    cam2_from_cam1: tuple[np.ndarray, np.ndarray],
    ids: dict[int, int],
    found: dict[int, tuple[pycolmap.Camera, int]],
) -> None:
    """A false pair stays as one that failed verification, so that no matcher tries it again."""
    table = FileTables(connection).pair_table
    columns = {name: columns_of(connection, name) for name in (table, "matches")}
    ends = np.array(matches.image_ids, np.int64)[matches.pairs].tolist()
    rows_of = {
        (i, k): slice(*rows) for (i, k), rows in zip(ends, matches.ranges.tolist(), strict=True)
    }

    def update(name: str, pair: tuple[int, int], values: dict[str, object]) -> None:
        if present := {key: value for key, value in values.items() if key in columns[name]}:
            settings = ", ".join(f"{key} = ?" for key in present)
            pair_id = PAIR_ID_BASE * pair[0] + pair[1]
            query = f"UPDATE {name} SET {settings} WHERE pair_id = ?"
            connection.execute(query, (*present.values(), pair_id))

    def set_matches(pair: tuple[int, int], indices: np.ndarray) -> None:
        for name in columns:
            update(name, pair, {"rows": len(indices), "data": indices.astype(np.uint32).tobytes()})

    for rejection in graph.rejections:
        for first, second in rejection.pairs.tolist():
            i, k = sorted((ids.get(first, -1), ids.get(second, -1)))
            set_matches((i, k), np.empty((0, 2)))
            update(table, (i, k), {"config": int(_Config.DEGENERATE)})

    cameras = {i: found[i][0] if i in found else stored.camera_of(i) for i in stored.images}
    is_new = {i: not _are_equal(camera, stored.camera_of(i)) for i, camera in cameras.items()}
    for images, (start, stop), rotation, translation in zip(
        graph.pairs.tolist(), graph.match_ranges.tolist(), *cam2_from_cam1, strict=True
    ):
        i, k = (ids.get(image, -1) for image in images)
        indices = graph.matches[start:stop][graph.is_inlier[start:stop]]
        if i > k:
            i, k, indices = k, i, indices[:, ::-1]
            rotation, translation = rotation.T, -rotation.T @ translation
        if (i, k) not in rows_of:
            continue
        has_changed = not np.array_equal(indices, matches.indices[rows_of[i, k]])
        if has_changed:
            set_matches((i, k), indices)
        if has_changed or is_new[i] or is_new[k]:  # Its matrices were fitted to the old ones.
            update(table, (i, k), _geometry(rotation, translation, cameras[i], cameras[k]))


def _geometry(
    rotation: np.ndarray, translation: np.ndarray, first: pycolmap.Camera, second: pycolmap.Camera
) -> dict[str, object]:
    """The columns of a pair with this cam2_from_cam1."""
    intrinsics1, intrinsics2 = (
        np.eye(3) if camera.is_spherical() else camera.calibration_matrix()
        for camera in (first, second)
    )
    essential = np.cross(np.eye(3), translation) @ rotation
    from_pixels1 = np.linalg.inv(intrinsics1)
    return {
        "config": int(_Config.CALIBRATED if translation.any() else _Config.PANORAMIC),
        "E": essential.tobytes(),
        "F": (np.linalg.inv(intrinsics2).T @ essential @ from_pixels1).tobytes(),
        "H": (intrinsics2 @ rotation @ from_pixels1).tobytes(),
        "qvec": Rotation.from_matrix(rotation).as_quat(scalar_first=True).tobytes(),
        "tvec": translation.tobytes(),
        "camera1": None,
        "camera2": None,
    }
