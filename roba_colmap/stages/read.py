"""Read the inputs into a scene, and answer once what that scene has. Nothing is solved here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pycolmap

from ..colmap.join import join
from ..colmap.poses import camera_centres, frame_centres
from ..colmap.reconstruction import from_reconstruction
from ..colmap.reprojection import with_current_errors
from ..colmap.tracks import Observations, matches_from_tracks
from ..errors import InputError, OptionError
from ..io.database import DatabaseSource, label_of, read_database
from ..io.matches import Matches
from ..io.model import Model
from ..io.model_folder import read_model
from ..io.names import match_names, read_image_list
from ..io.records import blaming
from ..options import StrPath
from ..support.messages import listing, warn
from .job import Job


@dataclass(frozen=True)
class Scene:
    """A model as far as it is known, and the matches between its images."""

    model: Model
    matches: Matches  # Over all the model's images.
    source: Path | str  # Where the matches came from.
    has_rotations: bool = False
    has_centres: bool = False  # Real ones, for every image that needs one.
    has_points: bool = False  # With tracks.
    keeps_world_frame: bool = False  # So it stays one model, with every image and id.
    trusts_intrinsics: bool = False
    # By image id, other cameras than the model's, in whose pixels the keypoints still are.
    keypoint_cameras: Mapping[int, pycolmap.Camera] | None = None

    @property
    def names(self) -> list[str]:
        return list(self.model.names.values())


def read(
    database_path: DatabaseSource | None,
    input_path: StrPath | None,
    image_list_path: StrPath | None,
    job: Job,
) -> Scene:
    with job.stage("read"):
        if input_path is not None:
            scene = scene_from_model(read_model(Path(input_path)), input_path, database_path, job)
        elif database_path is not None:
            averages = job.options.method in ("colmap", "adam")
            found = read_database(database_path, job.options.min_num_matches, geometries=averages)
            scene = Scene(*found, source=label_of(database_path))
        else:
            raise OptionError("refine needs --database_path, --input_path or both")
        return scene if image_list_path is None else _only_listed(scene, Path(image_list_path))


def read_live(
    reconstruction: pycolmap.Reconstruction, database_path: DatabaseSource | None, job: Job
) -> Scene:
    """The scene shares nothing with the reconstruction."""
    if not isinstance(reconstruction, pycolmap.Reconstruction):
        raise InputError(
            f"expected a pycolmap.Reconstruction, not a {type(reconstruction).__name__}"
        )
    with job.stage("read"):
        with blaming("reconstruction"):
            model = from_reconstruction(reconstruction)
        return scene_from_model(model, "reconstruction", database_path, job)


def scene_from_model(
    model: Model, label: StrPath, database_path: DatabaseSource | None, job: Job
) -> Scene:
    """With the database's matches if there is one, else with the model's tracks."""
    min_num_matches, joined = job.options.min_num_matches, None
    if database_path is not None:
        source = label_of(database_path)
        joined = join(model, source, *read_database(database_path, min_num_matches))
    if joined is None:
        source = Path(label)
        joined = _matches_of_tracks(model, source, min_num_matches), None
    return Scene(
        with_current_errors(model),
        matches=joined[0],
        source=source,
        has_rotations=True,
        has_centres=_has_centres(model),
        has_points=bool(len(model.points.observations)),
        keeps_world_frame=True,
        trusts_intrinsics=True,
        keypoint_cameras=joined[1],
    )


def _matches_of_tracks(model: Model, label: Path, min_num_matches: int) -> Matches:
    if not len(model.points.observations):
        raise InputError(
            f"{label}: the model has poses but no tracks, so it needs its database too"
        )
    matches = matches_from_tracks(Observations.of(model), min_num_matches)
    if not len(matches.pairs):
        raise InputError(
            f"{label}: no two images share {min_num_matches} tracks; "
            "give the model's database too, or lower --min_num_matches"
        )
    return matches


def _has_centres(model: Model) -> bool:
    """They must differ, and be known for all images, or with points for all that see one."""
    origins = frame_centres(model)
    origins = origins[np.isfinite(origins[:, 0])]
    seeing = np.bincount(model.image_of_observation, minlength=len(model.images)) > 0
    needed = camera_centres(model)[seeing | ~seeing.any()]
    return bool(np.isfinite(needed).all() and len(origins) and np.ptp(origins, axis=0).any())


def _only_listed(scene: Scene, path: Path) -> Scene:
    """Use only the listed images. A model that stays whole keeps the others, as they are."""
    wanted = read_image_list(path)
    index_of = match_names(dict(enumerate(wanted)), dict(enumerate(scene.names)))
    if not index_of:
        raise InputError(f"{path}: no image names in common with {scene.source}")
    if missing := [name for line, name in enumerate(wanted) if line not in index_of]:
        warn(f"{path} lists images that are not in the input: {listing(missing)}")
    listed = sorted(index_of.values())
    if scene.keeps_world_frame:
        scene = replace(scene, matches=scene.matches.keep_pairs_among(listed))
    else:
        matches = scene.matches.keep_images(listed)
        scene = replace(scene, model=scene.model.keep_images(matches.image_ids), matches=matches)
    if not len(scene.matches.pairs):
        raise InputError(f"{path}: no two of the listed images are a matched pair")
    return scene
