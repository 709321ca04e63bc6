"""Self-calibration: focal lengths and radial distortion, solved for with the rotations.

Freeing correct lenses does harm, because they absorb systematic errors. So a trial frees them
all, and only those that the matches both demand and determine keep their new values.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import tuning
from ..linalg.rotations import inverse, log
from ..view_graph import Lenses, ViewGraph
from .descent import descend, settle
from .estimate import Estimate, FreeLenses, weighted_median
from .start import average_rotations
from .uncertainty import lens_deviations


@dataclass(frozen=True)
class Calibration:
    estimate: Estimate
    refined: np.ndarray  # (cameras, 3) bool: the parameters that are solved for.
    undetermined: np.ndarray  # (cameras,) bool.
    # (frames, 3) how far freeing the other lenses too would turn the frames, in radians.
    sensitivity_rad: np.ndarray

    @staticmethod
    def none(estimate: Estimate) -> "Calibration":
        nothing = np.zeros_like(estimate.graph.lenses.refinable)
        return Calibration(
            estimate, nothing, nothing[:, 0], np.zeros((estimate.graph.num_frames, 3))
        )


@dataclass(frozen=True)
class Trial:
    """What freeing every lens did."""

    estimate: Estimate
    left: np.ndarray  # (cameras,) the share of their residuals that remains.
    gains: np.ndarray  # (cameras,) bool: the new lens explains the matches clearly better.
    change: np.ndarray  # (cameras, 3) absolute, in log focal length, k1 and k2.

    @property
    def stands_out(self) -> bool:
        return bool(self.gains.any() or np.any(self.change > _slack(self.estimate)))


def calibrate(so_far: Calibration, source: ViewGraph, *, always: bool) -> Calibration:
    """Also refine the lenses of `source` that need it, or `always` all that can be."""
    free = FreeLenses.of(source)
    if free is None or np.array_equal(so_far.refined, free.mask):
        return so_far
    trial = _try_lenses(so_far.estimate, free)
    estimate, refined, undetermined = so_far.estimate, so_far.refined, so_far.undetermined
    # The deviations are dear with groups, and pairs have already told which lenses are open.
    if always or trial.stands_out or not estimate.groups:
        demanded, undetermined = _decide(trial, always)
        refined = refined | demanded
    if not np.array_equal(refined, so_far.refined):
        estimate = _keep_only(trial.estimate, FreeLenses(refined, source))
    sensitivity_rad = log(inverse(estimate.rig_from_world) @ trial.estimate.rig_from_world)
    return Calibration(estimate, refined, undetermined & ~refined.any(axis=1), sensitivity_rad)


def find_wrong_lenses(estimate: Estimate, lenses: Lenses) -> np.ndarray:
    """(cameras,) bool: those that pairs would have refined, had they been free as in `lenses`."""
    core = estimate.select(estimate.graph.backbone)
    graph = replace(core.graph, lenses=lenses, gravity=None)
    core = replace(core, graph=graph, groups=None, history_px=(), max_num_iterations=100)
    core = descend(core, max_num_iterations=4, tolerance=tuning.TOLERANCE_SMALL)
    return np.any(calibrate(Calibration.none(core), graph, always=False).refined, axis=1)


def _try_lenses(fixed: Estimate, free: FreeLenses) -> Trial:
    """A few steps tell whether anything is to be gained, and only then are more taken."""
    trial = _compare(fixed, descend(fixed, free, max_num_iterations=3, tolerance=1.0), free)
    if trial.gains.any() or _typical(fixed, (trial.change / _slack(fixed)).max(axis=1)) > 1.0:
        return _compare(fixed, _restart_if_far(settle(trial.estimate, free), free), free)
    return trial


def _decide(trial: Trial, always: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (cameras, 3) parameters to refine, and the (cameras,) undetermined focal lengths."""
    estimate, lenses = trial.estimate, trial.estimate.graph.lenses
    deviation = lens_deviations(estimate)
    significance = (trial.change > _slack(estimate)) * trial.change / (deviation + 1e-9)
    evidence = significance.max(axis=1)
    widespread = _typical(estimate, evidence) > tuning.SIGNIFICANT_OVERALL
    demanded = np.where(
        lenses.calibrated,
        (evidence > tuning.SIGNIFICANT_CALIBRATED) & (trial.left < tuning.DEMAND_CALIBRATED),
        widespread,
    )
    demanded |= trial.gains | always
    # Noise alone seems to add a little information with every image, so measure it per image.
    root_images = np.sqrt(_num_images(estimate))
    vague = deviation[:, 0] * root_images > tuning.MAX_FOCAL_DEVIATION
    doubt = np.minimum(tuning.SIGNIFICANT_OVERALL * root_images, tuning.ALWAYS_SIGNIFICANT)
    undetermined = lenses.refinable[:, 0] & vague & (significance[:, 0] <= doubt)
    # Above flat ground the focal length is open, but the distortion is not.
    determined = ~undetermined | (significance[:, 1] > tuning.SIGNIFICANT_OVERALL)
    refined = lenses.refinable & (demanded & determined)[:, None]
    refined[undetermined, 0] = False
    return refined, undetermined


def _keep_only(freed: Estimate, free: FreeLenses) -> Estimate:
    """Put back the parameters that are not `free`."""
    if np.array_equal(free.mask, freed.graph.lenses.refinable):
        return freed
    return settle(replace(freed, graph=free.apply(freed.graph, free.offsets(freed.graph))), free)


def _slack(estimate: Estimate) -> np.ndarray:
    """(cameras, 3): how far systematic errors may move the parameters of a correct lens."""
    focal = np.maximum(
        tuning.SLACK_ONE_IMAGE / np.sqrt(_num_images(estimate)), tuning.SLACK_MANY_IMAGES
    )
    if estimate.fits.concentric.all():  # A panorama that closes turns any focal error into a gap.
        focal /= 10
    slack = np.outer(focal, (1.0, tuning.DISTORTION_SLACK_RATIO, np.inf))
    slack[estimate.graph.lenses.calibrated] = tuning.SLACK_CALIBRATED, np.inf, np.inf
    return slack


def _num_images(estimate: Estimate) -> np.ndarray:
    """(cameras,), at least 1."""
    graph = estimate.graph
    return np.maximum(np.bincount(graph.camera_of_image, minlength=len(graph.lenses.params)), 1)


def _mean_by_camera(estimate: Estimate, pair_values: np.ndarray) -> np.ndarray:
    """(cameras,) means over the matches; 0 for a camera with none."""
    graph = estimate.graph
    totals = graph.sum_by_camera(graph.num_matches * pair_values)
    return totals / np.maximum(graph.sum_by_camera(graph.num_matches), 1)


def _typical(estimate: Estimate, camera_values: np.ndarray) -> float:
    """The median over the matches of a value of their cameras."""
    weights = estimate.graph.sum_by_camera(estimate.graph.num_matches)
    return weighted_median(camera_values, weights)


def _compare(fixed: Estimate, freed: Estimate, free: FreeLenses) -> Trial:
    """By the groups' residuals if there are any, else by the pairs'."""
    if fixed.groups and freed.groups:
        before, after = (
            each.groups.log_residuals(each.graph) for each in (fixed, freed) if each.groups
        )
        left, left_overall = np.exp(after - before), np.exp(_typical(fixed, after - before))
    else:
        left = np.exp(_mean_by_camera(fixed, freed.log_residuals - fixed.log_residuals))
        left_overall = freed.noise_px / fixed.noise_px
    gains = (left < tuning.DEMAND_ALONE) | (left_overall < tuning.DEMAND_OVERALL)
    return Trial(freed, left, gains, np.abs(free.offsets(freed.graph)))


def _restart_if_far(freed: Estimate, free: FreeLenses) -> Estimate:
    """Average afresh with the new lenses, and keep whichever fits better."""
    change = np.quantile(np.abs(free.offsets(freed.graph)[:, 0]), 0.75)
    if freed.groups or change < tuning.RESTART_CHANGE:
        return freed
    start = Estimate.start(freed.graph, average_rotations(freed.graph))
    start = start.with_concentric(freed.fits.concentric)
    found = settle(
        replace(
            freed, rig_from_world=start.rig_from_world, fits=start.fits, noise_px=start.noise_px
        ),
        free,
    )
    return found if found.cost < freed.cost else freed
