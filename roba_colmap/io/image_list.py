"""Restrict a job to the images in a list."""

from collections.abc import Collection
from pathlib import Path

from ..errors import InputError
from ..support.messages import listing, warn
from .matches import Matches
from .model import Model
from .names import match_names, read_image_list


def listed_images(model: Model, source: Path, path: Path, *, may_be_none: bool = False) -> set[int]:
    """The indices of the model's images that the list names."""
    wanted = read_image_list(path)
    index_of = match_names(dict(enumerate(wanted)), dict(enumerate(model.names.values())))
    if not (index_of or may_be_none):
        raise InputError(f"{path}: no image names in common with {source}")
    if missing := [name for line, name in enumerate(wanted) if line not in index_of]:
        warn(f"{path} lists images that are not in the input: {listing(missing)}")
    return set(index_of.values())


def only_listed(
    database: Model, matches: Matches, source: Path, path: Path, needed_ids: Collection[int] = ()
) -> tuple[Model, Matches]:
    """Frames stay whole, since COLMAP only takes back a model with the database's frames."""
    listed = listed_images(database, source, path, may_be_none=bool(needed_ids))
    listed |= {index for index, image_id in enumerate(database.images) if image_id in needed_ids}
    images = list(database.images.values())
    frame_ids = {images[index].frame_id for index in listed}
    kept = [index for index, image in enumerate(images) if image.frame_id in frame_ids]
    if added := [images[index].name for index in kept if index not in listed]:
        warn(
            f"{path} cuts frames, which COLMAP needs whole, so these are used too: {listing(added)}"
        )
    matches = matches.keep_images(kept)
    return database.keep_images(matches.image_ids), matches
