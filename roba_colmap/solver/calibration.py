"""Self-calibration: focal lengths and radial distortion, solved for with the rotations.

Freeing correct lenses does harm, because they absorb systematic errors. So a trial frees them
all, and only those that the matches both demand and determine keep their new values.
"""

from dataclasses import dataclass, replace

import numpy as np

from .averaging import average_rotations
from .descent import Estimate, FreeLenses, descend, settle, weighted_median
from .uncertainty import deviations

# What is left of the residuals when wrong lenses are corrected: of all pairs, and of one camera's.
# Freeing correct lenses leaves about 0.95 and 0.8.
_DEMAND_OVERALL, _DEMAND_ALONE = 0.9, 0.7
# Where noise hides the residuals, a focal length counts as wrong if it moves by this many standard
# deviations: for the cameras of most matches, or for one camera alone.
_SIGNIFICANT_OVERALL, _SIGNIFICANT_ALONE = 3.5, 15.0
# Systematic errors move a correct one too: by up to this much for one image, and for many.
_SLACK_ONE_IMAGE, _SLACK_MANY_IMAGES = 0.015, 0.005
# The standard deviation of log focal length, per image, above which it is not determined.
_MAX_FOCAL_DEVIATION = 0.1
# Beyond this change, the first rotations came from lenses too wrong to be trusted.
_RESTART_CHANGE = 0.1
# Guessed focal lengths are also tried at these multiples.
_FOCAL_SEEDS = (0.6, 1.5, 0.8)
# A camera whose residuals are this far above the noise may be in a wrong minimum.
_MISFIT_RATIO = 1.3


@dataclass(frozen=True)
class Calibration:
    estimate: Estimate
    refined: np.ndarray  # (cameras,) bool.
    undetermined: np.ndarray  # (cameras,) bool.


def calibrate(held: Estimate, *, always: bool, seed: int) -> Calibration:
    """Refine the lenses that need it, or `always` all that can be, from a settled estimate."""
    graph = held.graph
    refinable = graph.lenses.refinable
    if not refinable.any():
        return Calibration(held, refinable[:, 0], refinable[:, 0])
    free = FreeLenses(refinable, graph)
    trial = descend(held, free, max_num_iterations=4, tolerance=1.0)
    num_images = np.maximum(np.bincount(graph.camera_of_image, minlength=len(refinable)), 1)
    slack = np.maximum(_SLACK_ONE_IMAGE / np.sqrt(num_images), _SLACK_MANY_IMAGES)
    if held.fits.concentric.all():  # A panorama that closes turns any focal error into a gap.
        slack /= 10
    if _gains(held, trial).any() or _typical(held, _focal_changes(trial, free) / slack) > 1.0:
        trial = _restart_if_far(settle(trial, free), free)

    change, deviation = _focal_changes(trial, free), deviations(trial, seed)[1][:, 0]
    significance = np.where(change > slack, change / np.maximum(deviation, 1e-9), 0.0)
    demanded = _gains(held, trial) | (significance > _SIGNIFICANT_ALONE)
    demanded |= always or _typical(held, significance) > _SIGNIFICANT_OVERALL
    # Noise alone seems to add a little information with every image, so measure it per image.
    vague = deviation * np.sqrt(num_images) > _MAX_FOCAL_DEVIATION
    doubt = np.minimum(_SIGNIFICANT_OVERALL * np.sqrt(num_images), _SIGNIFICANT_ALONE)
    undetermined = refinable[:, 0] & vague & (significance <= doubt)
    refined = refinable[:, 0] & demanded & ~undetermined

    if not refined.any():
        return Calibration(held, refined, undetermined)
    if np.any(refined != refinable[:, 0]):
        free = FreeLenses(refinable & refined[:, None], graph)
        trial = settle(replace(trial, graph=free.apply(free.offsets(trial.graph))), free)
    return Calibration(trial, refined, undetermined)


def _focal_changes(estimate: Estimate, free: FreeLenses) -> np.ndarray:
    return np.abs(free.offsets(estimate.graph)[:, 0])


def _mean_by_camera(estimate: Estimate, pair_values: np.ndarray) -> np.ndarray:
    """(cameras,) means over the matches; 0 for a camera with none."""
    graph = estimate.graph
    totals = graph.sum_by_camera(graph.num_matches * pair_values)
    return totals / np.maximum(graph.sum_by_camera(graph.num_matches), 1)


def _typical(estimate: Estimate, camera_values: np.ndarray) -> float:
    """The median over the matches of a value of their cameras."""
    weights = estimate.graph.sum_by_camera(estimate.graph.num_matches)
    return weighted_median(camera_values, weights)


def _gains(held: Estimate, trial: Estimate) -> np.ndarray:
    """(cameras,) bool: the trial's lenses explain the matches clearly better."""
    left = np.exp(_mean_by_camera(held, trial.log_residuals - held.log_residuals))
    return (left < _DEMAND_ALONE) | (trial.noise_px < _DEMAND_OVERALL * held.noise_px)


def _restart_if_far(best: Estimate, free: FreeLenses) -> Estimate:
    """Average afresh from other focal lengths, and keep whatever fits best."""
    if np.quantile(_focal_changes(best, free), 0.75) < _RESTART_CHANGE:
        return best

    def attempt(best: Estimate, reset: np.ndarray, multiple: float) -> Estimate:
        offsets = np.where(reset[:, None], [np.log(multiple), 0, 0], free.offsets(best.graph))
        graph = free.apply(offsets)
        start = Estimate.start(graph, average_rotations(graph))
        start = start.with_concentric(best.fits.concentric)
        found = settle(replace(start, history_px=best.history_px), free)
        return found if found.cost < best.cost else best

    guessed = free.source.lenses.guessed
    if guessed.any():
        for multiple in _FOCAL_SEEDS:
            best = attempt(best, guessed, multiple)
    for multiple in _FOCAL_SEEDS:
        misfit = _mean_by_camera(best, best.log_residuals - np.log(best.noise_px))
        reset = misfit > max(_typical(best, misfit), 0.0) + np.log(_MISFIT_RATIO)
        best = attempt(best, reset, multiple)
        if not reset.any():
            break
    return best
