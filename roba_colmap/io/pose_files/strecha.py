"""Strecha's `IMAGE.camera`: three rows of K, one of distortion, three of world_from_cam's
rotation, the centre, and the image's size. A scene is a folder of them.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..names import read_lines
from ..records import blaming
from .convention import TRAJECTORY
from .image_poses import ImagePoses, image_poses
from .rows import numbers_of, numeric_rows, take


def is_camera_file(path: Path) -> bool:
    return path.suffix.lower() == ".camera"


def camera_files(folder: Path) -> list[Path]:
    # macOS leaves a hidden companion beside each file that it copies.
    return sorted(path for path in folder.iterdir() if is_camera_file(path) and path.name[0] != ".")


def read_strecha(path: Path, lines: list[str]) -> ImagePoses:
    rows = numeric_rows(lines)
    values = numbers_of(take(rows, 0, 8, "rows"), 3)
    for size in rows[8:]:
        size.numbers(2)
    name = path.stem if is_camera_file(path) else path.name
    return image_poses(values[None, 4:7], values[None, 7], TRAJECTORY, [rows[4].line], [name])


def read_strecha_folder(folder: Path) -> ImagePoses:
    cameras = []
    for path in camera_files(folder):
        with blaming(path):
            cameras.append(read_strecha(path, read_lines(path)))
    return replace(
        cameras[0],
        names=[camera.names[0] for camera in cameras],
        quaternions=np.vstack([camera.quaternions for camera in cameras]),
        vectors=np.vstack([camera.vectors for camera in cameras]),
    )
