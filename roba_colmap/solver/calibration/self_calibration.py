"""Self-calibration: focal lengths and radial distortion, solved for with the rotations.

Freeing correct lenses does harm, because they absorb systematic errors. So a trial frees them all,
and a lens keeps its new values only if the matches both need and determine them.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import tuning
from ..estimate import Estimate
from ..graph.blocks import Intrinsics
from ..graph.view_graph import Lenses
from ..initial.start import average_rotations
from ..linalg.robust import weighted_median
from ..linalg.rotations import inverse, log
from ..refinement import iterate, solve_roughly
from ..uncertainty import lens_deviations
from .focal_search import search_focal_lengths


@dataclass(frozen=True)
class Trial:
    """What freeing every lens did."""

    estimate: Estimate
    residual_ratio: np.ndarray  # (cameras,) their residuals after the trial, over those before.
    fits_better: np.ndarray  # (cameras,) bool: the new lens explains the matches clearly better.

    @property
    def change(self) -> np.ndarray:
        """(cameras, 3) absolute, in log focal length, k1 and k2."""
        return np.abs(self.estimate.intrinsics.changes)

    @property
    def excess(self) -> np.ndarray:
        """(cameras, 3) the change, over the most that systematic errors cause in a correct lens.

        On a drive they move a measured lens much further, but the residuals then hardly fall.
        """
        lenses = self.estimate.graph.lenses
        drifted = lenses.calibrated & (self.residual_ratio >= tuning.BETTER_FIT_CALIBRATED)
        return ~drifted[:, None] * self.change / _tolerated(self.estimate)

    @property
    def stands_out(self) -> bool:
        return bool(self.fits_better.any() or np.any(self.excess > 1.0))


def self_calibrate(estimate: Estimate, *, always: bool) -> Estimate:
    """Also free the lenses that need it, or `always` all that can be refined."""
    free = estimate.intrinsics.free
    undetermined = estimate.undetermined
    if np.array_equal(free, estimate.graph.lenses.refinable):
        return estimate
    trial = _try_lenses(estimate)
    # The deviations are costly with groups, and the pairs have already told which lenses are open.
    if always or trial.stands_out or not estimate.groups:
        needed, undetermined = _decide(trial, always)
        free = free | needed
    if np.array_equal(free, trial.estimate.intrinsics.free):
        estimate = trial.estimate
    elif not np.array_equal(free, estimate.intrinsics.free):
        estimate = solve_roughly(trial.estimate.freeing(free))
    return replace(
        estimate,
        undetermined=undetermined & ~free.any(axis=1),
        sensitivity_rad=log(inverse(estimate.rig_from_world) @ trial.estimate.rig_from_world),
    )


def self_calibrate_with_groups(estimate: Estimate, *, always: bool) -> Estimate:
    """Groups see more of the lenses than pairs do, so the lenses get a second trial."""
    if not estimate.groups:
        return estimate
    core = solve_roughly(estimate.select(estimate.graph.backbone))
    return self_calibrate(core, always=always).merged_into(estimate.pairs)


def find_wrong_lenses(estimate: Estimate, lenses: Lenses) -> np.ndarray:
    """(cameras,) bool: those that pairs would have refined, had they been free as in `lenses`."""
    core = estimate.select(estimate.graph.backbone)
    graph = replace(core.graph, lenses=lenses, gravity=None)
    shares = np.full(len(graph.pairs), 1.0 / graph.overcount)
    pairs = replace(core.pairs, graph=graph, shares=shares, history_px=())
    core = Estimate(core.rig_from_world, Intrinsics.of(graph), pairs, core.undetermined)
    core = iterate(core, 4, tuning.TOLERANCE_SMALL)
    return np.any(self_calibrate(core, always=False).intrinsics.free, axis=1)


def _try_lenses(fixed: Estimate) -> Trial:
    """A few steps tell whether anything is to be gained, and only then are more taken."""
    trial = _compare(fixed, _freed(fixed))
    if trial.fits_better.any() or _typical(fixed, trial.excess.max(axis=1)) > 1.0:
        return _compare(fixed, _restart_if_far(solve_roughly(trial.estimate)))
    return trial


def _freed(fixed: Estimate) -> Estimate:
    """Free the lenses where they are, or where a search puts them if that fits better."""
    freed = iterate(fixed.freeing(fixed.graph.lenses.refinable), 3)
    if fixed.groups or fixed.intrinsics.free.any() or fixed.fits.concentric.any():
        return freed
    if not (searched := search_focal_lengths(fixed.intrinsics, fixed.graph)):
        return freed
    moved = fixed.with_intrinsics(searched)
    moved = solve_roughly(moved.restarted(average_rotations(moved.graph)))
    return moved if moved.cost < freed.cost else freed


def _decide(trial: Trial, always: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (cameras, 3) parameters to refine, and the (cameras,) undetermined focal lengths."""
    estimate = trial.estimate
    deviation = lens_deviations(estimate)
    # This is the change in standard deviations, where systematic errors do not explain it.
    sigmas = (trial.excess > 1.0) * trial.change / (deviation + 1e-9)
    undetermined = _is_focal_undetermined(estimate, deviation[:, 0], sigmas[:, 0])
    # Above flat ground the focal length is open, but the distortion is not.
    determined = ~undetermined | (sigmas[:, 1] > tuning.SIGNIFICANT_OVERALL)
    needed = always | trial.fits_better | _is_significant(estimate, sigmas.max(axis=1))
    refined = estimate.graph.lenses.refinable & (needed & determined)[:, None]
    refined[undetermined, 0] = False
    return refined, undetermined


def _is_significant(estimate: Estimate, sigmas: np.ndarray) -> np.ndarray:
    """(cameras,) bool. A measured lens is judged by itself, and the guessed ones together."""
    most_changed = _typical(estimate, sigmas) > tuning.SIGNIFICANT_OVERALL
    calibrated = estimate.graph.lenses.calibrated
    return np.where(calibrated, sigmas > tuning.SIGNIFICANT_CALIBRATED, most_changed)


def _is_focal_undetermined(
    estimate: Estimate, deviation: np.ndarray, sigmas: np.ndarray
) -> np.ndarray:
    """(cameras,) bool. Noise seems to add information with every image, so this is per image."""
    root_images = np.sqrt(_num_images(estimate))
    is_uncertain = deviation * root_images > tuning.MAX_FOCAL_DEVIATION
    min_sigmas = np.minimum(tuning.SIGNIFICANT_OVERALL * root_images, tuning.ALWAYS_SIGNIFICANT)
    return estimate.graph.lenses.refinable[:, 0] & is_uncertain & (sigmas <= min_sigmas)


def _tolerated(estimate: Estimate) -> np.ndarray:
    """(cameras, 3): how far systematic errors may move the parameters of a correct lens."""
    focal = np.maximum(
        tuning.FOCAL_BIAS_ONE_IMAGE / np.sqrt(_num_images(estimate)), tuning.FOCAL_BIAS_MANY_IMAGES
    )
    if estimate.fits.concentric.all():  # A panorama that closes turns any focal error into a gap.
        focal /= 10
    tolerated = np.outer(focal, (1.0, tuning.DISTORTION_BIAS_RATIO, np.inf))
    tolerated[estimate.graph.lenses.calibrated, 1:] = np.inf
    return tolerated


def _num_images(estimate: Estimate) -> np.ndarray:
    """(cameras,), at least 1."""
    graph = estimate.graph
    return np.maximum(np.bincount(graph.camera_of_image, minlength=len(graph.lenses.params)), 1)


def _typical(estimate: Estimate, camera_values: np.ndarray) -> float:
    """The median over the matches of a value of their cameras."""
    weights = estimate.graph.sum_by_camera(estimate.graph.num_matches)
    return weighted_median(camera_values, weights)


def _compare(fixed: Estimate, freed: Estimate) -> Trial:
    """Compare the groups' residuals if there are any, and else the pairs'."""
    if fixed.groups and freed.groups:
        ratio = np.exp(freed.groups.log_residuals() - fixed.groups.log_residuals())
        overall = _typical(fixed, ratio)
    else:
        graph = fixed.graph
        changes = freed.pairs.log_residuals - fixed.pairs.log_residuals
        totals = graph.sum_by_camera(graph.num_matches * changes)
        ratio = np.exp(totals / np.maximum(graph.sum_by_camera(graph.num_matches), 1))
        overall = freed.noise_px / fixed.noise_px
    fits_better = (ratio < tuning.BETTER_FIT_ALONE) | (overall < tuning.BETTER_FIT_OVERALL)
    return Trial(freed, ratio, fits_better)


def _restart_if_far(freed: Estimate) -> Estimate:
    """Average afresh with the new lenses, and keep whichever fits better."""
    change = np.quantile(np.abs(freed.intrinsics.changes[:, 0]), 0.75)
    if freed.groups or change < tuning.RESTART_CHANGE:
        return freed
    found = solve_roughly(freed.restarted(average_rotations(freed.graph)))
    return found if found.cost < freed.cost else freed
