"""Restrict a job to the images in a list."""

from pathlib import Path

from ..errors import InputError
from ..io.matches import Matches
from ..io.model import Image, Model
from ..io.names import match_names, read_image_list
from ..support.messages import listing, warn


def only_listed(
    model: Model, matches: Matches, source: Path, path: Path, *, whole: bool
) -> tuple[Model, Matches]:
    """Use only the listed images' matches. A model that stays `whole` keeps the other images."""
    wanted = read_image_list(path)
    index_of = match_names(dict(enumerate(wanted)), dict(enumerate(model.names.values())))
    if not index_of:
        raise InputError(f"{path}: no image names in common with {source}")
    if missing := [name for line, name in enumerate(wanted) if line not in index_of]:
        warn(f"{path} lists images that are not in the input: {listing(missing)}")
    listed = set(index_of.values())
    if whole:
        matches = matches.keep_pairs_among(list(listed))
    else:
        matches = matches.keep_images(_in_whole_frames(list(model.images.values()), listed, path))
        model = model.keep_images(matches.image_ids)
    if not len(matches.pairs):
        raise InputError(f"{path}: no two of the listed images are a matched pair")
    return model, matches


def _in_whole_frames(images: list[Image], listed: set[int], path: Path) -> list[int]:
    """COLMAP only takes back a model with the database's frames, and reads a list likewise."""
    frame_ids = {images[index].frame_id for index in listed}
    kept = [index for index, image in enumerate(images) if image.frame_id in frame_ids]
    if added := [images[index].name for index in kept if index not in listed]:
        warn(
            f"{path} cuts frames, which COLMAP needs whole, so these are used too: {listing(added)}"
        )
    return kept
