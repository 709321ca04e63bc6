"""Join a database to a model by image name, with every keypoint in the model's own pixels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..messages import listing, warn
from ..solver.robust import solve_robust
from .bearings import build_view_graph
from .matches import Matches
from .names import match_names, name_of
from .poses import camera_rotations
from .reconstruction import image_names

_NUM_SAMPLES = 16
_SAME_PX = 0.05  # Text files may round to six digits.
_MAX_DISTORTION = 0.15  # How far undistortion moves a typical keypoint, in image sizes.


def join(
    model: pycolmap.Reconstruction, path: Path, database: pycolmap.Reconstruction, matches: Matches
) -> Matches | None:
    """The database's matches over all the model's images; None if its tracks must stand in."""
    names = image_names(model)
    theirs = {index: name_of(database.image(i)) for index, i in enumerate(matches.image_ids)}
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

    images = zip(image_ids, matches.image_ids, matches.keypoints, strict=True)
    found = [_in_model_pixels(model.image(i), database.image(j).camera, xy) for i, j, xy in images]
    keypoints = [xy for xy in found if xy is not None]
    problem = f"the model's images are undistorted or rescaled versions of those in {path}"
    if len(keypoints) == len(found):
        if any(new is not old for new, old in zip(keypoints, matches.keypoints, strict=True)):
            warn(f"{problem}; its matches are used at the model's pixel positions")
    elif model.compute_num_observations():
        warn(f"{problem}; the model's tracks are used instead of its matches")
        return None
    else:
        warn(f"{problem}; its keypoints are converted by way of its own cameras")
        keypoints = _convert(model, image_ids, database, matches)
    by_id = dict(zip(image_ids, keypoints, strict=True))
    return replace(
        matches,
        image_ids=list(names),
        keypoints=[by_id.get(i, np.empty((0, 2))) for i in names],
        pairs=np.searchsorted(list(names), image_ids).astype(np.int32)[matches.pairs],
    )


def _in_model_pixels(
    image: pycolmap.Image, source: pycolmap.Camera, keypoints: np.ndarray
) -> np.ndarray | None:
    """The keypoints as the image's camera would see them, if that can be told directly."""
    target, count = image.camera, image.num_points2D()
    size = np.array([target.width, target.height])
    scale = size / [source.width, source.height]
    resized = bool(np.any(scale != 1.0))
    if not len(keypoints):
        return keypoints
    rows = np.linspace(0, count - 1, min(count, _NUM_SAMPLES)).astype(int)
    samples = np.reshape([image.point2D(row).xy for row in rows], (-1, 2))
    if count == len(keypoints):  # COLMAP keeps their order when it undistorts.
        if not resized and np.allclose(samples, keypoints[rows], rtol=0.0, atol=_SAME_PX):
            return keypoints
        shifts = np.linalg.norm((samples - scale * keypoints[rows]) / size, axis=1)
        if np.median(shifts) < _MAX_DISTORTION:
            return np.array([point.xy for point in image.points2D])

    lost_distortion = bool(source.extra_params_idxs()) and not target.extra_params_idxs()
    if resized:
        same_shape = abs(scale[0] - scale[1]) * min(source.width, source.height) < 1.5
        return keypoints * scale if same_shape and not lost_distortion else None
    if lost_distortion and count:
        gaps = np.abs(samples[:, None] - keypoints).max(axis=2).min(axis=1)
        return keypoints if np.median(gaps) <= _SAME_PX else None
    return None if lost_distortion and not source.is_undistorted() else keypoints


def _convert(
    model: pycolmap.Reconstruction,
    image_ids: list[int],
    database: pycolmap.Reconstruction,
    matches: Matches,
) -> list[np.ndarray]:
    """Through bearings. Mappers never store what they calibrate, so calibrate the database anew."""
    graph = build_view_graph(
        database, replace(matches, indices=matches.indices.copy()), free_lenses=True
    )
    graph = graph.select(graph.num_matches >= 5)
    if len(graph.pairs):
        graph = solve_robust(graph, camera_rotations(model, image_ids)).estimate.graph
    bearings = np.split(graph.bearings.astype(np.float64), graph.keypoint_offsets[1:-1])
    cameras = (model.image(i).camera for i in image_ids)
    return [camera.img_from_cam(rays) for camera, rays in zip(cameras, bearings, strict=True)]
