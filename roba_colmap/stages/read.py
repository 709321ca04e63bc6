"""Read the inputs into a scene, and answer once what that scene has."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
import pycolmap

from ..colmap.join import Joined, join
from ..colmap.pixel_scale import check_extent_of_keypoints, check_scale_of_observations
from ..colmap.poses import camera_centres, frame_centres
from ..colmap.reconstruction import from_reconstruction
from ..colmap.reprojection import with_current_errors
from ..colmap.tracks import Observations, matches_from_tracks
from ..colmap.valid_points import without_lone_points, without_points_behind
from ..errors import InputError, OptionError
from ..io.database import DatabaseSource, label_of, read_database
from ..io.matches import Matches
from ..io.model import Model, StoredPosition
from ..io.model_folder import read_model
from ..io.names import match_names
from ..io.records import blaming
from ..options import Options, StrPath
from .existing import Existing
from .gravity import measured_gravity
from .image_list import only_listed
from .job import Job
from .priors import Priors, position_priors, stored_positions
from .shared_keypoints import with_shared_keypoints
from .static import without_static_matches


@dataclass(frozen=True)
class Scene:
    """A model as far as it is known, and the matches between its images."""

    model: Model
    matches: Matches  # Over all the model's images.
    source: Path | str  # Where the matches came from.
    has_rotations: bool = False
    has_centres: bool = False  # Real ones, for every image that needs one.
    has_points: bool = False  # With tracks, each of two images or more.
    keeps_world_frame: bool = False  # So it stays one model, with every image and id.
    trusts_intrinsics: bool = False
    # By image id, other cameras than the model's, in whose pixels the keypoints still are.
    keypoint_cameras: Mapping[int, pycolmap.Camera] | None = None
    # (images, 3) unit vectors that point down, in the camera frame; NaN without a measurement.
    # None unless the options ask for gravity and some image has one.
    gravity: np.ndarray | None = None
    stored_positions: Mapping[int, StoredPosition] = field(default_factory=dict)  # By image index.
    priors: Priors | None = None  # The usable ones of those, if the options ask for them.
    num_images_only_in_database: int = 0
    existing: Existing | None = None  # The model that the result continues.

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
            model = read_model(Path(input_path))
            return scene_from_model(model, input_path, database_path, job, image_list_path)
        if database_path is None:
            raise OptionError("refine needs --database_path, --input_path or both")
        return _scene_from_database(database_path, image_list_path, job)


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
        return scene_from_model(model, "reconstruction", database_path, job, writes_points=False)


def read_matches(
    database: DatabaseSource, options: Options, *, averages: bool
) -> tuple[Model, Matches]:
    """The default method mends the matches. The others take them as COLMAP would."""
    robust = options.method == "robust"
    model, matches = read_database(
        database,
        options.min_num_matches,
        gravity=options.use_gravity,
        geometries=averages and options.method in ("colmap", "adam"),
        watermarks=robust,
    )
    if robust:
        matches = without_static_matches(with_shared_keypoints(matches), model, database)
    return model, matches


def _scene_from_database(
    database: DatabaseSource, image_list_path: StrPath | None, job: Job
) -> Scene:
    options = job.options
    source = label_of(database)
    model, matches = read_matches(database, options, averages=True)
    if image_list_path is not None:
        model, matches = only_listed(model, matches, source, Path(image_list_path), whole=False)
    with blaming(source):
        check_extent_of_keypoints(list(map(model.camera_of, model.images)), matches.keypoints)
    stored = {i: image.gravity for i, image in model.images.items() if image.gravity is not None}
    gravity = measured_gravity(model, stored, source) if options.use_gravity else None
    return with_positions(Scene(model, matches, source, gravity=gravity), model, source, options)


def with_positions(scene: Scene, database: Model, source: Path, options: Options) -> Scene:
    """With the position priors of the database's images."""
    stored = stored_positions(scene.model, database)
    used = options.use_prior_position
    priors = position_priors(scene.names, stored, source, options) if used else None
    return replace(scene, stored_positions=stored, priors=priors)


def scene_from_model(
    model: Model,
    label: StrPath,
    database: DatabaseSource | None,
    job: Job,
    image_list_path: StrPath | None = None,
    *,
    writes_points: bool = True,
) -> Scene:
    """With the database's matches if there is one, else with the model's tracks.

    Only a job that `writes_points` loses the invalid points, so only such a job warns of them.
    """
    options = job.options
    had_tracks = bool(len(model.points.observations))
    if options.use_gravity and database is None:
        raise OptionError("use_gravity needs a database, since a model stores no gravity")
    if options.use_prior_position and database is None:
        raise OptionError("use_prior_position needs a database, since a model stores no priors")
    model = with_current_errors(without_lone_points(model, quiet=not writes_points))
    with blaming(Path(label)):
        if _has_centres(model):
            check_scale_of_observations(model)
            model = without_points_behind(model, quiet=not writes_points)

        @cache
        def tracks() -> Matches:
            return matches_from_tracks(Observations.of(model), options.min_num_matches)

        def has_tracks() -> bool:
            return bool(len(model.points.observations) and len(tracks().pairs))

        joined = Joined(None)
        database_label = Path()
        if database is not None:
            database_label = label_of(database)
            found = read_matches(database, options, averages=False)
            joined = join(model, database_label, *found, has_tracks=has_tracks)
        elif not has_tracks():
            raise ValueError(
                f"no two images share {options.min_num_matches} tracks; "
                "give the model's database too, or lower --min_num_matches"
                if had_tracks
                else "the model has poses but no tracks, so it needs its database too"
            )
        matches = joined.matches or tracks()
        source = database_label if joined.matches else Path(label)
        if joined.keypoint_cameras is None:
            check_extent_of_keypoints(list(map(model.camera_of, model.images)), matches.keypoints)
    if image_list_path is not None:
        _, matches = only_listed(model, matches, source, Path(image_list_path), whole=True)
    gravity = None
    if options.use_gravity:
        gravity = measured_gravity(model, joined.gravity, database_label)
    scene = Scene(
        model,
        matches,
        source,
        has_rotations=True,
        has_centres=_has_centres(model),
        has_points=bool(len(model.points.observations)),
        keeps_world_frame=True,
        trusts_intrinsics=True,
        keypoint_cameras=joined.keypoint_cameras,
        gravity=gravity,
    )
    if database is None:
        return scene
    num_missing = len(found[0].images) - len(match_names(model.names, found[0].names))
    scene = replace(scene, num_images_only_in_database=num_missing)
    return with_positions(scene, found[0], database_label, options)


def _has_centres(model: Model) -> bool:
    """They must differ, and be known for all images, or with points for all that see one."""
    origins = frame_centres(model)
    origins = origins[np.isfinite(origins[:, 0])]
    seeing = np.bincount(model.image_of_observation, minlength=len(model.images)) > 0
    needed = camera_centres(model)[seeing | ~seeing.any()]
    return bool(np.isfinite(needed).all() and len(origins) and np.ptp(origins, axis=0).any())
