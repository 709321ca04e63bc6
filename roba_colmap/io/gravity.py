"""Tell a database's measured gravity from what COLMAP derives from EXIF orientations."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.messages import warn
from .model import Model


def measured_gravity(
    model: Model, stored: Mapping[int, np.ndarray | None], source: Path
) -> np.ndarray | None:
    """(images, 3) unit vectors or NaN, from readings by image id; None if none was measured."""
    readings = map(stored.get, model.images)
    gravity = np.array([np.full(3, np.nan) if each is None else each for each in readings])
    with np.errstate(all="ignore"):
        gravity /= np.linalg.norm(gravity, axis=1, keepdims=True)
    known = np.isfinite(gravity).all(axis=1) & gravity.any(axis=1)
    if not known.any():
        raise InputError(
            f"{source}: it has no gravity for these images; COLMAP 4 stores that in the table "
            "pose_priors. Add it there, or leave out --use_gravity"
        )
    # An orientation gives exactly ±x or ±y, which no sensor does.
    from_exif = known & (np.count_nonzero(gravity, axis=1) == 1) & (gravity[:, 2] == 0.0)
    measured = known & ~from_exif
    if from_exif.any():
        warn(
            f"{source}: the gravity of {np.count_nonzero(from_exif)} images is only their EXIF "
            "orientation, in 90 degree steps, so it is left out"
            + ("" if measured.any() else "; the run goes on without gravity")
        )
    return np.where(measured[:, None], gravity, np.nan) if measured.any() else None
