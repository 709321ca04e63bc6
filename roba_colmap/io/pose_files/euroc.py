"""EuRoC's ground truth: rows of `timestamp px py pz qw qx qy qz`, as world_from_sensor.

The time is in nanoseconds. Velocities and biases may follow.
"""

from pathlib import Path

from .convention import TRAJECTORY
from .image_poses import ImagePoses, image_poses
from .rows import lines_of, numbers_of, numeric_rows


def read_euroc(path: Path, lines: list[str]) -> ImagePoses:
    rows = numeric_rows(lines)
    values = numbers_of(rows, max(8, len(rows[0].words)))
    times = [row.time(row.words[0]) for row in rows]
    return image_poses(values[:, 4:8], values[:, 1:4], TRAJECTORY, lines_of(rows), times, "time")
