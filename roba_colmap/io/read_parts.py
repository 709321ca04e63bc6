"""Read several models, and perhaps their database, as one set of images under the first's ids."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError, OptionError
from ..linalg.rotations import angles_deg, restore_gauge
from ..options import Options
from ..scene.camera import Camera
from ..scene.constraints import Constraints, Hold
from ..scene.observations import find_keypoints, on_keypoints
from ..scene.points import NO_POINTS
from ..scene.priors import Priors
from ..scene.reconstruction import Reconstruction
from ..scene.valid_points import without_lone_points
from ..support.messages import held_warnings, listing
from .camera import ColmapCamera, is_measured
from .conversion import camera_ids_of, reconstruction_of
from .database import DatabaseSource, label_of
from .matches import NO_MATCHES
from .model import Model
from .names import match_names
from .priors import position_priors
from .read import Cleaner, declared_cameras, read_matched, with_sensors, with_valid_points
from .records import blaming
from .source import Source
from .union import unite, united_matches

# Namesakes without common keypoints are the same photographs if this many are turned alike.
_MIN_ALIKE_IMAGES = 3
_ALIKE_DEG = 3.0
# Two lists of keypoints come from one photograph if they have this share of a sample in common.
_MIN_COMMON_SHARE = 0.25
_NUM_SAMPLES = 32


def read_for_merging(
    models: Mapping[Path, Model], database: DatabaseSource | None, options: Options, clean: Cleaner
) -> tuple[Source, Constraints]:
    _check(models, database, options)
    first_path, *other_paths = models
    stored, matches = read_matched(database, options, clean) if database else (None, NO_MATCHES)
    label = label_of(database) if database else first_path

    union = replace(models[first_path], points=NO_POINTS)
    union_ids = [{i: i for i in union.images}]
    true_names: dict[int, str] = {}
    for path in other_paths:
        part = models[path]
        namesakes = match_names(part.names, union.names)
        same = _same_photographs(part, namesakes, list(models.values()), union_ids)
        renamed = {i: f"{part.images[i].name} of {path}" for i in namesakes if i not in same}
        with blaming(path):
            cameras = _same_cameras(part, union, same, stored)
            union, ids = unite(union, _with_names(part, renamed), same, cameras)
        union_ids.append(ids)
        true_names |= {ids[i]: part.images[i].name for i in renamed}
    stored_ids: dict[int, int] = {}
    if stored:
        common = match_names(stored.names, union.names)
        if not common:
            raise InputError(f"{label}: no image names in common with the models")
        with blaming(label):
            union, stored_ids = unite(union, stored, common)

    whole = reconstruction_of(union)
    by_id = {stored_ids[i]: xy for i, xy in zip(matches.image_ids, matches.keypoints, strict=True)}
    keypoints = [by_id.get(i, np.empty((0, 2))) for i in union.images]
    parts = []
    for (path, model), ids in zip(models.items(), union_ids, strict=True):
        part_of_union = _as_part_of(whole, list(union.images), model, ids, path)
        _check_keypoints(part_of_union, by_id, list(union.images), path, label)
        parts.append(on_keypoints(part_of_union, keypoints))
        keypoints = list(parts[-1].keypoints)
    parts = [replace(part, keypoints=keypoints) for part in parts]

    matches = united_matches(union, parts, matches, stored_ids, options.min_num_matches)
    if not len(matches.pairs):
        raise InputError(f"{first_path}: the models have no tracks, so they need their database")
    whole = replace(whole, keypoints=keypoints, cameras=_first_cameras(union, parts, stored))
    source = Source(
        union, whole, matches, label, None, None, declared_cameras(union, stored, options)
    )
    constraints = Constraints(parts[0], Hold.FRAME, str(first_path), tuple(parts[1:]))
    gravity = {stored_ids[i]: image.gravity for i, image in stored.images.items()} if stored else {}
    source, constraints = with_sensors(source, constraints, stored, gravity, label, options)
    if stored and not options.use_prior_position:
        constraints = replace(constraints, joining_priors=_usable_priors(union, stored, options))
    return replace(source, model=_with_names(union, true_names)), constraints


def _check(models: Mapping[Path, Model], database: DatabaseSource | None, options: Options) -> None:
    if options.method != "robust":
        raise OptionError(f"merging needs method robust, not {options.method}")
    if database is None and (options.use_gravity or options.use_prior_position):
        raise OptionError("use_gravity and use_prior_position need a database")
    for path, model in models.items():
        if not model.has_translations:
            raise InputError(
                f"{path}: some of its images have no position, so it cannot be merged; "
                "run roba-colmap refine on it first"
            )


def _with_names(model: Model, names: Mapping[int, str]) -> Model:
    renamed = {i: replace(model.images[i], name=name) for i, name in names.items()}
    return replace(model, images={**model.images, **renamed})


def _same_photographs(
    part: Model,
    namesakes: Mapping[int, int],
    earlier: Sequence[Model],
    union_ids: Sequence[Mapping[int, int]],
) -> dict[int, int]:
    """Those of the union's ids by the part's. Unrelated videos number their frames alike."""
    same: dict[int, int] = {}
    for model, ids in zip(earlier, union_ids, strict=False):
        own_id_of = {union_id: i for i, union_id in ids.items()}
        shared = {i: own_id_of[k] for i, k in namesakes.items() if k in own_id_of}
        by_keypoints = [
            _has_keypoints(model.images[k].points2D, part.images[i].points2D)
            for i, k in shared.items()
        ]
        if any(by_keypoints) or _are_turned_alike(part, model, shared):
            same |= {i: namesakes[i] for i in shared}
    return same


def _has_keypoints(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a fair share of the fewer ones is among the others. Exporters leave many out."""
    few, many = sorted((first, second), key=len)
    sample = np.nan_to_num(few[:: 1 + len(few) // _NUM_SAMPLES])
    return bool(len(sample) and np.mean(find_keypoints(sample, many) >= 0) > _MIN_COMMON_SHARE)


def _are_turned_alike(first: Model, second: Model, shared: Mapping[int, int]) -> bool:
    if len(shared) < _MIN_ALIKE_IMAGES:
        return False
    own, other = (
        np.array([model.cam_from_world(i).rotation.matrix() for i in ids])
        for model, ids in ((first, shared.keys()), (second, shared.values()))
    )
    gaps_deg = angles_deg(own, restore_gauge(other, own, np.zeros(len(own), int)))
    return bool(np.quantile(gaps_deg, 0.75) < _ALIKE_DEG)


def _same_cameras(
    part: Model, union: Model, shared: Mapping[int, int], stored: Model | None
) -> dict[int, int]:
    """The union's ids by the part's, where shared images or the database leave no choice."""
    pairs = {(part.images[i].camera_id, union.images[k].camera_id) for i, k in shared.items()}
    if stored:
        own, other = (
            {
                (stored.images[k].camera_id, model.images[i].camera_id)
                for i, k in match_names(model.names, stored.names).items()
            }
            for model in (part, union)
        )
        by_stored = dict(other) if len(dict(other)) == len(other) else {}
        pairs |= {(i, by_stored[k]) for k, i in own if k in by_stored}
    uses = [Counter(pair[side] for pair in pairs) for side in range(2)]
    return {
        i: k
        for i, k in pairs
        if uses[0][i] == uses[1][k] == 1 and _kind(part.cameras[i]) == _kind(union.cameras[k])
    }


def _kind(camera: pycolmap.Camera) -> tuple[str, int, int]:
    return camera.model_name, camera.width, camera.height


def _as_part_of(
    whole: Reconstruction, image_ids: list[int], model: Model, ids: Mapping[int, int], path: Path
) -> Reconstruction:
    """The model's poses, points and calibration, among all the images.

    A shared image that it has in another size keeps its pose, and loses its observations.
    """
    own = with_valid_points(reconstruction_of(model), path)
    images = np.searchsorted(image_ids, [ids[i] for i in model.images])
    cameras = list(whole.cameras)
    keypoints: list[np.ndarray] = [np.empty((0, 2))] * whole.num_images
    is_alike = np.zeros(own.num_images, bool)
    for index, image in enumerate(images.tolist()):
        camera, known = own.camera_of(index), whole.camera_of(image)
        is_alike[index] = np.array_equal(camera.size_px, known.size_px)
        if is_alike[index]:
            keypoints[image] = own.keypoints[index]
            if camera.model_name == known.model_name:
                cameras[whole.camera_of_image[image]] = camera
    points = own.points if own.has_tracks else NO_POINTS
    points = points.keep_observations(
        is_alike[own.image_of_observation[: len(points.observations)]]
    )
    points.observations[:, 0] = images[points.observations[:, 0]]

    # Of a frame's images, the one at the rig's origin comes last, as its pose needs no scale.
    rigs = whole.rigs
    order = np.argsort(rigs.is_reference[rigs.mount_of_image[images]], kind="stable")
    order = order[~rigs.is_unplaced[images[order]]]
    frames = whole.frame_of_image[images[order]]
    part = whole.unposed()
    cam_from_rig = rigs.cam_from_rig[rigs.mount_of_image[images[order]]]
    part.rig_from_world[:] = np.eye(3)
    part.rig_from_world[frames] = cam_from_rig.mT @ own.cam_from_world[order]
    offsets = rigs.offsets_in_world(part.rig_from_world)[images[order]]
    part.origins[frames] = own.centres[order] - offsets
    part = replace(part, cameras=cameras, keypoints=keypoints)
    registered = np.isin(range(whole.num_images), images)
    return without_lone_points(part.keep_images(registered, points), quiet=True)


def _check_keypoints(
    part: Reconstruction,
    stored: Mapping[int, np.ndarray],
    image_ids: list[int],
    path: Path,
    label: Path,
) -> None:
    differing = [
        name
        for name, own, i in zip(part.names, part.keypoints, image_ids, strict=True)
        if len(own) and len(stored.get(i, ())) and not _has_keypoints(own, stored[i])
    ]
    if differing:
        raise InputError(
            f"{path}: the keypoints of {listing(differing)} are not those in {label}; merge the "
            "models that were made from this database, or leave it out"
        )


def _first_cameras(union: Model, parts: list[Reconstruction], stored: Model | None) -> list[Camera]:
    """A given camera was estimated if the database only guesses it, or if the models differ."""
    cameras: list[Camera] = []
    guessed = {
        union.images[i].camera_id
        for i, k in (match_names(union.names, stored.names) if stored else {}).items()
        if stored and not is_measured(stored.camera_of(k))
    }
    for index, camera_id in enumerate(camera_ids_of(union)):
        camera = copy(union.cameras[camera_id])
        users = [part for part in parts if index in part.camera_of_image[part.registered]]
        versions = {part.cameras[index].params.tobytes() for part in users}
        camera.has_prior_focal_length |= bool(users)
        cameras.append(ColmapCamera(camera, camera_id in guessed or len(versions) > 1))
    return cameras


def _usable_priors(union: Model, stored: Model, options: Options) -> Priors | None:
    """Nobody has asked for them, so their faults are no news."""
    with held_warnings(), suppress(InputError):
        return position_priors(union, stored, Path(), options)
    return None
