"""Which lenses the matches determine, and which of those that nobody measured they move.

A guessed or EXIF focal length is no evidence to overcome. A small error in it turns the images and
yet hardly shows in the residuals. So it is replaced wherever the matches know better.
"""

from typing import NamedTuple

import numpy as np

from .. import tuning
from ..estimate import Estimate
from ..graph.lenses import FOCAL_LENGTH, LENS
from ..linalg.robust import weighted_median
from ..uncertainty import lens_deviations


class Significance(NamedTuple):
    moved: np.ndarray  # (cameras,) bool.
    determined: np.ndarray  # (cameras, 8) bool.
    has_open_focal_length: np.ndarray  # (cameras,) bool.


def measure_significance(trial: Estimate) -> Significance:
    """For an estimate with free lenses. Those that nobody measured are judged together."""
    changes = trial.calibration.changes
    deviation = lens_deviations(trial)
    # This is the change in standard deviations, where systematic errors do not explain it.
    sigmas = (excess(trial, changes) > 1.0) * np.abs(changes[:, LENS]) / (deviation + 1e-9)
    lenses = trial.graph.lenses
    moved = ~lenses.measured & (typical(trial, sigmas.max(axis=1)) > tuning.SIGNIFICANT_OVERALL)

    # Noise seems to add information with every image, so this is judged per image.
    root_images = np.sqrt(np.maximum(trial.graph.images_per_camera, 1))
    is_open = lenses.refinable[:, 0] & (deviation[:, 0] * root_images > tuning.MAX_FOCAL_DEVIATION)
    is_open &= sigmas[:, 0] <= np.minimum(
        tuning.SIGNIFICANT_OVERALL * root_images, tuning.ALWAYS_SIGNIFICANT
    )
    # Above flat ground the focal length is open, but the distortion is not.
    has_distortion = np.outer(sigmas[:, 1] > tuning.SIGNIFICANT_OVERALL, ~FOCAL_LENGTH)
    return Significance(moved, ~is_open[:, None] | has_distortion, is_open)


def excess(estimate: Estimate, changes: np.ndarray) -> np.ndarray:
    """(cameras, 3) the lenses' changes, over the most that systematic errors explain."""
    num_images = np.maximum(estimate.graph.images_per_camera, 1)
    focal = np.maximum(
        tuning.FOCAL_BIAS_ONE_IMAGE / np.sqrt(num_images), tuning.FOCAL_BIAS_MANY_IMAGES
    )
    if estimate.fits.concentric.all():  # A panorama that closes turns any focal error into a gap.
        focal /= 10
    return np.abs(changes[:, LENS]) / np.outer(focal, (1.0, tuning.DISTORTION_BIAS_RATIO, np.inf))


def typical(estimate: Estimate, camera_values: np.ndarray) -> float:
    """The median over the matches of a value of their cameras."""
    weights = estimate.graph.sum_by_camera(estimate.graph.num_matches)
    return weighted_median(camera_values, weights)
