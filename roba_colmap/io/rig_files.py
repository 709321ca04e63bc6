"""Whether a model is written with its `rigs` and `frames` files.

COLMAP before 3.12 knows neither. When it changes a model in place, it leaves the old poses in
`frames`, and later versions prefer those to the new ones in `images`.
"""

from pathlib import Path

import pycolmap

from ..errors import InputError
from .connection import columns_of, read_snapshot
from .database import DatabaseSource, label_of
from .model import CAMERA, Model


def knows_rigs(database: DatabaseSource | None, model: Path | None) -> bool:
    """Whether the user's COLMAP does, going by its database, or else by its model."""
    if database is None:
        return model is None or any(model.glob("frames.*"))
    if isinstance(database, pycolmap.Database):  # Opening it has added the tables.
        return True
    try:
        return bool(read_snapshot(label_of(database), lambda tables: columns_of(tables, "rigs")))
    except InputError:  # Reading it in full will name the cause.
        return True


def needs_rig_files(model: Model) -> bool:
    """Without them, a reader gives each camera a rig and each image a frame, under the same id."""
    return any(rig.sensors != [(CAMERA, rig_id)] for rig_id, rig in model.rigs.items()) or any(
        [data_id for _, data_id in frame.data] != [frame_id]
        for frame_id, frame in model.frames.items()
    )
