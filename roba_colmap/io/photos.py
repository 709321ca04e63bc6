"""Picture files: colour the points from the photographs that see them, and save a figure."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap
import scipy  # It loads ndimage on first use, which spares most runs that time.

from ..errors import InputError
from ..linalg.graphs import group_indices
from ..scene.points import NO_POINTS, Points
from ..scene.reconstruction import Reconstruction
from ..support.messages import listing, warn
from ..support.progress import steps
from ..support.stages import stage
from ..support.threads import run
from .names import encode

_PHOTOS_PER_STEP = 16  # Also the most that are in memory at once.
_WORK_PER_PHOTO = 1_000_000  # In matches, as `run` counts it.
_MAX_ASPECT_CHANGE = 0.02
_PNG_END = b"IEND\xaeB`\x82"


def check_image_path(image_path: Path) -> None:
    if not os.path.isdir(image_path):
        raise InputError(f"{image_path}: no such folder of photographs")


def color(
    models: list[Reconstruction], image_path: Path | None, kept: Points = NO_POINTS
) -> list[Reconstruction]:
    """A point gets the mean of its observations, or keeps its colour if no photograph shows it.

    So do the `kept` points, unless they are black, which is COLMAP's word for no colour.
    """
    if image_path is None:
        return models
    with stage("color", "Reading photographs"):
        problems: dict[str, str] = {}
        kept_ids = kept.ids[kept.colors.any(axis=1)]
        colored = [_color(model, image_path, kept_ids, problems) for model in models]
    for problem in sorted(set(problems.values())):
        names = sorted(name for name, its in problems.items() if its == problem)
        warn(f"{image_path}: no colours from {listing(names)}, as they {problem}")
    return colored


def _color(
    model: Reconstruction, image_path: Path, kept_ids: np.ndarray, problems: dict[str, str]
) -> Reconstruction:
    """Add to `problems` the photographs that give no colours, by name."""
    points = model.points
    views = [each for each in enumerate(group_indices(model.image_of_observation)) if len(each[1])]
    samples = np.zeros((len(points.observations), 3), np.uint8)
    sampled = np.zeros(len(samples), bool)

    def sample(start: int, stop: int, first: int) -> None:
        for image, rows in views[first + start : first + stop]:
            pixels = model.keypoints[image][points.observations[rows, 1]]
            try:
                path = _find(image_path, model.names[image])
                samples[rows], sampled[rows] = _sample(path, model.camera_of(image).size_px, pixels)
            except ValueError as error:
                problems[model.names[image]] = str(error)

    for first in steps("Colouring", range(0, len(views), _PHOTOS_PER_STEP)):
        count = min(_PHOTOS_PER_STEP, len(views) - first)
        run(sample, count, first, work=count * _WORK_PER_PHOTO)

    point = points.point_of_observation[sampled]
    counts = np.bincount(point, minlength=len(points))[:, None]
    totals = np.column_stack([np.bincount(point, each, len(points)) for each in samples[sampled].T])
    is_new = (counts > 0) & ~np.isin(points.ids, kept_ids)[:, None]
    colors = np.where(is_new, np.rint(totals / np.maximum(counts, 1)), points.colors)
    return replace(model, points=replace(points, colors=colors.astype(np.uint8)))


def _find(image_path: Path, name: str) -> Path:
    for spelling in (name, name.replace("\\", "/")):  # A database may come from Windows.
        if os.path.isfile(path := image_path / os.fsdecode(encode(spelling))):
            return path
    raise ValueError("are missing")


def _sample(path: Path, size: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) colours, and (n,) whether each pixel is in the photograph, which may be resized."""
    try:
        bitmap = pycolmap.Bitmap.read(path, as_rgb=True)
    except (ValueError, RuntimeError):
        bitmap = None
    if bitmap is None:
        raise ValueError("cannot be read")
    scale = [bitmap.width, bitmap.height] / size
    if abs(scale[0] / scale[1] - 1.0) > _MAX_ASPECT_CHANGE:
        raise ValueError("have another shape than their cameras")
    photo = bitmap.to_array()
    inside = np.all((pixels >= 0.0) & (pixels <= size), axis=1)
    # The first pixel's centre is at 0.5.
    rows_and_columns = (np.where(inside[:, None], pixels, 0.0) * scale - 0.5).T[::-1]
    channels = [
        scipy.ndimage.map_coordinates(
            photo[..., channel], rows_and_columns, order=1, mode="nearest"
        )
        for channel in range(3)
    ]
    return np.column_stack(channels), inside


def write_picture(path: Path, pixels: np.ndarray) -> None:
    """A PNG file, from (height, width, 3) bytes."""
    if not (
        pycolmap.Bitmap.from_array(pixels).write(path) and path.read_bytes().endswith(_PNG_END)
    ):
        # COLMAP names no cause, and misses some failures. The system will name it.
        path.write_bytes(pixels.tobytes())
        raise OSError("the picture could not be encoded")
