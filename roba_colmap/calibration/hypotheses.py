"""The ways in which a camera may not be as declared. Each is a set of freed parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..rotations.blocks import Calibration
from ..rotations.estimate import Estimate
from ..scene.diagnostics import Fault
from ..scene.lenses import DISTORTION, LENS, MOUNT, PRINCIPAL_POINT

# A hypothesis must lower the residuals of unseen observations by one of these shares. Freeing a
# right lens or mount gains up to half the first. Other cameras than the input's are a burden to the
# user, and need the second. Some tools assume a centred principal point, which needs the third.
CLEAR_GAIN = 0.1
_STRONG_GAIN = 0.17
_OVERWHELMING_GAIN = 0.25
# Submaps look for a zoom only if the pairs promise this gain. They see about a fifth of it.
_MIN_ZOOM_HINT = 0.02


@dataclass(frozen=True)
class CameraHypothesis:
    fault: Fault
    min_gain: float  # The share by which it must lower residuals that it was not fitted on.
    cameras: np.ndarray  # (cameras,) bool: those that it may concern.
    apply: Callable[[Calibration, np.ndarray], Calibration]  # To the cameras in a mask.


def wrong_lens(estimate: Estimate) -> CameraHypothesis:
    return CameraHypothesis("lens", CLEAR_GAIN, _can_free(estimate, LENS), _freeing(LENS))


def bent_mount(estimate: Estimate) -> CameraHypothesis:
    return CameraHypothesis("mount", CLEAR_GAIN, _can_free(estimate, MOUNT), _freeing(MOUNT))


def shifted_principal_point(estimate: Estimate) -> CameraHypothesis:
    cameras = _can_free(estimate, PRINCIPAL_POINT)
    if estimate.submaps:  # With a camera for each image, submaps would take long and add little.
        cameras &= estimate.graph.images_per_camera > 1
    apply = _freeing(LENS | PRINCIPAL_POINT)
    return CameraHypothesis("principal_point", _OVERWHELMING_GAIN, cameras, apply)


def zoom(estimate: Estimate) -> CameraHypothesis:
    graph = estimate.graph
    cameras = graph.lenses.splittable & graph.lenses.replaceable & (graph.images_per_camera > 1)
    if estimate.submaps and estimate.sensitivity:  # With so many lenses, submaps take long.
        cameras &= estimate.sensitivity.zoom_gain >= _MIN_ZOOM_HINT
    return CameraHypothesis("zoom", _STRONG_GAIN, cameras, _split_by_image)


def more_distortion(estimate: Estimate) -> CameraHypothesis:
    lenses = estimate.graph.lenses
    cameras = lenses.replaceable & ~lenses.exists[:, DISTORTION].all(axis=1)
    return CameraHypothesis("lens_model", _STRONG_GAIN, cameras, _with_both_radial_terms)


def fisheye(estimate: Estimate) -> CameraHypothesis:
    lenses = estimate.graph.lenses
    cameras = lenses.replaceable & lenses.perspective
    return CameraHypothesis("lens_model", _STRONG_GAIN, cameras, _as_fisheye)


def _can_free(estimate: Estimate, parameters: np.ndarray) -> np.ndarray:
    """(cameras,) bool."""
    return np.any(estimate.graph.lenses.refinable & parameters & ~estimate.calibration.free, axis=1)


def _freeing(parameters: np.ndarray) -> Callable[[Calibration, np.ndarray], Calibration]:
    def apply(calibration: Calibration, cameras: np.ndarray) -> Calibration:
        wanted = calibration.declared.lenses.refinable & np.outer(cameras, parameters)
        return calibration.freeing(calibration.free | wanted)

    return apply


def _split_by_image(calibration: Calibration, cameras: np.ndarray) -> Calibration:
    """A camera keeps its first image. The others get copies of it, after all the old cameras."""
    calibration = _freeing(LENS)(calibration, cameras)
    graph = calibration.declared
    leaves = cameras[graph.camera_of_image]
    leaves[np.unique(graph.camera_of_image, return_index=True)[1]] = False
    copied = np.r_[np.arange(len(cameras)), graph.camera_of_image[leaves]]
    camera_of_image = graph.camera_of_image.copy()
    camera_of_image[leaves] = np.arange(len(cameras), len(copied))
    split = replace(graph, camera_of_image=camera_of_image, lenses=graph.lenses.take(copied))
    return Calibration(split, calibration.changes[copied], calibration.free[copied])


def _with_both_radial_terms(calibration: Calibration, cameras: np.ndarray) -> Calibration:
    lenses = calibration.declared.lenses
    added = np.outer(cameras, DISTORTION)
    wider = replace(lenses, exists=lenses.exists | added, refinable=lenses.refinable | added)
    declared = replace(calibration.declared, lenses=wider)
    return _freeing(LENS)(replace(calibration, declared=declared), cameras)


def _as_fisheye(calibration: Calibration, cameras: np.ndarray) -> Calibration:
    """They start as equidistant lenses, with the focal lengths that they have now."""
    wider = _with_both_radial_terms(calibration, cameras)
    lenses = wider.declared.lenses
    params = np.where(cameras[:, None], calibration.graph.lenses.params * [1, 0, 0], lenses.params)
    lenses = replace(lenses, params=params, perspective=lenses.perspective & ~cameras)
    changes = wider.changes * ~np.outer(cameras, LENS)
    return Calibration(wider.declared.with_lenses(lenses), changes, wider.free)
