"""Relate a model of upright copies to a database of the photographs as they were stored.

Turns are counted in quarters, clockwise, from the database's image to the model's.
"""

import itertools
from copy import copy

import numpy as np
import pycolmap

from ..linalg.graphs import group_indices
from .camera import unproject
from .matches import Matches
from .model import Model

_NUM_PAIRS_PER_IMAGE = 3
_NUM_MATCHES_PER_PAIR = 40
_CERTAIN_RATIO = 2.5  # A turn is certain if the other one fits this many times worse.
_VECTOR_PARAMS = (("p2", "p1"), ("sx1", "sy1"))  # These pairs of distortions turn like a vector.


def is_sideways(first: pycolmap.Camera, second: pycolmap.Camera) -> bool:
    """Whether one is in portrait format and the other in landscape."""
    return (first.width - first.height) * (second.width - second.height) < 0


def turn_pixels(pixels: np.ndarray, camera: pycolmap.Camera, turns: int) -> np.ndarray:
    height = camera.height
    width = camera.width
    for _ in range(turns):
        pixels = np.column_stack([height - pixels[:, 1], pixels[:, 0]])
        height, width = width, height
    return pixels


def turn_direction(in_camera: np.ndarray, turns: int) -> np.ndarray:
    for _ in range(turns):
        in_camera = in_camera[[1, 0, 2]] * (-1, 1, 1)
    return in_camera


def turn_camera(camera: pycolmap.Camera, turns: int) -> pycolmap.Camera:
    names = camera.params_info.replace(",", " ").split()
    for _ in range(turns):
        params = camera.params.copy()
        focal = camera.focal_length_idxs()
        centre = camera.principal_point_idxs()
        params[focal] = params[focal[::-1]]
        if centre:
            params[centre] = turn_pixels(params[None, centre], camera, 1)[0]
        for x, y in ((names.index(x), names.index(y)) for x, y in _VECTOR_PARAMS if x in names):
            params[[x, y]] = -params[y], params[x]
        camera = copy(camera)
        camera.params, camera.width, camera.height = params, camera.height, camera.width
    return camera


def turns_by_poses(
    model: Model, sources: list[pycolmap.Camera], matches: Matches, turns: list[int | None]
) -> list[int | None]:
    """Fill in the open `turns` with 1 or 3, where the model's poses fit the matches only one way.

    `matches` has the model's ids, and the pixels of the `sources`.
    """
    strongest_first = np.argsort(-np.diff(matches.ranges)[:, 0], kind="stable")
    ends_by_image = group_indices(matches.pairs[strongest_first].ravel())
    choices = [(1, 3) if turn is None else (turn,) for turn in turns]

    def misfits_rad(pair: int, side: int, use_centres: bool) -> list[float]:
        """For each choice of the image on this side, with the best choice of the other."""
        rows = matches.indices[slice(*matches.ranges[pair])]
        rows = rows[:: 1 + len(rows) // _NUM_MATCHES_PER_PAIR]
        views = []
        for image, keypoints in zip(matches.pairs[pair], rows.T, strict=True):
            seen = matches.image_ids[image], sources[image], matches.keypoints[image][keypoints]
            views.append([_world_rays(model, *seen, turn) for turn in choices[image]])
        poses = (model.cam_from_world(matches.image_ids[i]) for i in matches.pairs[pair])
        baseline = np.diff([pose.tgt_origin_in_src() for pose in poses], axis=0)[0] * use_centres
        misfits = [_misfit_rad(a, b, baseline) for a, b in itertools.product(*views)]
        return np.reshape(misfits, (len(views[0]), -1)).min(axis=1 - side).tolist()

    def decide(ends: np.ndarray) -> int | None:
        for use_centres in (True, False):  # Centres tell more, unless they are rough.
            each = [misfits_rad(strongest_first[end // 2], end % 2, use_centres) for end in ends]
            one, three = np.median(each, axis=0)
            if max(one, three) > _CERTAIN_RATIO * min(one, three):
                return 1 if one < three else 3
        return None

    found = {
        image: decide(ends[:_NUM_PAIRS_PER_IMAGE])
        for image, ends in enumerate(ends_by_image)
        if turns[image] is None and len(ends)
    }
    # Where most images are certain, and all of those agree, the rest were turned like them.
    certain = [turn for turn in found.values() if turn]
    common = certain[0] if len(set(certain)) == 1 and 2 * len(certain) > len(found) else None
    return [
        (found[image] or common) if image in found else choices[image][0]
        for image in range(len(turns))
    ]


def _world_rays(
    model: Model, image_id: int, source: pycolmap.Camera, pixels: np.ndarray, turns: int
) -> np.ndarray:
    target = model.camera_of(image_id)
    size = np.roll([source.width, source.height], turns)
    pixels = turn_pixels(pixels, source, turns) * ([target.width, target.height] / size)
    return unproject(target, pixels) @ model.cam_from_world(image_id).rotation.matrix()


def _misfit_rad(rays1: np.ndarray, rays2: np.ndarray, baseline: np.ndarray) -> float:
    """The median angle by which the rays fail to meet in front of both cameras."""
    usable = np.isfinite(rays1[:, 0] + rays2[:, 0])
    if not usable.any():
        return np.pi
    rays = np.stack([rays1[usable], rays2[usable]])
    if (length := np.linalg.norm(baseline)) > 0.0:
        candidates = [baseline / length]
    else:
        normals = np.cross(*rays)
        direction = np.linalg.eigh(normals.T @ normals)[1][:, 0]
        candidates = [direction, -direction]
    misfits = []
    for direction in candidates:
        across = np.cross(direction, rays)
        sines = np.linalg.norm(across, axis=2)
        twist = np.arctan2(np.linalg.norm(np.cross(*across), axis=1), np.vecdot(*across))
        divergence = np.maximum(np.subtract(*np.arctan2(sines, rays @ direction)), 0.0)
        misfits.append(np.median(np.hypot(twist * sines.min(axis=0), divergence)))
    return float(min(misfits))
