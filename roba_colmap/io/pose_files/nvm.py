"""VisualSFM's NVM: after `NVM_V3`, each model has a count and its cameras, then a count and its
points. A camera is `name f qw qx qy qz x y z k 0`: cam_from_world's rotation, and the centre.

After `NVM_V3_R9T`, a camera has cam_from_world's matrix and translation in their place.
"""

from pathlib import Path

import numpy as np

from ...support.messages import warn
from .convention import COLMAP, Convention
from .image_poses import ImagePoses, image_poses
from .rows import Row, lines_of, rows_of, take


def is_nvm_header(row: Row) -> bool:
    return row.text.lstrip('"').upper().startswith("NVM_V3")


def read_nvm(path: Path, lines: list[str]) -> ImagePoses:
    header = next(filter(is_nvm_header, rows_of(lines)), None)
    if header is None:
        raise ValueError("it lacks the line NVM_V3")
    rows = rows_of(lines, header.line - 1)
    has_matrices = "R9T" in header.text.upper()
    width = 15 if has_matrices else 10
    (num_cameras,) = take(rows, 1, 1, "cameras")[0].counts(1)
    cameras = take(rows, 2, num_cameras, "cameras")
    names, numbers = [], []
    for row in cameras:
        words = row.words
        if len(words) <= width:
            raise row.error(f"a camera needs a name and {width} numbers")
        names.append(" ".join(words[:-width]).replace('"', " "))  # VisualSFM's mark for a blank.
        numbers.append(row.parse(words[-width:]))
    if _has_another_model(rows[2 + num_cameras :]):
        warn(f"{path} holds more than one model; using the first")
    values = np.array(numbers).reshape(-1, width)
    rotations = values[:, 1:10].reshape(-1, 3, 3) if has_matrices else values[:, 1:5]
    convention = COLMAP if has_matrices else Convention(holds_centre=True)
    return image_poses(rotations, values[:, -5:-2], convention, lines_of(cameras), names)


def _has_another_model(rows: list[Row]) -> bool:
    """From the rows after the first model's cameras. A model of no cameras ends the list."""
    if not rows:
        return False
    (num_points,) = rows[0].counts(1)
    return any(row.words != ["0"] for row in rows[1 + num_points : 2 + num_points])
