"""Self-calibration as model selection: choose which of the declared cameras' parameters to free.

One wrong parameter hides in another: a rig's mount that is 0.1° off can pass for half the focal
length. So hypotheses are compared with each other, and the simple ones come first.
"""

from dataclasses import replace

import numpy as np

from ..linalg.rotations import identities
from ..rotations.estimate import Estimate
from ..rotations.refinement import solve_roughly
from ..scene.diagnostics import Fault
from ..scene.lenses import LENS, MOUNT, PRINCIPAL_POINT
from ..scene.view_graph import ViewGraph
from . import hypotheses
from .held_out import measure_gain
from .hypotheses import CLEAR_GAIN, CameraHypothesis
from .prediction import Prediction
from .sensitivity import measure_sensitivity
from .significance import excess
from .trials import try_hypothesis, try_lenses, with_finding

# A hypothesis is fitted if its first step promises this share of the gain that it needs.
_PROMISING_SHARE = 0.4
# A fisheye looks like a perspective lens with k1 near -1/3. It is tried beyond this change of k1.
_FISHEYE_BARREL = 0.1
# A camera stands still unless the matches of some pair move this far across the image.
_MIN_FLOW_RAD = np.radians(0.3)


def self_calibrate(estimate: Estimate) -> Estimate:
    if not estimate.graph.lenses.exists.any() or _stands_still(estimate.graph):
        return estimate
    prediction = Prediction(_with_forced(estimate, "mount", MOUNT))
    prediction = _updated(prediction, _select_lenses_and_mounts(prediction))
    estimate = _with_forced(prediction.estimate, "principal_point", PRINCIPAL_POINT)
    prediction = _updated(prediction, estimate)
    while revised := _revise_cameras(prediction):
        prediction = Prediction(revised)
    return replace(prediction.estimate, sensitivity=measure_sensitivity(prediction))


def _stands_still(graph: ViewGraph) -> bool:
    """Then its matches fit any lens, and best the one that shrinks their noise most."""
    flow_rad = graph.parallax_rad(identities(graph.num_images))
    return bool(flow_rad.max(initial=0.0) < _MIN_FLOW_RAD)


def self_calibrate_with_submaps(estimate: Estimate) -> Estimate:
    """Submaps see more of the cameras than pairs do, so those get a second look."""
    if not estimate.submaps:
        return estimate
    core = solve_roughly(estimate.select(estimate.graph.sparse_pairs))
    return self_calibrate(core).merged_into(estimate.pairs)


def _with_forced(estimate: Estimate, fault: Fault, parameters: np.ndarray) -> Estimate:
    forced = estimate.graph.lenses.forced & parameters & ~estimate.calibration.free
    if not forced.any():
        return estimate
    freed = solve_roughly(estimate.freeing(estimate.calibration.free | forced))
    images = forced.any(axis=1)[estimate.graph.camera_of_image]
    return with_finding(freed, fault, images, "option", measure_gain(estimate, freed).overall)


def _select_lenses_and_mounts(prediction: Prediction) -> Estimate:
    """Whichever explains more goes first, and the other may then add to it."""
    with_lenses = _select_lenses(prediction)
    with_mounts = _try_if_promising(prediction, hypotheses.bent_mount(prediction.estimate))
    if with_mounts and _explains_as_much(with_mounts, with_lenses):
        return _select_lenses(Prediction(with_mounts))
    mounts = hypotheses.bent_mount(with_lenses)
    return _try_if_promising(_updated(prediction, with_lenses), mounts) or with_lenses


def _explains_as_much(with_mounts: Estimate, with_lenses: Estimate) -> bool:
    return measure_gain(with_lenses, with_mounts).overall > -CLEAR_GAIN


def _select_lenses(prediction: Prediction) -> Estimate:
    estimate = prediction.estimate
    return try_lenses(estimate) if _are_lenses_suspect(prediction) else estimate


def _are_lenses_suspect(prediction: Prediction) -> bool:
    estimate = prediction.estimate
    lenses = estimate.graph.lenses
    hypothesis = hypotheses.wrong_lens(estimate)
    if not hypothesis.cameras.any():
        return False
    if not estimate.submaps and lenses.forced[:, LENS].any():
        return True
    step = prediction.of(hypothesis)
    # One wrong camera among many hardly shows in the overall gain.
    telling = hypothesis.cameras & (~lenses.measured | (len(lenses) > 2) | lenses.forced[:, 0])
    has_moved = excess(estimate, step.changes)[telling] > 1.0
    return has_moved.any() or step.gain >= _PROMISING_SHARE * hypothesis.min_gain


def _revise_cameras(prediction: Prediction) -> Estimate | None:
    """With the best of the hypotheses that change what kind of camera it is, if any holds."""
    estimate = prediction.estimate
    if _holds_wrong_lens(prediction):  # They would only absorb its error.
        return None
    trials = [
        _try_if_promising(prediction, hypotheses.shifted_principal_point(estimate)),
        _try_if_promising(prediction, hypotheses.zoom(estimate)),
    ]
    wider = hypotheses.more_distortion(estimate)
    fisheye = hypotheses.fisheye(estimate)
    has_barrel = estimate.calibration.changes[:, 1] < -_FISHEYE_BARREL
    if _is_promising(prediction, wider):
        trials += [
            try_hypothesis(estimate, each) for each in (wider, fisheye) if each.cameras.any()
        ]
    elif np.any(fisheye.cameras & has_barrel & ~wider.cameras):
        trials.append(try_hypothesis(estimate, fisheye))
    return max(filter(None, trials), key=lambda trial: trial.findings[-1].gain, default=None)


def _holds_wrong_lens(prediction: Prediction) -> bool:
    lenses = prediction.estimate.graph.lenses
    held = prediction.freeing(lenses.exists & ~lenses.refinable & LENS)
    return held.gain >= _PROMISING_SHARE * CLEAR_GAIN


def _try_if_promising(prediction: Prediction, hypothesis: CameraHypothesis) -> Estimate | None:
    if not _is_promising(prediction, hypothesis):
        return None
    return try_hypothesis(prediction.estimate, hypothesis)


def _is_promising(prediction: Prediction, hypothesis: CameraHypothesis) -> bool:
    gain = prediction.gain_of(hypothesis)
    if hypothesis.fault != "mount":  # The others free the lenses too, which have had their trial.
        gain -= prediction.gain_of(hypotheses.wrong_lens(prediction.estimate))
    return gain >= _PROMISING_SHARE * hypothesis.min_gain


def _updated(prediction: Prediction, estimate: Estimate) -> Prediction:
    """A trial that changed nothing leaves the linearisation valid."""
    if estimate.calibration is not prediction.estimate.calibration:
        return Prediction(estimate)
    prediction.estimate = estimate
    return prediction
