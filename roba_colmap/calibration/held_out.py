"""Cross-validation of a camera hypothesis: it must lower the residuals of held-out observations.

With a million matches any parameter is significant, and freeing a right one does harm, because it
absorbs whatever else is unmodelled. So the test asks by how much the residuals fall.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg.robust import group_medians
from ..rotations.estimate import Estimate
from ..rotations.refinement import fit_baselines, iterate
from ..scene.view_graph import ViewGraph
from .hypotheses import CameraHypothesis

# One camera's own residuals are fewer, and chance can lower them by this share more.
_CHANCE_GAIN_OF_ONE_CAMERA = 0.2
# These iterations tell whether free lenses gain anything.
NUM_TRIAL_ITERATIONS = 3

# No camera model is truer than this. Surveyed targets show what is left, but no fault causes it.
_NEGLIGIBLE_PX = 0.05

_NUM_SAMPLES = 8  # Of each pair's matches.


class Gain(NamedTuple):
    """The share by which the residuals fall."""

    overall: float
    of_cameras: np.ndarray  # (cameras,) of the simpler estimate.

    def supports(self, hypothesis: CameraHypothesis) -> np.ndarray:
        """(cameras,) bool. A camera's own gain is noisier, so it needs more to count by itself."""
        together = np.minimum(self.overall, 2 * self.of_cameras) >= hypothesis.min_gain
        alone = self.of_cameras >= hypothesis.min_gain + _CHANCE_GAIN_OF_ONE_CAMERA
        return hypothesis.cameras & (together | alone)


def confirm(
    hypothesis: CameraHypothesis, simpler: Estimate, trial: Estimate
) -> tuple[np.ndarray, Gain]:
    """The (cameras,) that it holds for. What fails even in its own fit needs no test."""
    gain = measure_gain(simpler, trial)
    if (cameras := gain.supports(hypothesis)).any():
        gain = measure_gain(_on_unseen_half(simpler), _on_unseen_half(trial))
        cameras &= gain.supports(hypothesis)
    return cameras, gain


def measure_gain(simpler: Estimate, trial: Estimate) -> Gain:
    """In the submaps' residuals if there are any, and else in the pairs'."""
    images, weights, before = _log_residuals(simpler)
    falls = before - _log_residuals(trial)[2]
    falls += (_log_magnification(simpler.graph) - _log_magnification(trial.graph))[images]
    # One wrong camera also spoils some pairs of each other camera, which their medians ignore.
    cameras = simpler.graph.camera_of_image[images]
    of_cameras = group_medians(cameras, falls, weights, len(simpler.graph.lenses))
    return Gain(float(-np.expm1(-np.average(falls, weights=weights))), -np.expm1(-of_cameras))


def _log_residuals(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each view of a submap, or each end of a pair: its image, its count and its residual."""
    if estimate.submaps:
        model = estimate.submaps.bundle
        return model.image_of_view, model.num_observations, _floored(np.log(model.median_px))
    graph = estimate.graph
    return (
        graph.pairs.ravel(),
        graph.num_matches.repeat(2),
        _floored(estimate.pairs.log_residuals).repeat(2),
    )


def _floored(log_px: np.ndarray) -> np.ndarray:
    return np.log(np.hypot(np.exp(log_px), _NEGLIGIBLE_PX))


def _log_magnification(graph: ViewGraph) -> np.ndarray:
    """(images,) of its matched keypoints. Residuals leave distortion out, so they lack this factor.

    Without it, any lens would seem to fit better as a fisheye with pincushion distortion.
    """
    z = graph.bearings[graph.sampled_keypoints(_NUM_SAMPLES), 2].astype(float)
    _, k1, k2, perspective = np.moveaxis(graph.arrays.lenses[graph.pairs, :, None], 2, 0)
    angle_rad = np.arccos(z.clip(0.05, 1.0))
    q2 = np.where(perspective, np.tan(angle_rad), angle_rad) ** 2
    along = 1.0 + q2 * (3.0 * k1 + 5.0 * k2 * q2)
    across = (1.0 + q2 * (k1 + k2 * q2)) / np.where(perspective, 1.0, np.sinc(angle_rad / np.pi))
    logs = np.nan_to_num(np.log(along.clip(0.1) * across.clip(0.1))).mean(axis=2) / 2
    totals = np.bincount(graph.pairs.ravel(), logs.ravel(), graph.num_images)
    return totals / graph.sum_by_image(np.ones(len(logs))).clip(1)


def _on_unseen_half(estimate: Estimate) -> Estimate:
    """Fit it to one half of the observations, and only the eliminated variables to the other."""
    fitted = iterate(_half(estimate, 0), NUM_TRIAL_ITERATIONS)
    unseen = replace(_half(estimate, 1), rig_from_world=fitted.rig_from_world)
    return fit_baselines(unseen.with_calibration(fitted.calibration), NUM_TRIAL_ITERATIONS)


def _half(estimate: Estimate, parity: int) -> Estimate:
    """Every other match of the pairs, and every other track of the submaps."""
    graph = estimate.graph
    graph = graph.keep_matches(np.arange(graph.total_matches) % 2 == parity)
    pairs = replace(estimate.pairs, graph=graph, history_px=())
    submaps = estimate.submaps
    if submaps:
        submaps = submaps.keep_tracks(np.arange(submaps.track_offsets[-1]) % 2 == parity)
    return replace(
        estimate, pairs=pairs.select(graph.num_matches > 0), submaps=submaps, hessian_blocks=()
    )
