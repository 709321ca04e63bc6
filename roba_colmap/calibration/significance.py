"""Which lenses the matches determine, and which of those that nobody measured they move.

A guessed or EXIF focal length is no evidence to overcome. A small error in it turns the images and
yet hardly shows in the residuals. So it is replaced wherever the matches know better.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.robust import weighted_median
from ..rotations.estimate import Estimate
from ..rotations.uncertainty import lens_deviations
from ..scene.lenses import FOCAL_LENGTH, LENS

# Where noise hides the residuals, the lenses are wrong if most move by this many deviations.
_SIGNIFICANT_OVERALL = 3.5
# Systematic errors move a correct log focal length by up to this much, with one image and many.
_FOCAL_BIAS_ONE_IMAGE = 0.015
_FOCAL_BIAS_MANY_IMAGES = 0.005
# A panorama that closes turns any focal error into a gap, so it is allowed only this share of that.
_PANORAMA_BIAS_SHARE = 0.1
# Systematic errors move k1 this many times as far.
_DISTORTION_BIAS_RATIO = 2.0
# A log focal length is undetermined if one image leaves it a larger standard deviation.
_MAX_FOCAL_DEVIATION = 0.1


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
    moved = ~lenses.measured & (typical(trial, sigmas.max(axis=1)) > _SIGNIFICANT_OVERALL)

    # Noise seems to add information with every image, so this is judged per image.
    root_images = np.sqrt(np.maximum(trial.graph.images_per_camera, 1))
    is_open = lenses.refinable[:, 0] & (deviation[:, 0] * root_images > _MAX_FOCAL_DEVIATION)
    is_open &= ~_moves_anyway(sigmas[:, 0], root_images)
    # Above flat ground the focal length is open, but the distortion is not.
    has_distortion = np.outer(sigmas[:, 1] > _SIGNIFICANT_OVERALL, ~FOCAL_LENGTH)
    return Significance(moved, ~is_open[:, None] | has_distortion, is_open)


def _moves_anyway(focal_sigmas: np.ndarray, root_images: np.ndarray) -> np.ndarray:
    """(cameras,) bool: however uncertain the focal length is, the declared one is further off."""
    return focal_sigmas > _SIGNIFICANT_OVERALL * root_images


def excess(estimate: Estimate, changes: np.ndarray) -> np.ndarray:
    """(cameras, 3) the lenses' changes, over the most that systematic errors explain."""
    num_images = np.maximum(estimate.graph.images_per_camera, 1)
    focal = np.maximum(_FOCAL_BIAS_ONE_IMAGE / np.sqrt(num_images), _FOCAL_BIAS_MANY_IMAGES)
    if estimate.fits.is_pure_rotation.all():
        focal *= _PANORAMA_BIAS_SHARE
    return np.abs(changes[:, LENS]) / np.outer(focal, (1.0, _DISTORTION_BIAS_RATIO, np.inf))


def typical(estimate: Estimate, camera_values: np.ndarray) -> float:
    """The median over the matches of a value of their cameras."""
    weights = estimate.graph.sum_by_camera(estimate.graph.num_matches)
    return weighted_median(camera_values, weights)
