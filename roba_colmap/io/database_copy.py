"""Write a copy of a database, in its own schema, with other pairs and cameras."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError, OptionError, OutputError
from ..scene.observations import are_same_keypoints
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from . import database_edits
from .connection import Connection, read_snapshot, sqlite_uri
from .database import DatabaseSource, label_of, read_database
from .database_file import FileTables
from .folders import check_writable, replacing
from .matches import Matches
from .model import Model
from .names import match_names
from .source import Source
from .sqlite_child import connect

_SIDE_FILES = ("-wal", "-shm", "-journal")  # SQLite would apply an old one to the new file.


def check_copy(database: DatabaseSource | None, path: Path) -> None:
    """Raise now what writing it would raise after all the work."""
    if database is None or isinstance(database, pycolmap.Database):
        raise OptionError("output_database_path needs the path of a database in database_path")
    own = [Path(f"{label_of(database).resolve()}{suffix}") for suffix in ("", *_SIDE_FILES)]
    if path.resolve() in own or (path.exists() and own[0].exists() and path.samefile(own[0])):
        raise OptionError(f"{path}: the input database is never written over; name another file")
    check_writable(path.parent, [path.name])
    if path.exists() and path.stat().st_size:
        try:
            read_snapshot(path, FileTables)
        except InputError as error:
            raise OutputError(f"{error}, so it is not written over") from error


def check_matches_are_stored(source: Source, database: DatabaseSource | None) -> None:
    if database is not None and source.label != label_of(database):
        raise InputError(
            f"{label_of(database)}: its matches do not fit the model's images, so it cannot be "
            "cleaned by them; leave out --input_path"
        )


def write_copy(
    database: DatabaseSource | None,
    path: Path,
    graph: ViewGraph,
    cam2_from_cam1: tuple[np.ndarray, np.ndarray],
    models: list[Model],
    names: list[str],
) -> None:
    """Whole or not at all. The graph's pairs have these rotations and unit or zero translations."""
    assert database is not None
    path = path.resolve()
    with replacing(path.parent, [f"{path.name}{suffix}" for suffix in _SIDE_FILES]) as folder:
        new = folder / path.name
        read_snapshot(label_of(database), lambda connection: _copy(connection, new, path))
        stored, matches = read_database(new, 1, watermarks=True)
        ids = match_names(dict(enumerate(names)), stored.names)
        try:
            with closing(connect(sqlite_uri(new), 0.0)) as connection:
                connection.execute("BEGIN")
                cameras = _found_cameras(stored, matches, graph, ids, models)
                database_edits.write_cameras(connection, stored, cameras)
                database_edits.write_pairs(
                    connection, stored, matches, graph, cam2_from_cam1, ids, cameras
                )
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            raise _unwritten(path, error) from error


def _copy(connection: Connection, new: Path, path: Path) -> None:
    new.unlink(missing_ok=True)
    list(connection.execute("COMMIT"))
    try:
        list(connection.execute("VACUUM INTO ?", (sqlite_uri(new),)))
    except sqlite3.OperationalError as error:
        raise _unwritten(path, error) from error


def _unwritten(path: Path, error: sqlite3.Error) -> OutputError:
    return OutputError(f"{path}: the database could not be written ({error}); the model is")


def _found_cameras(
    stored: Model, matches: Matches, graph: ViewGraph, ids: dict[int, int], models: list[Model]
) -> dict[int, tuple[pycolmap.Camera, int]]:
    """By the database's image id: the camera that differs from its own, and the id of its rig."""
    keypoints = dict(zip(matches.image_ids, matches.keypoints, strict=True))
    if not all(are_same_keypoints(graph.keypoints[k], keypoints[i]) for k, i in ids.items()):
        warn("the copy keeps the database's cameras, as the model's are those of other pixels")
        return {}
    largest: dict[int, pycolmap.Camera] = {}  # Each model has adjusted a shared camera by itself.
    found = {}
    for model in models:
        for own_id, image_id in match_names(model.names, stored.names).items():
            image = model.images[own_id]
            camera = largest.setdefault(image.camera_id, model.cameras[image.camera_id])
            found[image_id] = camera, model.frames[image.frame_id].rig_id
    return found
