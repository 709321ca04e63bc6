"""Read a database, a model or both. This is where the inputs become constraints."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ..errors import InputError, OptionError
from ..options import Options
from ..scene.camera import Camera
from ..scene.constraints import Constraints, Hold
from ..scene.observations import Observations
from ..scene.points import NO_POINTS
from ..scene.reconstruction import Reconstruction
from ..scene.valid_points import without_lone_points, without_points_behind
from ..support.messages import listing, warn
from .camera import ColmapCamera, is_measured
from .conversion import camera_ids_of, mounts_of, reconstruction_of
from .database import DatabaseSource, label_of, read_database
from .gravity import measured_gravity
from .image_list import listed_images, only_listed
from .join import Joined, join
from .matches import Matches
from .model import Model
from .names import match_names
from .pixel_scale import check_extent_of_keypoints, check_scale_of_observations
from .priors import position_priors, stored_positions
from .records import blaming
from .source import Source
from .track_matches import matches_from_tracks
from .two_view_verification import Reverifier
from .union import check_common_images, unite, united_matches

# What is done to a database's matches while they are still in its own pixels.
Cleaner = Callable[[Matches, Reverifier], Matches]


def read_for_mapping(
    database: DatabaseSource, image_list: Path | None, options: Options, clean: Cleaner
) -> tuple[Source, Constraints]:
    """No pose is given."""
    label = label_of(database)
    model, matches = read_matched(
        database, options, clean, geometries=options.method in ("colmap", "adam")
    )
    stored = model
    if image_list is not None:
        model, matches = only_listed(model, matches, label, image_list)
    source = Source.of(model, matches, label)
    _check_matches(source, label, image_list)
    gravity = {i: image.gravity for i, image in model.images.items()}
    return with_sensors(source, Constraints(), stored, gravity, label, options)


def read_for_refining(
    model: Model,
    path: Path,
    database: DatabaseSource | None,
    image_list: Path | None,
    options: Options,
    clean: Cleaner,
    *,
    writes_points: bool = True,
) -> tuple[Source, Constraints]:
    """With the database's matches if there is one, else with the model's tracks.

    Only a job that `writes_points` loses the invalid points, so only such a job warns of them.
    """
    if options.use_gravity and database is None:
        raise OptionError("use_gravity needs a database, since a model stores no gravity")
    if options.use_prior_position and database is None:
        raise OptionError("use_prior_position needs a database, since a model stores no priors")
    given = with_valid_points(reconstruction_of(model), path, quiet=not writes_points)

    @cache
    def tracks() -> Matches:
        return matches_from_tracks(
            Observations.of(given), list(model.images), options.min_num_matches
        )

    def has_tracks() -> bool:
        return given.has_tracks and bool(len(tracks().pairs))

    label = path if database is None else label_of(database)
    stored = None
    joined = Joined(None)
    with blaming(path):
        if database is not None:
            stored, matches = read_matched(database, options, clean)
            joined = join(model, label, stored, matches, has_tracks=has_tracks)
        elif not has_tracks():
            raise ValueError(
                f"no two images share {options.min_num_matches} tracks; "
                "give the model's database too, or lower --min_num_matches"
                if len(model.points.observations)
                else "the model has poses but no tracks, so it needs its database too"
            )
    matches = joined.matches or tracks()
    origin = label if joined.matches else path
    if image_list is not None:  # The model keeps its other images.
        matches = matches.keep_pairs_among(list(listed_images(model, origin, image_list)))
    source = Source(model, given, matches, origin, model, joined.keypoint_cameras)
    _check_matches(source, path, image_list)
    if stored is not None:
        num_missing = len(stored.images) - len(match_names(model.names, stored.names))
        source = replace(source, num_images_only_in_database=num_missing)
    source = replace(source, declared_cameras=declared_cameras(model, stored, options))
    constraints = Constraints(given, Hold.START, str(path), given_cameras=True)
    return with_sensors(source, constraints, stored, joined.gravity, label, options)


def read_for_adding(
    old: Model,
    path: Path,
    database: DatabaseSource,
    image_list: Path | None,
    options: Options,
    clean: Cleaner,
    hold: Hold,
) -> tuple[Source, Constraints]:
    """The model's images and the database's, under the model's ids."""
    if options.method != "robust":
        raise OptionError(f"adding images needs method robust, not {options.method}")
    if not old.has_translations:
        raise InputError(
            f"{path}: some of its images have no position, so it cannot be continued; "
            "run roba-colmap refine on it first"
        )
    if len(old.points) and not len(old.points.observations):
        warn(f"the model's {len(old.points)} points have no tracks, and are replaced")
        old = replace(old, points=NO_POINTS)
    if hold is Hold.FIXED and options.use_prior_position:
        warn("the position priors are not used, as the fixed frames set the world frame")
        options = replace(options, use_prior_position=False, prior_position_std_m=())

    label = label_of(database)
    stored, matches = read_matched(database, options, clean)
    all_stored = stored
    old_id_of = match_names(stored.names, old.names)
    check_common_images(old, path, stored, matches, old_id_of, label)
    if image_list is not None:
        stored, matches = only_listed(stored, matches, label, image_list, old_id_of)
    with blaming(label):
        model, image_id_of = unite(old, stored, old_id_of)
    whole = reconstruction_of(model)
    guessed = {
        old.images[k].camera_id
        for i, k in old_id_of.items()
        if not is_measured(stored.camera_of(i))
    }
    whole = replace(
        whole, cameras=[ColmapCamera(model.cameras[i], i in guessed) for i in camera_ids_of(model)]
    )
    is_old = np.isin(list(model.images), list(old.images))
    given = with_valid_points(whole.keep_images(is_old, whole.points), path)
    matches = united_matches(model, [given], matches, image_id_of, options.min_num_matches)
    source = Source(model, given, matches, label, old)
    _check_matches(source, label, image_list)

    is_given = np.isin(camera_ids_of(model), list(old.cameras))
    constraints = Constraints(given, hold, str(path), given_cameras=is_given)
    gravity = {image_id_of[i]: image.gravity for i, image in stored.images.items()}
    return with_sensors(source, constraints, all_stored, gravity, label, options)


def declared_cameras(model: Model, database: Model | None, options: Options) -> list[Camera]:
    """What was known of the model's cameras before any mapper refined them.

    That is the database's camera. But one that the options hold is taken to be right, and so is a
    measured one that has been replaced by another kind.
    """
    theirs = match_names(model.names, database.names) if database else {}
    stored = {
        model.images[i].camera_id: database.camera_of(k) for i, k in theirs.items() if database
    }
    holds_all = False in (
        options.refine_intrinsics,
        options.refine_focal_length,
        options.refine_extra_params,
    )
    cameras: list[Camera] = []
    for camera_id in camera_ids_of(model):
        own = copy(model.cameras[camera_id])
        declared = stored.get(camera_id)
        was_measured = declared is not None and is_measured(declared)
        is_held = holds_all or camera_id in options.constant_camera_ids
        is_alike = declared is not None and (declared.width, declared.height) == (
            own.width,
            own.height,
        )
        is_replaced = was_measured and declared is not None and declared.model != own.model
        if is_alike and not (is_replaced or is_held):
            cameras.append(ColmapCamera(declared))
        else:
            own.has_prior_focal_length = True
            cameras.append(ColmapCamera(own, is_estimate=not was_measured))
    return cameras


def read_matched(
    database: DatabaseSource, options: Options, clean: Cleaner, *, geometries: bool = False
) -> tuple[Model, Matches]:
    """The default method cleans the matches. The others take them as COLMAP would."""
    robust = options.method == "robust"
    model, matches = read_database(
        database,
        options.min_num_matches,
        gravity=options.use_gravity,
        geometries=geometries,
        watermarks=robust,
    )
    return model, clean(matches, Reverifier(database, model)) if robust else matches


def with_valid_points(model: Reconstruction, path: Path, *, quiet: bool = False) -> Reconstruction:
    model = without_lone_points(model, quiet=quiet)
    if not model.has_centres:
        return model
    with blaming(path):
        check_scale_of_observations(model)
    return without_points_behind(model, quiet=quiet)


def _check_matches(source: Source, blamed: Path, image_list: Path | None) -> None:
    if not len(source.matches.pairs):
        raise InputError(f"{image_list}: no two of the listed images are a matched pair")
    if source.keypoint_cameras is None:
        with blaming(blamed):
            cameras = list(map(source.model.camera_of, source.model.images))
            check_extent_of_keypoints(cameras, source.matches.keypoints)


def with_sensors(
    source: Source,
    constraints: Constraints,
    database: Model | None,
    gravity: Mapping[int, np.ndarray | None],
    label: Path,
    options: Options,
) -> tuple[Source, Constraints]:
    """Add what the options hold, and what the database has measured. `gravity` is by image id."""
    model = source.model
    rig_ids = sorted({rig_id for rig_id, _ in mounts_of(model)})
    for kind, ids, present in (
        ("cameras", options.constant_camera_ids, model.cameras),
        ("rigs", options.constant_rig_ids, rig_ids),
    ):
        if unknown := [str(i) for i in ids if i not in present]:
            warn(f"these constant {kind} are not in the input: {listing(unknown)}")
    positions = stored_positions(model, database) if database else {}
    return replace(source, num_position_priors=len(positions)), replace(
        constraints,
        constant_cameras=np.isin(camera_ids_of(model), options.constant_camera_ids),
        constant_rigs=tuple(np.flatnonzero(np.isin(rig_ids, options.constant_rig_ids))),
        gravity=measured_gravity(model, gravity, label) if options.use_gravity else None,
        priors=position_priors(model, database, label, options)
        if database and options.use_prior_position
        else None,
    )
