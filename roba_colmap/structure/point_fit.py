"""Bring the points to the minimum of bundle adjustment's own loss, while the poses stay.

Under Huber's loss, a point with few observations and a large error creeps to its place over many
steps. Ceres would take each of those with the whole model, long after the poses have converged.
"""

from dataclasses import replace

import numpy as np

from ..kernels.huber import minimize_huber
from ..scene.reconstruction import Reconstruction
from ..support.threads import run

_MAX_TRACK_LENGTH = 30  # The points of longer tracks converge as fast as the poses do.
_DIFFERENCE_STEP = 1e-6  # Of a point's distance.
_MAX_MOVE = 0.05  # The linearisation holds up to this share of that distance.


def with_points_at_minimum(model: Reconstruction, loss_scale_px: float) -> Reconstruction:
    points = model.points
    creeping = model.point_errors_px > loss_scale_px / 2
    creeping &= points.track_lengths <= _MAX_TRACK_LENGTH
    if not creeping.any():
        return model
    part = replace(model, points=points.keep_points(creeping))
    lengths = part.points.track_lengths
    offsets = np.r_[0, np.cumsum(lengths)]
    first_images = part.image_of_observation[offsets[:-1]]
    distances = np.linalg.norm(part.points.xyz - model.centres[first_images], axis=1)

    steps = _DIFFERENCE_STEP * distances[:, None] * np.eye(4, 3)[:, None]
    *moved, residuals = _residuals_px(part, part.points.xyz + steps)
    jacobians = np.stack(moved - residuals, axis=2) / _DIFFERENCE_STEP
    moves = np.empty((len(lengths), 3))
    args = offsets, jacobians / loss_scale_px, residuals / loss_scale_px, moves
    run(minimize_huber, len(lengths), *args, work=5 * len(residuals))
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _MAX_MOVE, 1.0)

    xyz = points.xyz.copy()
    xyz[creeping] += distances[:, None] * moves
    return model.with_xyz(xyz)


def _residuals_px(model: Reconstruction, xyz: np.ndarray) -> np.ndarray:
    """(n, observations, 2) projections less keypoints, for (n, points, 3) places of its points."""
    residuals_px = np.empty((len(xyz), len(model.points.observations), 2))
    for rows, camera, in_camera, pixels in model.views(xyz):
        residuals_px[:, rows] = camera.project(in_camera).reshape(len(xyz), -1, 2) - pixels
    return residuals_px
