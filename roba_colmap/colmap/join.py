"""Join a database to a model by image name, with every keypoint in the model's own pixels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..io.matches import Matches
from ..io.model import Model
from ..io.names import match_names
from ..support.messages import listing, warn

_NUM_SAMPLES = 16
_SAME_PX = 0.05  # Text files may round to six digits.
_MAX_DISTORTION = 0.15  # How far undistortion moves a typical keypoint, in image sizes.


def join(
    model: Model, path: Path, database: Model, matches: Matches
) -> tuple[Matches, dict[int, pycolmap.Camera] | None] | None:
    """The database's matches over all the model's images; None if its tracks must stand in.

    If the keypoints can only be converted through their bearings, their cameras come with them.
    """
    names, theirs = model.names, dict(enumerate(database.names.values()))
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

    cameras = dict(zip(image_ids, map(database.camera_of, matches.image_ids), strict=True))
    found = [
        _in_model_pixels(model.images[i].points2D, model.camera_of(i), cameras[i], xy)
        for i, xy in zip(image_ids, matches.keypoints, strict=True)
    ]
    keypoints = [xy for xy in found if xy is not None]
    problem = f"the model's images are undistorted or rescaled versions of those in {path}"
    converted = len(keypoints) == len(found)
    if converted:
        if any(new is not old for new, old in zip(keypoints, matches.keypoints, strict=True)):
            warn(f"{problem}; its matches are used at the model's pixel positions")
    elif len(model.points.observations):
        warn(f"{problem}; the model's tracks are used instead of its matches")
        return None
    else:
        warn(f"{problem}; its keypoints are converted by way of its own cameras")
        keypoints = matches.keypoints
    by_id = dict(zip(image_ids, keypoints, strict=True))
    matches = replace(
        matches,
        image_ids=list(names),
        keypoints=[by_id.get(i, np.empty((0, 2))) for i in names],
        pairs=np.searchsorted(list(names), image_ids).astype(np.int32)[matches.pairs],
    )
    return matches, None if converted else cameras


def _in_model_pixels(
    points2D: np.ndarray, target: pycolmap.Camera, source: pycolmap.Camera, keypoints: np.ndarray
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
        if not resized and np.allclose(samples, keypoints[rows], rtol=0.0, atol=_SAME_PX):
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
        return keypoints if np.median(gaps) <= _SAME_PX else None
    return None if lost_distortion and not source.is_undistorted() else keypoints
