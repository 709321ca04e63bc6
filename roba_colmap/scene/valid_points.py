"""Remove the observations and points that COLMAP's bundle adjustment and statistics fail on."""

from dataclasses import replace

import numpy as np

from ..support.messages import warn
from .reconstruction import Reconstruction

_NEAR = 0.1  # A roughly right pose has reprojection errors below this share of the image size.


def without_lone_points(model: Reconstruction, *, quiet: bool = False) -> Reconstruction:
    """Only the points that two images see. A plain point cloud, without any track, stays."""
    points = model.points
    if not len(points.observations):
        return model
    point = points.point_of_observation
    image = points.observations[:, 0]
    kept = np.zeros(len(points), bool)
    kept[point[1:][(point[1:] == point[:-1]) & (image[1:] != image[:-1])]] = True
    if kept.all():
        return model
    if not quiet:
        warn(f"{np.count_nonzero(~kept)} points that fewer than two images see are dropped")
    return replace(model, points=points.keep_points(kept))


def without_points_behind(model: Reconstruction, *, quiet: bool = False) -> Reconstruction:
    """An image that misses most of its points keeps them all.

    Its pose is at fault then, and its tracks are what can mend that.
    """
    points = model.points
    errors_px = model.errors_px
    if not np.isnan(errors_px).any():
        return model
    image = model.image_of_observation
    sizes = np.array([camera.size_px.max() for camera in model.cameras])[model.camera_of_image]
    fits = np.bincount(image, errors_px < _NEAR * sizes[image]) > np.bincount(image) / 2
    behind = np.isnan(errors_px) & fits[image]
    if not behind.any():
        return model
    cleaned = replace(model, points=points.keep_observations(~behind))
    cleaned = without_lone_points(cleaned, quiet=True)
    if not quiet:
        lost = len(points) - len(cleaned.points)
        warn(
            f"{np.count_nonzero(behind)} observations of points behind their cameras are dropped"
            + (f", and with them {lost} points" if lost else "")
        )
    return cleaned
