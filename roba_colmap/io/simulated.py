"""Write a simulated scene as a database and its truth as a model."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pycolmap

from .assembly import assemble
from .database import PAIR_ID_BASE
from .model import Model
from .model_folder import write_model
from .pycolmap_objects import write_images
from .records import ImageRecord, Records


class SimulatedPair(NamedTuple):
    image1: int  # The smaller index.
    image2: int
    matches: np.ndarray  # (n, 2) keypoint indices.
    essential: np.ndarray | None = None  # (3, 3), with x2ᵀ E x1 = 0.
    cam2_from_cam1: pycolmap.Rigid3d | None = None


@dataclass(frozen=True)
class SimulatedScene:
    """The image at index i has the id i + 1."""

    cameras: list[pycolmap.Camera]  # Of each image. Those with one id are one camera.
    cam_from_world: np.ndarray  # (images, 3, 3)
    centres: np.ndarray  # (images, 3)
    keypoints: list[np.ndarray]  # Of each image, (n, 2) pixels.
    pairs: Iterable[SimulatedPair]  # A large scene yields them, once.


def truth(scene: SimulatedScene) -> Model:
    """The true cameras and poses, without points."""
    records = Records(cameras={camera.camera_id: camera for camera in scene.cameras})
    for index, (rotation, centre) in enumerate(
        zip(scene.cam_from_world, scene.centres, strict=True)
    ):
        pose = pycolmap.Rigid3d(pycolmap.Rotation3d(rotation), -rotation @ centre)
        records.images[index + 1] = ImageRecord(
            f"{index:06d}.jpg", scene.cameras[index].camera_id, pose
        )
    return assemble(records)


def write_truth(path: Path, scene: SimulatedScene) -> None:
    write_model(path, truth(scene), "BIN")


def write_database(path: Path, scene: SimulatedScene) -> None:
    """Into a new file."""
    model = truth(scene)
    with closing(pycolmap.Database.open(path)) as database, pycolmap.DatabaseTransaction(database):
        write_images(database, model, scene.keypoints)
    # Plain SQL writes millions of pairs several times faster than pycolmap.
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("PRAGMA journal_mode = DELETE")
        connection.executemany(
            "INSERT INTO two_view_geometries (pair_id, rows, cols, data, config, E, qvec, tvec) "
            "VALUES (?, ?, 2, ?, 2, ?, ?, ?)",
            map(_row, scene.pairs),
        )
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")


def _row(pair: SimulatedPair) -> tuple[object, ...]:
    pose = pair.cam2_from_cam1
    return (
        PAIR_ID_BASE * (int(pair.image1) + 1) + int(pair.image2) + 1,
        len(pair.matches),
        np.asarray(pair.matches, np.uint32).tobytes(),
        None if pair.essential is None else pair.essential.tobytes(),
        None if pose is None else np.roll(pose.rotation.quat, 1).tobytes(),
        None if pose is None else pose.translation.tobytes(),
    )
