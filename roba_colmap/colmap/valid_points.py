"""Remove the observations and points that COLMAP's bundle adjustment and statistics fail on."""

from dataclasses import replace

import numpy as np

from ..io.model import Model
from ..support.messages import warn
from .reprojection import observation_errors_px, with_current_errors

_NEAR = 0.1  # A roughly right pose has reprojection errors below this share of the image size.


def without_lone_points(model: Model, *, quiet: bool = False) -> Model:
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


def without_points_behind(model: Model, *, quiet: bool = False) -> Model:
    """The points must carry their current errors, and do so afterwards.

    An image that misses most of its points keeps them all: its pose is at fault, and its tracks
    are what can mend that.
    """
    points = model.points
    if not np.any((points.errors_px < 0.0) & (points.track_lengths > 0)):
        return model
    errors_px = observation_errors_px(model)
    image = model.image_of_observation
    sizes = np.array([max(c.width, c.height) for c in map(model.camera_of, model.images)])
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
    return with_current_errors(cleaned)
