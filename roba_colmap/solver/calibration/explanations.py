"""The ways in which a camera may not be as declared. Each is a set of freed parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import tuning
from ..estimate import Estimate, Fault
from ..graph.blocks import Calibration
from ..graph.lenses import DISTORTION, LENS, MOUNT, PRINCIPAL_POINT


@dataclass(frozen=True)
class Explanation:
    fault: Fault
    min_gain: float  # The share by which it must lower residuals that it was not fitted on.
    cameras: np.ndarray  # (cameras,) bool: those that it may concern.
    apply: Callable[[Calibration, np.ndarray], Calibration]  # To the cameras in a mask.


def wrong_lens(estimate: Estimate) -> Explanation:
    return Explanation("lens", tuning.CLEAR_GAIN, _can_free(estimate, LENS), _freeing(LENS))


def bent_mount(estimate: Estimate) -> Explanation:
    return Explanation("mount", tuning.CLEAR_GAIN, _can_free(estimate, MOUNT), _freeing(MOUNT))


def shifted_principal_point(estimate: Estimate) -> Explanation:
    cameras = _can_free(estimate, PRINCIPAL_POINT)
    if estimate.groups:  # With a camera for each image, groups would take long and add little.
        cameras &= estimate.graph.images_per_camera > 1
    apply = _freeing(LENS | PRINCIPAL_POINT)
    return Explanation("principal_point", tuning.OVERWHELMING_GAIN, cameras, apply)


def zoom(estimate: Estimate) -> Explanation:
    graph = estimate.graph
    cameras = graph.lenses.splittable & (graph.images_per_camera > 1)
    if estimate.groups and estimate.sensitivity:  # With so many lenses, groups take long.
        cameras &= estimate.sensitivity.zoom_gain >= tuning.MIN_ZOOM_HINT
    return Explanation("zoom", tuning.STRONG_GAIN, cameras, _split_by_image)


def more_distortion(estimate: Estimate) -> Explanation:
    lenses = estimate.graph.lenses
    cameras = lenses.replaceable & ~lenses.exists[:, DISTORTION].all(axis=1)
    return Explanation("lens_model", tuning.STRONG_GAIN, cameras, _with_both_radial_terms)


def fisheye(estimate: Estimate) -> Explanation:
    lenses = estimate.graph.lenses
    cameras = lenses.replaceable & lenses.perspective
    return Explanation("lens_model", tuning.STRONG_GAIN, cameras, _as_fisheye)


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
