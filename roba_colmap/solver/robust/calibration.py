"""Self-calibration: focal lengths and radial distortion, solved for with the rotations.

Freeing correct lenses does harm, because they absorb systematic errors. So a trial frees them
all, and only those that the matches both demand and determine keep their new values.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import tuning
from .descent import Estimate, FreeLenses, descend, settle, weighted_median
from .start import average_rotations
from .uncertainty import deviations


@dataclass(frozen=True)
class Calibration:
    estimate: Estimate
    refined: np.ndarray  # (cameras,) bool.
    undetermined: np.ndarray  # (cameras,) bool.


@dataclass(frozen=True)
class Trial:
    """What freeing every lens did. The arrays are (cameras,)."""

    estimate: Estimate
    gains: np.ndarray  # bool: the new lens explains the matches clearly better.
    deviation: np.ndarray  # The standard deviation of log focal length.
    significance: np.ndarray  # Its change in those; 0 if systematic errors could cause it.


def calibrate(fixed: Estimate, *, always: bool, seed: int) -> Calibration:
    """Refine the lenses that need it, or `always` all that can be, from a settled estimate."""
    free = FreeLenses.of(fixed.graph)
    if free is None:
        none = np.zeros(len(fixed.graph.lenses.params), bool)
        return Calibration(fixed, none, none)
    trial = _try_lenses(fixed, free, seed)
    refined, undetermined = _decide(trial, always)
    return Calibration(_adopt(fixed, trial, refined), refined, undetermined)


def _try_lenses(fixed: Estimate, free: FreeLenses, seed: int) -> Trial:
    slack = np.maximum(
        tuning.SLACK_ONE_IMAGE / np.sqrt(_num_images(fixed)), tuning.SLACK_MANY_IMAGES
    )
    if fixed.fits.concentric.all():  # A panorama that closes turns any focal error into a gap.
        slack /= 10
    freed = descend(fixed, free, max_num_iterations=4, tolerance=1.0)
    if _gains(fixed, freed).any() or _typical(fixed, _focal_changes(freed, free) / slack) > 1.0:
        freed = _restart_if_far(settle(freed, free), free)
    change, deviation = _focal_changes(freed, free), deviations(freed, seed)[1][:, 0]
    significance = np.where(change > slack, change / np.maximum(deviation, 1e-9), 0.0)
    return Trial(freed, _gains(fixed, freed), deviation, significance)


def _decide(trial: Trial, always: bool) -> tuple[np.ndarray, np.ndarray]:
    """(cameras,) bool: those to refine, and those that the matches do not determine."""
    refinable = trial.estimate.graph.lenses.refinable[:, 0]
    demanded = trial.gains | (trial.significance > tuning.SIGNIFICANT_ALONE)
    demanded |= always or _typical(trial.estimate, trial.significance) > tuning.SIGNIFICANT_OVERALL
    # Noise alone seems to add a little information with every image, so measure it per image.
    root_images = np.sqrt(_num_images(trial.estimate))
    vague = trial.deviation * root_images > tuning.MAX_FOCAL_DEVIATION
    doubt = np.minimum(tuning.SIGNIFICANT_OVERALL * root_images, tuning.SIGNIFICANT_ALONE)
    undetermined = refinable & vague & (trial.significance <= doubt)
    return refinable & demanded & ~undetermined, undetermined


def _adopt(fixed: Estimate, trial: Trial, refined: np.ndarray) -> Estimate:
    """The trial's estimate, with the lenses that are not `refined` put back."""
    free, freed = FreeLenses.of(fixed.graph, refined), trial.estimate
    if free is None:
        return fixed
    if np.array_equal(free.mask, fixed.graph.lenses.refinable):
        return freed
    return settle(replace(freed, graph=free.apply(free.offsets(freed.graph))), free)


def _num_images(estimate: Estimate) -> np.ndarray:
    """(cameras,), at least 1."""
    graph = estimate.graph
    return np.maximum(np.bincount(graph.camera_of_image, minlength=len(graph.lenses.params)), 1)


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


def _gains(fixed: Estimate, trial: Estimate) -> np.ndarray:
    """(cameras,) bool: the trial's lenses explain the matches clearly better."""
    left = np.exp(_mean_by_camera(fixed, trial.log_residuals - fixed.log_residuals))
    return (left < tuning.DEMAND_ALONE) | (trial.noise_px < tuning.DEMAND_OVERALL * fixed.noise_px)


def _restart_if_far(best: Estimate, free: FreeLenses) -> Estimate:
    """Average afresh from other focal lengths, and keep whatever fits best."""
    if np.quantile(_focal_changes(best, free), 0.75) < tuning.RESTART_CHANGE:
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
        for multiple in tuning.FOCAL_SEEDS:
            best = attempt(best, guessed, multiple)
    for multiple in tuning.FOCAL_SEEDS:
        misfit = _mean_by_camera(best, best.log_residuals - np.log(best.noise_px))
        reset = misfit > max(_typical(best, misfit), 0.0) + np.log(tuning.MISFIT_RATIO)
        best = attempt(best, reset, multiple)
        if not reset.any():
            break
    return best
