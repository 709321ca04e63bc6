"""Fit a hypothesis, and keep it for the cameras that it holds for."""

from dataclasses import replace

import numpy as np

from ..rotations.blocks import Calibration
from ..rotations.estimate import Estimate
from ..rotations.initialization import average_rotations
from ..rotations.refinement import iterate, solve_roughly
from ..scene.diagnostics import Evidence, Fault, Finding
from ..scene.lenses import LENS
from .focal_search import search_focal_lengths
from .held_out import NUM_TRIAL_ITERATIONS, confirm, measure_gain
from .hypotheses import CameraHypothesis, wrong_lens
from .significance import excess, measure_significance, typical

# After a larger change of log focal length, the first rotations are found again.
_RESTART_CHANGE = 0.1


def try_hypothesis(estimate: Estimate, hypothesis: CameraHypothesis) -> Estimate | None:
    trial = _fitted(estimate, hypothesis, hypothesis.cameras)
    cameras, gain = confirm(hypothesis, estimate, trial)
    if not cameras.any():
        return None
    if not np.array_equal(cameras, hypothesis.cameras):
        trial = _fitted(estimate, hypothesis, cameras)
    images = cameras[estimate.graph.camera_of_image]
    return with_finding(trial, hypothesis.fault, images, "held_out", gain.overall)


def try_lenses(estimate: Estimate) -> Estimate:
    """Free the determined lenses that the test, a significant change or an option calls for."""
    hypothesis = wrong_lens(estimate)
    lenses = estimate.graph.lenses
    trial, averaged_at = _with_free_lenses(estimate, hypothesis)
    gain = measure_gain(estimate, trial)
    has_moved = ~lenses.measured * excess(trial, trial.calibration.changes).max(axis=1)
    if gain.supports(hypothesis).any() or typical(estimate, has_moved) > 1.0:
        trial = _restart_if_far(solve_roughly(trial), averaged_at)
        gain = measure_gain(estimate, trial)

    found = measure_significance(trial)
    rest = replace(hypothesis, cameras=hypothesis.cameras & ~found.moved)
    confirmed, held_out = confirm(rest, estimate, trial)
    wanted = lenses.forced | (lenses.refinable & (confirmed | found.moved)[:, None])
    freed = wanted & found.determined & LENS & ~estimate.calibration.free
    free = estimate.calibration.free | freed
    if np.array_equal(free, trial.calibration.free):
        estimate = trial
    elif freed.any():
        estimate = solve_roughly(trial.freeing(free))

    camera_of_image = estimate.graph.camera_of_image
    reasons: list[tuple[np.ndarray, Evidence, float]] = [
        (found.moved, "significant", gain.overall),
        (confirmed, "held_out", held_out.overall),
        (~found.moved & ~confirmed, "option", gain.overall),
    ]
    for cameras, evidence, share in reasons:
        images = (cameras & freed.any(axis=1))[camera_of_image]
        estimate = with_finding(estimate, "lens", images, evidence, share)
    undetermined = found.has_open_focal_length & ~free[:, LENS].any(axis=1)
    return replace(estimate, undetermined=undetermined[camera_of_image])


def with_finding(
    estimate: Estimate, fault: Fault, images: np.ndarray, evidence: Evidence, gain: float
) -> Estimate:
    if not images.any():
        return estimate
    return replace(estimate, findings=(*estimate.findings, Finding(fault, images, evidence, gain)))


def _fitted(estimate: Estimate, hypothesis: CameraHypothesis, cameras: np.ndarray) -> Estimate:
    """The trial's iterations count as one towards the estimate's limit."""
    calibration = hypothesis.apply(estimate.calibration, cameras)
    trial = solve_roughly(estimate.with_calibration(calibration))
    history_px = (*estimate.pairs.history_px[: estimate.max_num_iterations - 1], trial.noise_px)
    return replace(trial, pairs=replace(trial.pairs, history_px=history_px))


def _with_free_lenses(
    fixed: Estimate, hypothesis: CameraHypothesis
) -> tuple[Estimate, Calibration]:
    """A few steps from where they are, or from where a search puts them if that fits better.

    Also returns the calibration with which the rotations were last averaged.
    """
    calibration = hypothesis.apply(fixed.calibration, hypothesis.cameras)
    freed = iterate(fixed.with_calibration(calibration), NUM_TRIAL_ITERATIONS)
    if fixed.submaps or fixed.calibration.free[:, LENS].any() or fixed.fits.is_pure_rotation.any():
        return freed, calibration
    searched = search_focal_lengths(calibration, fixed.graph)
    if searched is None:
        return freed, calibration
    return _better_of(freed, fixed.with_calibration(searched)), searched


def _restart_if_far(freed: Estimate, averaged_at: Calibration) -> Estimate:
    change = np.quantile(np.abs(freed.calibration.changes - averaged_at.changes)[:, 0], 0.75)
    return freed if freed.submaps or change < _RESTART_CHANGE else _better_of(freed, freed)


def _better_of(known: Estimate, other: Estimate) -> Estimate:
    """Wrong cameras can leave rotations in a wrong minimum, so average afresh with the other's."""
    found = solve_roughly(other.restarted(average_rotations(other.graph)))
    return found if found.cost < known.cost else known
