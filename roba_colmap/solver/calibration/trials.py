"""Fit an explanation, and keep it for the cameras that it holds for."""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..estimate import Estimate, Evidence, Fault, Finding
from ..graph.blocks import Calibration
from ..graph.lenses import LENS
from ..initial.start import average_rotations
from ..refinement import iterate, solve_roughly
from .explanations import Explanation, wrong_lens
from .focal_search import search_focal_lengths
from .held_out import confirm, measure_gain
from .significance import excess, measure_significance, typical


def try_explanation(estimate: Estimate, explanation: Explanation) -> Estimate | None:
    trial = _fitted(estimate, explanation, explanation.cameras)
    cameras, gain = confirm(explanation, estimate, trial)
    if not cameras.any():
        return None
    if not np.array_equal(cameras, explanation.cameras):
        trial = _fitted(estimate, explanation, cameras)
    trial = trial if trial.groups else _better_of(trial, trial)
    images = cameras[estimate.graph.camera_of_image]
    return with_finding(trial, explanation.fault, images, "held_out", gain.overall)


def try_lenses(estimate: Estimate) -> Estimate:
    """Free the determined lenses that the test, a significant change or an option calls for."""
    explanation = wrong_lens(estimate)
    lenses = estimate.graph.lenses
    trial, averaged_at = _with_free_lenses(estimate, explanation)
    gain = measure_gain(estimate, trial)
    has_moved = ~lenses.measured * excess(trial, trial.calibration.changes).max(axis=1)
    is_under_way = gain.overall < -explanation.min_gain / 2  # Long steps raise the cost at first.
    if is_under_way or gain.supports(explanation).any() or typical(estimate, has_moved) > 1.0:
        trial = _restart_if_far(solve_roughly(trial), averaged_at)
        gain = measure_gain(estimate, trial)

    found = measure_significance(trial)
    rest = replace(explanation, cameras=explanation.cameras & ~found.moved)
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


def _fitted(estimate: Estimate, explanation: Explanation, cameras: np.ndarray) -> Estimate:
    """Undoing what other parameters have absorbed takes many iterations, which count as one."""
    calibration = explanation.apply(estimate.calibration, cameras)
    trial = solve_roughly(estimate.with_calibration(calibration))
    if not trial.converged:
        trial = iterate(trial, tuning.MAX_TRIAL_ITERATIONS)
    history_px = (*estimate.pairs.history_px[: estimate.max_num_iterations - 1], trial.noise_px)
    return replace(trial, pairs=replace(trial.pairs, history_px=history_px))


def _with_free_lenses(fixed: Estimate, explanation: Explanation) -> tuple[Estimate, Calibration]:
    """A few steps from where they are, or from where a search puts them if that fits better.

    Also returns the calibration with which the rotations were last averaged.
    """
    calibration = explanation.apply(fixed.calibration, explanation.cameras)
    freed = iterate(fixed.with_calibration(calibration), tuning.NUM_TRIAL_ITERATIONS)
    if fixed.groups or fixed.calibration.free[:, LENS].any() or fixed.fits.concentric.any():
        return freed, calibration
    searched = search_focal_lengths(calibration, fixed.graph)
    if searched is None:
        return freed, calibration
    return _better_of(freed, fixed.with_calibration(searched)), searched


def _restart_if_far(freed: Estimate, averaged_at: Calibration) -> Estimate:
    change = np.quantile(np.abs(freed.calibration.changes - averaged_at.changes)[:, 0], 0.75)
    return freed if freed.groups or change < tuning.RESTART_CHANGE else _better_of(freed, freed)


def _better_of(known: Estimate, other: Estimate) -> Estimate:
    """Wrong cameras can leave rotations in a wrong minimum, so average afresh with the other's."""
    found = solve_roughly(other.restarted(average_rotations(other.graph)))
    return found if found.cost < known.cost else known
