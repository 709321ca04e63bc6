"""The `transforms.json` of NeRF, instant-ngp and nerfstudio: each of `frames` has a `file_path`
and a `transform_matrix`, which is world_from_cam with OpenGL's axes.

nerfstudio records how it moved the world, in `applied_transform` and `applied_scale`. That is
undone, so that distances are in the units of the model that the file was made from.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .convention import TRAJECTORY
from .image_poses import ImagePoses, image_poses

_MAX_CONDITION = 1e6  # A transform beyond this flattens the world, and cannot be undone.


def read_transforms_json(path: Path, lines: list[str]) -> ImagePoses:
    lines = ["" if line.startswith(("#", "//", "```")) else line for line in lines]
    try:
        content = json.loads("\n".join(lines), parse_int=float)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None
    frames = content.get("frames") if isinstance(content, dict) else None
    if not frames or not isinstance(frames, list):
        raise ValueError('it has no list of "frames", as a transforms.json has')

    matrix_lines = _lines_with("transform_matrix", lines, len(frames))
    names, matrices = [], []
    for index, (frame, line) in enumerate(zip(frames, matrix_lines, strict=True)):
        if not isinstance(frame, dict) or not isinstance(frame.get("file_path"), str):
            raise ValueError(f'line {line}: frame {index} has no "file_path"')
        if "transform_matrix" not in frame:
            line = _lines_with("file_path", lines, len(frames))[index]
        names.append(frame["file_path"])
        matrices.append(_matrix(frame, "transform_matrix", line))
    world_from_cam = _as_before(np.array(matrices), content, lines)
    convention = replace(TRAJECTORY, is_opengl=True)
    return image_poses(
        world_from_cam[..., :3], world_from_cam[..., 3], convention, matrix_lines, names
    )


def _as_before(world_from_cam: np.ndarray, content: dict[str, Any], lines: list[str]) -> np.ndarray:
    """(frames, 3, 4) without the applied scale and transform."""
    scale = content.get("applied_scale", 1.0)
    if not isinstance(scale, float) or not 0.0 < scale < np.inf:
        (line,) = _lines_with("applied_scale", lines, 1)
        raise ValueError(f'line {line}: "applied_scale" must be a positive number')
    applied = np.eye(3, 4)
    if content.get("applied_transform") is not None:
        (line,) = _lines_with("applied_transform", lines, 1)
        applied = _matrix(content, "applied_transform", line)
        if not np.isfinite(applied).all() or not np.linalg.cond(applied[:, :3]) < _MAX_CONDITION:
            raise ValueError(f'line {line}: "applied_transform" cannot be inverted')
    with np.errstate(all="ignore"):  # What is not finite is refused later, with its line.
        world_from_cam[..., 3] = world_from_cam[..., 3] / scale - applied[:, 3]
        return np.linalg.inv(applied[:, :3]) @ world_from_cam


def _matrix(owner: dict[str, Any], key: str, line: int) -> np.ndarray:
    """(3, 4)"""
    try:
        matrix = np.array(owner.get(key), float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape not in ((3, 4), (4, 4)):
        raise ValueError(f'line {line}: "{key}" must be there, with 3 or 4 rows of 4 numbers')
    return matrix[:3]


def _lines_with(key: str, lines: list[str], count: int) -> list[int]:
    """Those of this key's first `count` uses, which the JSON parser does not keep."""
    found = [n for n, line in enumerate(lines, 1) for _ in range(line.count(f'"{key}"'))]
    return (found + [len(lines)] * count)[:count]
