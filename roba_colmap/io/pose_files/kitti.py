"""KITTI odometry: each row is a frame's 3 × 4 world_from_cam, row by row.

Other programs put a time or a frame number first, or write all of the 4 × 4 matrix.
"""

from pathlib import Path

from .convention import TRAJECTORY
from .image_poses import ImagePoses, image_poses
from .rows import lines_of, numbers_of, numeric_rows

KITTI_WIDTHS = (12, 13, 16)


def read_kitti(path: Path, lines: list[str]) -> ImagePoses:
    rows = numeric_rows(lines)
    width = len(rows[0].words) if len(rows[0].words) in KITTI_WIDTHS else 12
    start = width % 4
    matrices = numbers_of(rows, width)[:, start : start + 12].reshape(-1, 3, 4)
    times = [row.time(row.words[0]) for row in rows] if start else None
    return image_poses(
        matrices[..., :3], matrices[..., 3], TRAJECTORY, lines_of(rows), times, "time"
    )
