"""One way of solving a job, and the rule by which two are compared."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..scene.diagnostics import Result
from ..scene.verdicts import MAX_UNDECIDED_SHARE, are_doubtful
from ..support.messages import collect_warnings
from .case import Problem

Solver = Callable[[Problem], Result]
Verifier = Callable[[Problem, Result], Result]  # It gives a result its doubts.

# Two runs into one minimum differ by less in their fit.
_MIN_FIT_GAIN = 0.01


class Try(NamedTuple):
    problem: Problem
    result: Result
    warnings: list[str]  # They are held back until it has won.

    @staticmethod
    def of(problem: Problem, step: Solver, earlier: Sequence[str] = ()) -> Try:
        with collect_warnings() as held:
            try:
                return Try(problem, step(problem), [*earlier, *held])
            finally:
                held.clear()

    def verified(self, verify: Verifier) -> Try:
        return Try.of(self.problem, lambda each: verify(each, self.result), self.warnings)

    @property
    def is_sound(self) -> bool:
        return all(np.mean(~each) <= MAX_UNDECIDED_SHARE for each in self._confirmed)

    def beats(self, other: Try) -> bool:
        """A clearly better fit shows that the other is in a wrong minimum, even where confirmed.

        A worse one shows nothing, as a fold explains more matches than the right model does.
        """
        return (
            self.fits_better_than(other) or self._num_confirmed_pairs > other._num_confirmed_pairs
        )

    def fits_better_than(self, other: Try) -> bool:
        own, theirs = (sum(each.num_fitting for each in it.result.models) for it in (self, other))
        return own > (1 + _MIN_FIT_GAIN) * theirs

    @property
    def _confirmed(self) -> list[np.ndarray]:
        """For each model, a mask over its images."""
        graph, models, diagnostics = self.result
        doubtful = are_doubtful(diagnostics.doubts, graph.num_images)
        return [~doubtful[model.registered] for model in models]

    @property
    def _num_confirmed_pairs(self) -> int:
        """Of images in one model, so that a whole counts for more than its parts."""
        return sum(math.comb(each.sum(), 2) for each in self._confirmed)
