"""Bundler v0.3: two counts, then five rows a camera: `f k1 k2`, cam_from_world's rotation, and
its translation, with OpenGL's axes. Three rows a point follow. The names are in a list beside it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..names import read_lines
from ..records import blaming
from .convention import Convention
from .image_poses import ImagePoses, image_poses
from .rows import Row, lines_of, numbers_of, numeric_rows, rows_of, take

BUNDLER = Convention(is_opengl=True)
_FOCAL_LENGTH = re.compile(r"[\s,;]+[01][\s,;]+[\d.e+-]+$")  # As in `a.jpg 0 1200.5`.


def read_bundler(path: Path, lines: list[str]) -> ImagePoses:
    return read_bundle(lines)[0]


def read_bundle(lines: list[str]) -> tuple[ImagePoses, np.ndarray, Sequence[Row]]:
    """The poses, the (cameras, 3) f, k1 and k2, and the rows of the points."""
    rows = numeric_rows(lines)
    num_cameras, num_points = rows[0].counts(2)
    cameras = take(rows, 1, 5 * num_cameras, "cameras")
    values = numbers_of(cameras, 3).reshape(-1, 5, 3)
    poses = image_poses(values[:, 1:4], values[:, 4], BUNDLER, lines_of(cameras[1::5]))
    points = rows[1 + len(cameras) :]
    if len(points) not in (0, 3 * num_points):  # People cut the points off.
        raise rows[-1].error(f"the file's length does not fit the counts in line {rows[0].line}")
    return poses, values[:, 0], points


def find_image_list(path: Path) -> Path | None:
    """Where COLMAP's exporter, 1DSfM and Bundler itself put it."""
    prefix = path.name.removesuffix(".out").removesuffix(".bundle")
    places = [path.with_name(name) for name in (f"{prefix}.list.txt", "list.txt")]
    if path.absolute().parent.name == "bundle":
        places.append(path.absolute().parents[1] / "list.txt")
    return next((place for place in places if place.is_file()), None)


def read_names(path: Path) -> list[str]:
    """Of an image list, in which Bundler's focal lengths may follow the names."""
    with blaming(path):
        if not (rows := rows_of(read_lines(path))):
            raise ValueError("the image list is empty")
    return [_FOCAL_LENGTH.sub("", row.text) for row in rows]


def with_names(poses: ImagePoses, path: Path) -> ImagePoses:
    """For a file that has none, from an image list in the same order."""
    names = read_names(path)
    if len(names) != len(poses):
        raise ValueError(f"it has {len(poses)} cameras, but its image list {path} has {len(names)}")
    return replace(poses, names=names, key="name")
