"""Join a database to a model by image name, with every keypoint in the model's own pixels."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..scene.observations import SAME_PX
from ..support.messages import listing, warn
from .agreement import count_disagreeing_pairs
from .matches import Matches
from .model import Model
from .names import match_names
from .pixel_scale import rescaled_by
from .quarter_turns import is_sideways, turn_camera, turn_direction, turn_pixels, turns_by_poses

_NUM_SAMPLES = 16
_MAX_DISTORTION = 0.15  # Undistortion moves a typical keypoint by less, in image sizes.


@dataclass(frozen=True)
class Joined:
    """What a database adds to a model. All but the matches is by the model's image ids."""

    matches: Matches | None  # Over all its images; None if its tracks must stand in.
    # The cameras of the keypoints, if these can only be converted through their bearings.
    keypoint_cameras: dict[int, pycolmap.Camera] | None = None
    gravity: dict[int, np.ndarray] = field(default_factory=dict)


@np.errstate(all="ignore")  # A damaged file may hold any number as a pixel.
def join(
    model: Model, path: Path, database: Model, matches: Matches, *, has_tracks: Callable[[], bool]
) -> Joined:
    """`has_tracks` says whether the model's tracks could stand in for the matches, which
    takes time to find out. Raise `ValueError` if the model itself is at fault.
    """
    names = model.names
    theirs = dict(enumerate(database.names.values()))
    index_of = match_names(names, theirs)
    if not index_of:
        raise InputError(
            f"{path}: no image names in common with the model "
            f"({listing(list(theirs.values())[:2])} against {listing(list(names.values())[:2])})"
        )
    image_ids = sorted(index_of)
    matches = matches.keep_images([index_of[i] for i in image_ids])
    if not len(matches.pairs):
        raise InputError(f"{path}: it has no verified pair of two of the model's images")
    stored = [database.images[i] for i in matches.image_ids]
    sources = [database.cameras[image.camera_id] for image in stored]
    matches = replace(matches, image_ids=image_ids)

    turns = _find_turns(model, path, sources, matches, has_tracks)
    if turns is None:
        return Joined(None)
    gravity = {
        i: turn_direction(image.gravity, turn)
        for i, image, turn in zip(image_ids, stored, turns, strict=True)
        if image.gravity is not None
    }
    keypoints = list(map(turn_pixels, matches.keypoints, sources, turns))
    cameras = dict(zip(image_ids, _turned_cameras(sources, turns), strict=True))
    found = [
        _in_model_pixels(model.images[i].points2D, model.camera_of(i), cameras[i], xy, has_tracks)
        for i, xy in zip(image_ids, keypoints, strict=True)
    ]
    problem = f"the model's images seem to be undistorted or rescaled versions of those in {path}"
    converted = [xy for xy in found if xy is not None]
    if len(converted) == len(found):
        joined = _over_all_images(model, replace(matches, keypoints=converted))
        _check_against_tracks(model, path, joined)
        if any(new is not old for new, old in zip(converted, keypoints, strict=True)):
            warn(f"{problem}; its matches are used at the model's pixel positions")
        return Joined(joined, None, gravity)
    if has_tracks():
        warn(f"{problem}; the model's tracks are used instead of its matches")
        return Joined(None, None, gravity)
    warn(f"{problem}; its keypoints are converted by way of its own cameras")
    return Joined(_over_all_images(model, replace(matches, keypoints=keypoints)), cameras, gravity)


def _over_all_images(model: Model, matches: Matches) -> Matches:
    by_id = dict(zip(matches.image_ids, matches.keypoints, strict=True))
    index = np.searchsorted(list(model.images), matches.image_ids).astype(np.int32)
    keypoints = [by_id.get(i, np.empty((0, 2))) for i in model.images]
    return replace(
        matches, image_ids=list(model.images), keypoints=keypoints, pairs=index[matches.pairs]
    )


def _check_against_tracks(model: Model, path: Path, matches: Matches) -> None:
    if len(model.points.observations):
        num_disagreeing, num_tested = count_disagreeing_pairs(model, matches)
        if 2 * num_disagreeing > num_tested:
            raise InputError(
                f"{path}: its matches contradict the model's tracks in {num_disagreeing} of "
                f"{num_tested} pairs tried; is it the database of other images with the same names?"
            )


def _find_turns(
    model: Model,
    path: Path,
    sources: list[pycolmap.Camera],
    matches: Matches,
    has_tracks: Callable[[], bool],
) -> list[int] | None:
    """Each image's quarter turns; None if they are uncertain, and the tracks must stand in."""
    turns = [
        _turn_by_order(model.images[i].points2D, model.camera_of(i), source, xy)
        for i, source, xy in zip(matches.image_ids, sources, matches.keypoints, strict=True)
    ]
    if None in turns:
        turns = turns_by_poses(model, sources, matches, turns)
    names = [model.images[i].name for i in matches.image_ids]
    if uncertain := [name for name, turn in zip(names, turns, strict=True) if turn is None]:
        problem = (
            f"{path}: width and height are swapped against the model for {listing(uncertain)}, "
            "and the model's poses do not show which way the images were turned"
        )
        if not has_tracks():
            raise InputError(f"{problem}; extract features from the images that the model has")
        warn(f"{problem}; the model's tracks are used instead of the matches")
        return None
    if turned := [name for name, turn in zip(names, turns, strict=True) if turn]:
        warn(f"the model has turned copies of {listing(turned)}; their keypoints are turned too")
    return [turn or 0 for turn in turns]


def _turn_by_order(
    points2D: np.ndarray, target: pycolmap.Camera, source: pycolmap.Camera, keypoints: np.ndarray
) -> int | None:
    """Where the model has the keypoints in their order, they show the turn. Else None if open."""
    sideways = is_sideways(source, target)
    count = len(points2D)
    if count == len(keypoints) >= _NUM_SAMPLES:
        rows = np.linspace(0, count - 1, _NUM_SAMPLES).astype(int)
        if np.abs(points2D[rows] - keypoints[rows]).max() <= SAME_PX:
            return 0
        shifts = []
        for turn in range(4):
            size = np.roll([source.width, source.height], turn)
            turned = turn_pixels(keypoints[rows], source, turn) / size
            gaps = points2D[rows] / [target.width, target.height] - turned
            shifts.append(np.median(np.linalg.norm(gaps, axis=1)))
        best, second = np.sort(shifts)[:2]
        if best < min(_MAX_DISTORTION, second / 3):
            return int(np.argmin(shifts))
    return None if sideways else 0


def _turned_cameras(sources: list[pycolmap.Camera], turns: list[int]) -> list[pycolmap.Camera]:
    """A camera that was turned in two ways becomes two, with ids of their own."""
    if not any(turns):
        return sources
    turned: dict[tuple[int, int], pycolmap.Camera] = {}
    for source, turn in zip(sources, turns, strict=True):
        if (source.camera_id, turn) not in turned:
            camera = turned[source.camera_id, turn] = copy(turn_camera(source, turn))
            camera.camera_id = len(turned)
    return [turned[source.camera_id, turn] for source, turn in zip(sources, turns, strict=True)]


def _in_model_pixels(
    points2D: np.ndarray,
    target: pycolmap.Camera,
    source: pycolmap.Camera,
    keypoints: np.ndarray,
    has_tracks: Callable[[], bool],
) -> np.ndarray | None:
    """The keypoints as the `target` camera would see them, if that can be told directly."""
    count = len(points2D)
    size = np.array([target.width, target.height])
    scale = size / [source.width, source.height]
    resized = bool(np.any(scale != 1.0))
    if not len(keypoints):
        return keypoints
    rows = np.linspace(0, count - 1, min(count, _NUM_SAMPLES)).astype(int)
    samples = points2D[rows]
    if count == len(keypoints):  # COLMAP keeps their order when it undistorts.
        if np.allclose(samples, keypoints[rows], rtol=0.0, atol=SAME_PX):
            if resized and _is_rescaled(target, source, scale):
                raise rescaled_by(f"camera {target.camera_id}", scale)
            return keypoints
        shifts = np.linalg.norm((samples - scale * keypoints[rows]) / size, axis=1)
        if np.median(shifts) < _MAX_DISTORTION:
            return points2D

    lost_distortion = bool(source.extra_params_idxs()) and not target.extra_params_idxs()
    if resized:
        same_shape = abs(scale[0] - scale[1]) * min(source.width, source.height) < 1.5
        return keypoints * scale if same_shape and not lost_distortion else None
    if lost_distortion and count:
        gaps = np.abs(samples[:, None] - keypoints).max(axis=2).min(axis=1)
        if np.median(gaps) <= SAME_PX:
            return keypoints
        if has_tracks():  # Its points may have been undistorted to the very same size.
            return None
    return None if lost_distortion and not source.is_undistorted() else keypoints


def _is_rescaled(target: pycolmap.Camera, source: pycolmap.Camera, scale: np.ndarray) -> bool:
    """Cropping the right or bottom edge changes the size too, but not the principal point."""
    new, old = (camera.params[camera.principal_point_idxs()] for camera in (target, source))
    if np.abs(scale - 1.0).max() < 0.02:
        return False
    return not (len(new) and len(old)) or np.hypot(*(new - scale * old)) < np.hypot(*(new - old))
