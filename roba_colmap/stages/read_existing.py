"""Read a model and the database that continues it into one scene."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..colmap.lenses import is_measured
from ..colmap.pixel_scale import check_extent_of_keypoints, check_scale_of_observations
from ..colmap.reprojection import with_current_errors
from ..colmap.union import has_keypoints_of, unite, united_matches
from ..colmap.valid_points import without_lone_points, without_points_behind
from ..errors import InputError, OptionError
from ..io.database import label_of
from ..io.matches import Matches
from ..io.model import NO_POINTS, Model
from ..io.model_folder import read_model
from ..io.names import match_names, read_image_list
from ..io.records import blaming
from ..options import Options
from ..support.messages import listing, warn
from .existing import Existing
from .gravity import measured_gravity
from .inputs import Inputs
from .job import Job
from .read import Scene, read_matches, with_positions


def read_existing(inputs: Inputs, job: Job, *, fixed: bool) -> Scene:
    """The scene is solved like a database's. With `fixed`, the job's options hold its cameras."""
    assert inputs.model is not None and inputs.database is not None
    options = job.options
    if options.method != "robust":
        raise OptionError(f"adding images needs method robust, not {options.method}")
    with job.stage("read"):
        old = _read_old(inputs.model)
        source = label_of(inputs.database)
        database, matches = read_matches(inputs.database, options, averages=False)
        old_id_of = match_names(database.names, old.names)
        _check_common_images(old, inputs.model, database, matches, old_id_of, source)
        if inputs.image_list is not None:
            database, matches = _only_listed(database, matches, old_id_of, inputs.image_list)
        with blaming(source):
            model, image_id_of = unite(old, database, old_id_of)
            matches = united_matches(model, old, matches, image_id_of, options.min_num_matches)
            check_extent_of_keypoints(list(map(model.camera_of, model.images)), matches.keypoints)
        if not len(matches.pairs):
            raise InputError(f"{inputs.image_list}: no two of the images are a matched pair")

        gravity = None
        if options.use_gravity:
            readings = {image_id_of[i]: image.gravity for i, image in database.images.items()}
            stored = {i: reading for i, reading in readings.items() if reading is not None}
            gravity = measured_gravity(model, stored, source)
        guessed = {
            old.images[old_id].camera_id
            for i, old_id in old_id_of.items()
            if not is_measured(database.camera_of(i))
        }
        existing = Existing(old, inputs.model, fixed, guessed)
        if fixed:
            job.options = _holding(old, options)
        scene = Scene(model, matches, source, gravity=gravity, existing=existing)
        return with_positions(scene, database, source, job.options)


def _read_old(path: Path) -> Model:
    old = with_current_errors(without_lone_points(read_model(path)))
    if not old.has_translations:
        raise InputError(
            f"{path}: some of its images have no position, so it cannot be continued; "
            "run roba-colmap refine on it first"
        )
    if len(old.points) and not len(old.points.observations):
        warn(f"the model's {len(old.points)} points have no tracks, and are replaced")
        return replace(old, points=NO_POINTS)
    with blaming(path):
        check_scale_of_observations(old)
    return without_points_behind(old)


def _check_common_images(
    old: Model,
    path: Path,
    database: Model,
    matches: Matches,
    old_id_of: dict[int, int],
    source: Path,
) -> None:
    if not old_id_of:
        theirs, ours = (listing(list(each.names.values())[:2]) for each in (database, old))
        raise InputError(
            f"{source}: no image names in common with the model ({theirs} against {ours})"
        )
    differing = [
        database.images[i].name
        for i, xy in zip(matches.image_ids, matches.keypoints, strict=True)
        if i in old_id_of and not has_keypoints_of(old, old_id_of[i], database.camera_of(i), xy)
    ]
    if differing:
        raise InputError(
            f"{path}: the size or the keypoints of {listing(differing)} are not those in {source}; "
            "continue the model that was made from this database, not an undistorted or resized one"
        )


def _only_listed(
    database: Model, matches: Matches, old_id_of: dict[int, int], path: Path
) -> tuple[Model, Matches]:
    """The model's own images count as listed, and frames stay whole."""
    wanted = read_image_list(path)
    id_of_line = match_names(dict(enumerate(wanted)), database.names)
    if missing := [name for line, name in enumerate(wanted) if line not in id_of_line]:
        warn(f"{path} lists images that are not in the input: {listing(missing)}")
    frame_ids = {database.images[i].frame_id for i in (*id_of_line.values(), *old_id_of)}
    kept = np.flatnonzero([image.frame_id in frame_ids for image in database.images.values()])
    matches = matches.keep_images(kept.tolist())
    return database.keep_images(matches.image_ids), matches


def _holding(old: Model, options: Options) -> Options:
    """Fixed poses only fit the cameras that they were found with."""
    if options.use_prior_position:
        warn("the position priors are not used, as the fixed frames set the world frame")
    return replace(
        options,
        constant_camera_ids=(*options.constant_camera_ids, *old.cameras),
        use_prior_position=False,
        prior_position_std_m=(),
    )
