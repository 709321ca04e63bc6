"""Bring the points to the minimum of bundle adjustment's own loss, while the poses stay.

Under Huber's loss, a point with few observations and a large error creeps to its place over many
steps. Ceres would take each of those with the whole model, long after the poses have converged.
"""

from dataclasses import replace

import numpy as np

from ..io.model import Model
from ..solver.kernels.huber import minimize_huber
from ..support.threads import run
from .poses import camera_centres
from .reprojection import observation_residuals_px

_MAX_TRACK_LENGTH = 30  # The points of longer tracks converge as fast as the poses do.
_DIFFERENCE_STEP = 1e-6  # Of a point's distance.
_MAX_MOVE = 0.05  # The linearisation holds up to this share of that distance.


def with_points_at_minimum(model: Model, loss_scale_px: float) -> Model:
    """The points must carry their current errors."""
    points = model.points
    creeping = points.errors_px > loss_scale_px / 2
    creeping &= points.track_lengths <= _MAX_TRACK_LENGTH
    if not creeping.any():
        return model
    part = replace(model, points=points.keep_points(creeping))
    lengths = part.points.track_lengths
    offsets = np.r_[0, np.cumsum(lengths)]
    first_images = part.image_of_observation[offsets[:-1]]
    distances = np.linalg.norm(part.points.xyz - camera_centres(model)[first_images], axis=1)

    steps = _DIFFERENCE_STEP * distances[:, None] * np.eye(4, 3)[:, None]
    *moved, residuals = observation_residuals_px(part, part.points.xyz + steps)
    jacobians = np.stack(moved - residuals, axis=2) / _DIFFERENCE_STEP
    moves = np.empty((len(lengths), 3))
    args = offsets, jacobians / loss_scale_px, residuals / loss_scale_px, moves
    run(minimize_huber, len(lengths), *args, work=5 * len(residuals))
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _MAX_MOVE, 1.0)

    xyz = points.xyz.copy()
    xyz[creeping] += distances[:, None] * moves
    return replace(model, points=replace(points, xyz=xyz))
