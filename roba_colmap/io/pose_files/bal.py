"""Bundle Adjustment in the Large: the counts of cameras, points and observations, and a row an
observation. Then nine numbers a camera, and three a point. A camera is Bundler's, as
`rotation vector, translation, f, k1, k2`.
"""

from pathlib import Path

import numpy as np

from ...linalg.rotations import exp
from .bundler import BUNDLER
from .image_poses import ImagePoses, image_poses
from .rows import numeric_rows, take

_MAX_ANGLE_RAD = 1e3  # An optimiser may pass a full turn, but not this many.


def read_bal(path: Path, lines: list[str]) -> ImagePoses:
    rows = numeric_rows(lines)
    num_cameras, num_points, num_observations = rows[0].counts(3)
    for last in take(rows, 1, num_observations, "observations")[-1:]:
        last.numbers(4)
    numbers: list[float] = []
    number_lines: list[int] = []
    for row in rows[1 + num_observations :]:
        words = row.words
        if len(words) == 2 and ",".join(words) in row.text:  # One number, with a decimal comma.
            words = [",".join(words)]
        numbers += row.parse(words)
        number_lines += [row.line] * len(words)
    # Nothing else would show that a line was lost, and all later cameras are shifted.
    if len(numbers) != (expected := 9 * num_cameras + 3 * num_points):
        raise rows[-1].error(
            f"the cameras and points end here after {len(numbers)} numbers, "
            f"but the counts in line {rows[0].line} call for {expected}"
        )
    if not num_cameras:
        raise rows[0].error("it holds no cameras")
    cameras = np.reshape(numbers[: 9 * num_cameras], (-1, 9))
    for camera, axis in np.argwhere(~(np.abs(cameras[:, :3]) < _MAX_ANGLE_RAD))[:1]:
        raise ValueError(f"line {number_lines[9 * camera + axis]}: this is no angle in radians")
    return image_poses(exp(cameras[:, :3]), cameras[:, 3:6], BUNDLER, number_lines[::9])
