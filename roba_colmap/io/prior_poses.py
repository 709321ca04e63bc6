"""What the columns `prior_q*` and `prior_t*` of a database before COLMAP 3.10 mean.

COLMAP itself put a position into `prior_t*`, and left the rotation unset. Tools such as kapture
put a whole `cam_from_world` there, whose translation is no position. Others put a rotation beside a
position. Nothing says which, so the matches decide.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from .camera import unproject
from .matches import Matches
from .model import Model
from .priors import look_like_degrees

_NUM_PAIRS = 100
_NUM_MATCHES = 50  # Of each pair.
# Positions are the default, as both fit badly if the rotations follow another convention.
_MAX_ERROR_RATIO = 0.3


def with_centres_as_priors(
    model: Model, matches: Matches, quaternions: Mapping[int, np.ndarray]
) -> Model:
    """Where the priors are translations of poses with these rotations, they become centres."""
    priors = {
        i: image.position
        for i, image in model.images.items()
        if i in quaternions and image.position and np.all(np.abs(image.position.xyz) < 1e30)
    }
    stored = {i: prior.xyz for i, prior in priors.items()}
    # Taken for translations, degrees would give an orbit, which may happen to fit.
    if not stored or look_like_degrees(np.array([*stored.values()])[:, :2]):
        return model
    rotations = {i: Rotation.from_quat(np.roll(quaternions[i], -1)).as_matrix() for i in priors}
    centres = {i: -stored[i] @ rotations[i] for i in priors}

    pairs = np.flatnonzero(np.isin(matches.image_ids, list(priors))[matches.pairs].all(axis=1))
    errors = []
    for pair in pairs[:: len(pairs) // _NUM_PAIRS + 1]:
        indices = matches.indices[slice(*matches.ranges[pair])]
        indices = indices[:: len(indices) // _NUM_MATCHES + 1]
        ids, rays = [], []
        for image, keypoints in zip(matches.pairs[pair], indices.T, strict=True):
            ids.append(i := matches.image_ids[image])
            pixels = matches.keypoints[image][keypoints]
            rays.append(unproject(model.camera_of(i), pixels) @ rotations[i])
        baselines = np.array([each[ids[1]] - each[ids[0]] for each in (stored, centres)])
        normals = np.cross(*rays)
        normals = normals[np.isfinite(normals).all(axis=1)]
        if len(normals) and np.all(lengths := np.linalg.norm(baselines, axis=1)):
            # The true baseline lies in the plane of each match's two rays.
            errors.append(np.median(np.abs(normals @ baselines.T), axis=0) / lengths)
    if not errors:
        return model
    as_positions, as_translations = np.median(errors, axis=0)
    if as_translations >= _MAX_ERROR_RATIO * as_positions:
        return model
    moved = {
        i: replace(model.images[i], position=prior._replace(xyz=centres[i]))
        for i, prior in priors.items()
    }
    return replace(model, images={**model.images, **moved})
