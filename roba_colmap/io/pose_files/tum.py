"""TUM RGB-D trajectories: rows of `timestamp tx ty tz qx qy qz qw`, as world_from_cam."""

from dataclasses import replace
from pathlib import Path

from .convention import TRAJECTORY
from .image_poses import ImagePoses, image_poses
from .rows import lines_of, numbers_of, numeric_rows


def read_tum(path: Path, lines: list[str]) -> ImagePoses:
    rows = numeric_rows(lines)
    values = numbers_of(rows, 8)
    times = [row.time(row.words[0]) for row in rows]
    convention = replace(TRAJECTORY, quaternion_order="xyzw")
    return image_poses(values[:, 4:], values[:, 1:4], convention, lines_of(rows), times, "time")
