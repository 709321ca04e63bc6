"""What a refinement starts from: a reconstruction and the matches between its images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..messages import listing, warn
from .database import read_database
from .join import join
from .matches import Matches
from .names import match_names, name_of, read_image_list
from .poses import unplaced_cameras
from .reconstruction import build_reconstruction, image_names, to_records
from .records import blaming, check_camera
from .tracks import Observations, matches_from_tracks


@dataclass
class Scene:
    reconstruction: pycolmap.Reconstruction
    matches: Matches  # Over all the images that count, by ascending id.
    source: Path | str  # Where the matches came from.
    from_model: bool  # If not, the reconstruction is a database's, and has no poses yet.

    @property
    def names(self) -> list[str]:
        return [name_of(self.reconstruction.image(i)) for i in self.matches.image_ids]


def scene_from_database(path: Path, min_num_matches: int) -> Scene:
    return Scene(*read_database(path, min_num_matches), source=path, from_model=False)


def scene_from_model(
    model: pycolmap.Reconstruction,
    label: Path | str,
    database_path: Path | None,
    min_num_matches: int,
) -> Scene:
    """With the database's matches if there is one, else with the model's tracks."""
    image_ids = list(image_names(model))
    with blaming(label):
        _check_model(model, image_ids)
    if database_path is not None:
        matches = join(model, database_path, *read_database(database_path, min_num_matches))
        if matches is not None:
            return Scene(model, matches, database_path, from_model=True)
    if not model.compute_num_observations():
        raise InputError(
            f"{label}: the model has poses but no tracks, so it needs its database too"
        )
    matches = matches_from_tracks(Observations.of(model, image_ids), min_num_matches)
    if not len(matches.pairs):
        raise InputError(
            f"{label}: no two images share {min_num_matches} tracks; "
            "give the model's database too, or lower --min_num_matches"
        )
    return Scene(model, matches, label, from_model=True)


def _check_model(model: pycolmap.Reconstruction, image_ids: list[int]) -> None:
    """What reading a file guarantees, but a live reconstruction does not."""
    if not image_ids:
        raise ValueError("no image has a pose; run rotation averaging first")
    if unplaced := unplaced_cameras(model, image_ids):
        raise ValueError(
            f"camera {min(unplaced)} has no sensor_from_rig; run rotation averaging first"
        )
    for image in (model.image(i) for i in image_ids):
        check_camera(image.camera)
        if not np.linalg.norm(image.cam_from_world().rotation.quat) > 1e-6:
            raise ValueError(f"image {name_of(image)} has a zero or NaN quaternion")


def restrict_to_list(scene: Scene, path: Path) -> None:
    """Use only the listed images. A model keeps the others, as they are."""
    wanted = read_image_list(path)
    index_of = match_names(dict(enumerate(wanted)), dict(enumerate(scene.names)))
    if not index_of:
        raise InputError(f"{path}: no image names in common with {scene.source}")
    if missing := [name for line, name in enumerate(wanted) if line not in index_of]:
        warn(f"{path} lists images that are not in the input: {listing(missing)}")
    listed = sorted(index_of.values())
    if scene.from_model:
        scene.matches = scene.matches.keep_pairs_among(listed)
    else:
        scene.matches = scene.matches.keep_images(listed)
        records = to_records(scene.reconstruction, scene.matches.image_ids)
        scene.reconstruction = build_reconstruction(records)
    if not len(scene.matches.pairs):
        raise InputError(f"{path}: no two of the listed images are a matched pair")
