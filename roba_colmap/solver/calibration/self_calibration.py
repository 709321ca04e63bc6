"""Self-calibration: find out how the cameras differ from what was declared, and mend that.

One wrong parameter hides in another: a rig's mount that is 0.1° off can pass for half the focal
length. So explanations are compared with each other, and the simple ones come first.
"""

from dataclasses import replace

import numpy as np

from .. import tuning
from ..estimate import Estimate, Fault
from ..graph.lenses import LENS, MOUNT, PRINCIPAL_POINT
from ..refinement import solve_roughly
from . import explanations
from .explanations import Explanation
from .held_out import measure_gain
from .prediction import Prediction
from .sensitivity import measure_sensitivity
from .significance import excess
from .trials import try_explanation, try_lenses, with_finding


def self_calibrate(estimate: Estimate) -> Estimate:
    if not estimate.graph.lenses.exists.any():
        return estimate
    prediction = Prediction(_with_forced(estimate, "mount", MOUNT))
    prediction = _updated(prediction, _mend_lenses_and_mounts(prediction))
    estimate = _with_forced(prediction.estimate, "principal_point", PRINCIPAL_POINT)
    prediction = _updated(prediction, estimate)
    while revised := _revise_cameras(prediction):
        prediction = Prediction(revised)
    return replace(prediction.estimate, sensitivity=measure_sensitivity(prediction))


def self_calibrate_with_groups(estimate: Estimate) -> Estimate:
    """Groups see more of the cameras than pairs do, so those get a second look."""
    if not estimate.groups:
        return estimate
    core = solve_roughly(estimate.select(estimate.graph.backbone))
    return self_calibrate(core).merged_into(estimate.pairs)


def _with_forced(estimate: Estimate, fault: Fault, parameters: np.ndarray) -> Estimate:
    forced = estimate.graph.lenses.forced & parameters & ~estimate.calibration.free
    if not forced.any():
        return estimate
    freed = solve_roughly(estimate.freeing(estimate.calibration.free | forced))
    images = forced.any(axis=1)[estimate.graph.camera_of_image]
    return with_finding(freed, fault, images, "option", measure_gain(estimate, freed).overall)


def _mend_lenses_and_mounts(prediction: Prediction) -> Estimate:
    """Whichever explains more goes first, and the other may then add to it."""
    with_lenses = _mend_lenses(prediction)
    with_mounts = _try_if_promising(prediction, explanations.bent_mount(prediction.estimate))
    if with_mounts and measure_gain(with_lenses, with_mounts).overall > -tuning.CLEAR_GAIN:
        return _mend_lenses(Prediction(with_mounts))
    mounts = explanations.bent_mount(with_lenses)
    return _try_if_promising(_updated(prediction, with_lenses), mounts) or with_lenses


def _mend_lenses(prediction: Prediction) -> Estimate:
    estimate = prediction.estimate
    return try_lenses(estimate) if _are_lenses_suspect(prediction) else estimate


def _are_lenses_suspect(prediction: Prediction) -> bool:
    estimate = prediction.estimate
    lenses = estimate.graph.lenses
    explanation = explanations.wrong_lens(estimate)
    unmeasured = explanation.cameras & ~lenses.measured
    if not explanation.cameras.any():
        return False
    if not estimate.groups and (unmeasured.any() or lenses.forced[:, LENS].any()):
        return True
    step = prediction.of(explanation)
    # One wrong camera among many hardly shows in the overall gain.
    telling = explanation.cameras & (~lenses.measured | (len(lenses) > 2) | lenses.forced[:, 0])
    has_moved = excess(estimate, step.changes)[telling] > 1.0
    return has_moved.any() or step.gain >= tuning.PROMISING_SHARE * explanation.min_gain


def _revise_cameras(prediction: Prediction) -> Estimate | None:
    """With the best of the explanations that change what kind of camera it is, if any holds."""
    estimate = prediction.estimate
    lenses = estimate.graph.lenses
    held = prediction.freeing(lenses.exists & ~lenses.refinable & LENS)
    if held.gain >= tuning.PROMISING_SHARE * tuning.CLEAR_GAIN:
        return None  # They would only absorb the error of a lens that the options hold.
    trials = [
        _try_if_promising(prediction, explanations.shifted_principal_point(estimate)),
        _try_if_promising(prediction, explanations.zoom(estimate)),
    ]
    wider = explanations.more_distortion(estimate)
    fisheye = explanations.fisheye(estimate)
    has_barrel = estimate.calibration.changes[:, 1] < -tuning.FISHEYE_BARREL
    if _is_promising(prediction, wider):
        trials += [
            try_explanation(estimate, each) for each in (wider, fisheye) if each.cameras.any()
        ]
    elif np.any(fisheye.cameras & has_barrel & ~wider.cameras):
        trials.append(try_explanation(estimate, fisheye))
    return max(filter(None, trials), key=lambda trial: trial.findings[-1].gain, default=None)


def _try_if_promising(prediction: Prediction, explanation: Explanation) -> Estimate | None:
    if not _is_promising(prediction, explanation):
        return None
    return try_explanation(prediction.estimate, explanation)


def _is_promising(prediction: Prediction, explanation: Explanation) -> bool:
    gain = prediction.gain_of(explanation)
    if explanation.fault != "mount":  # The others free the lenses too, which have had their trial.
        gain -= prediction.gain_of(explanations.wrong_lens(prediction.estimate))
    return gain >= tuning.PROMISING_SHARE * explanation.min_gain


def _updated(prediction: Prediction, estimate: Estimate) -> Prediction:
    """A trial that changed nothing leaves the linearisation valid."""
    if estimate.calibration is not prediction.estimate.calibration:
        return Prediction(estimate)
    prediction.estimate = estimate
    return prediction
