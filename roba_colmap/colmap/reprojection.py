"""How far a model's points reproject from their observations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pycolmap

from ..io.model import Model
from ..solver.linalg.graphs import group_indices


def observation_errors_px(model: Model) -> np.ndarray:
    """(observations,) as COLMAP measures them; NaN behind a camera or without a position."""
    errors_px = np.full(len(model.points.observations), np.nan)
    for rows, camera, in_camera, pixels in _by_image(model, model.points.xyz):
        errors_px[rows] = _errors_px(camera, in_camera, pixels)
    return errors_px


def observation_residuals_px(model: Model, xyz: np.ndarray) -> np.ndarray:
    """(n, observations, 2) projections less keypoints, for (n, points, 3) places of its points."""
    residuals_px = np.empty((len(xyz), len(model.points.observations), 2))
    for rows, camera, in_camera, pixels in _by_image(model, xyz):
        residuals_px[:, rows] = camera.img_from_cam(in_camera).reshape(len(xyz), -1, 2) - pixels
    return residuals_px


def _by_image(
    model: Model, xyz: np.ndarray
) -> Iterator[tuple[np.ndarray, pycolmap.Camera, np.ndarray, np.ndarray]]:
    """Each image's observations, its camera, their points in that camera, and their keypoints."""
    points = model.points
    point = points.point_of_observation
    rows_by_image = group_indices(model.image_of_observation)
    for image_id, rows in zip(model.images, rows_by_image, strict=False):
        if len(rows):
            seen = xyz.take(point[rows], axis=-2).reshape(-1, 3)
            pixels = model.images[image_id].points2D.take(points.observations[rows, 1], axis=0)
            yield rows, model.camera_of(image_id), model.cam_from_world(image_id) * seen, pixels


def _errors_px(camera: pycolmap.Camera, in_camera: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        if not camera.is_spherical():
            return np.hypot(*(camera.img_from_cam(in_camera) - pixels).T)
        rays = camera.cam_ray_from_img(np.asarray(pixels, np.float64))
        sines = np.linalg.norm(np.cross(rays, in_camera), axis=1)
        return np.arctan2(sines, np.sum(rays * in_camera, axis=1)) * camera.width / (2 * np.pi)


def with_current_errors(model: Model) -> Model:
    """Each point gets the mean error of its track, or -1 if it has none."""
    points = model.points
    totals = np.bincount(points.point_of_observation, observation_errors_px(model), len(points))
    known = np.isfinite(totals) & (points.track_lengths > 0)
    errors_px = np.where(known, totals / np.maximum(points.track_lengths, 1), -1.0)
    return replace(model, points=replace(points, errors_px=errors_px))


def mean_error_px(model: Model) -> float | None:
    """COLMAP's mean reprojection error, from the errors that the points carry."""
    known = model.points.errors_px[model.points.errors_px >= 0.0]
    return float(known.mean()) if len(known) else None
