"""What freeing more of the calibration would do, to first order.

One linearisation serves every set of parameters, so that a right calibration costs no trial.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..optim.layout import plan_layout
from ..optim.normal_equations import NormalEquations
from ..optim.term import Linearization
from ..rotations.blocks import Calibration, Rotations
from ..rotations.estimate import Estimate
from ..rotations.refinement import terms_of
from ..scene.lenses import PRINCIPAL_POINT
from .hypotheses import CameraHypothesis

# This many observations in each view of a submap are enough to predict that.
_PREDICTION_QUOTA = 200
# A gross fault shows in the first iterations of the conjugate gradients.
_MAX_PREDICTION_ITERATIONS = 30


class Step(NamedTuple):
    gain: float  # About the share by which the residuals would fall.
    turns_rad: np.ndarray  # (frames, 3)
    changes: np.ndarray  # (cameras, 8)


class Prediction:
    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self._steps: dict[bytes, Step] = {}

    def gain_of(self, hypothesis: CameraHypothesis) -> float:
        return self.of(hypothesis).gain if hypothesis.cameras.any() else 0.0

    def of(self, hypothesis: CameraHypothesis) -> Step:
        """Only one that splits cameras needs a linearisation of its own."""
        calibration = hypothesis.apply(self.estimate.calibration, hypothesis.cameras)
        if len(calibration.free) == len(self.estimate.calibration.free):
            return self.freeing(calibration.free)
        if (key := calibration.free.tobytes()) not in self._steps:
            split = self.estimate.with_calibration(calibration)
            self._steps[key] = _first_step(split, _linearized(split))
        return self._beyond_convergence(self._steps[key])

    def freeing(self, free: np.ndarray) -> Step:
        """For a (cameras, 8) mask, beside the parameters that are free already."""
        return self._beyond_convergence(self._step(free))

    def _beyond_convergence(self, step: Step) -> Step:
        """A rough solve leaves a step of its own, which no hypothesis may take credit for."""
        own = self._step(self.estimate.calibration.free)
        return step._replace(gain=step.gain - own.gain, turns_rad=step.turns_rad - own.turns_rad)

    def _step(self, free: np.ndarray) -> Step:
        free = free | self.estimate.calibration.free
        if (key := free.tobytes()) not in self._steps:
            freed = replace(self.estimate, calibration=self.estimate.calibration.freeing(free))
            self._steps[key] = _first_step(freed, self._linearizations)
        return self._steps[key]

    @cached_property
    def _linearizations(self) -> list[Linearization]:
        free = self.estimate.calibration.free | predictable(self.estimate)
        return _linearized(self.estimate.freeing(free))


def predictable(estimate: Estimate) -> np.ndarray:
    """(cameras, 8) bool. With submaps, the principal points of single images are too costly."""
    graph = estimate.graph
    is_costly = (graph.images_per_camera == 1) & (estimate.submaps is not None)
    return graph.lenses.exists & ~np.outer(is_costly, PRINCIPAL_POINT)


def _linearized(estimate: Estimate) -> list[Linearization]:
    """Of a sample of the submaps' tracks, if their views can spare any."""
    if submaps := estimate.submaps:
        counts = submaps.bundle.num_observations
        stride = int(np.median(counts[counts > 0])) // _PREDICTION_QUOTA
        if stride > 1:
            sample = submaps.keep_tracks(np.arange(submaps.track_offsets[-1]) % stride == 0)
            shares = estimate.pairs.shares / stride
            estimate = replace(
                estimate, submaps=sample, pairs=replace(estimate.pairs, shares=shares)
            )
    return [term.linearize(estimate.parameters) for term in terms_of(estimate)]


def _first_step(estimate: Estimate, linearizations: list[Linearization]) -> Step:
    parameters = estimate.parameters
    quadratics = [each.quadratic for each in linearizations]
    equations = NormalEquations(plan_layout(parameters, quadratics), quadratics)
    gradient = equations.gradient()
    step = -equations.solve(gradient, 0.01, _MAX_PREDICTION_ITERATIONS)
    gain = -(step @ gradient) / sum(each.num_residuals for each in linearizations)
    return Step(gain, step[parameters.columns(Rotations)], step[parameters.columns(Calibration)])
