"""One way of solving a job, and the rule by which two are compared."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..scene.diagnostics import Diagnostics, Result
from ..scene.verdicts import are_doubtful, is_sound, reason_of_images
from ..scene.view_graph import MIN_THICK_MATCHES
from ..support.messages import held_warnings
from .case import Problem
from .own_lenses import SLIDES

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
        with held_warnings() as held:
            return Try(problem, step(problem), [*earlier, *held])

    def retried(self, problem: Problem, solve: Solver) -> Try:
        """A start from good focal lengths need not change them. But the report must say what did,
        and they are no more certain for it."""
        found = Try.of(problem, solve)
        if not np.any(problem.is_restarted):
            return found
        earlier, own = self.result.diagnostics, found.result.diagnostics
        findings = own.findings
        if not any(each.fault == "lens" for each in findings):
            findings = *(each for each in earlier.findings if each.fault == "lens"), *findings
        deviation = own.own_focal_deviation
        deviation = np.where(deviation > 0, deviation, earlier.own_focal_deviation)
        return found.with_diagnostics(
            replace(own, findings=findings, own_focal_deviation=deviation)
        )

    def verified(self, verify: Verifier) -> Try:
        return Try.of(self.problem, lambda each: verify(each, self.result), self.warnings)

    def with_diagnostics(self, diagnostics: Diagnostics) -> Try:
        return self._replace(result=self.result._replace(diagnostics=diagnostics))

    @property
    def is_final(self) -> bool:
        """It is sound, apart from single lenses, of which no other try would learn more."""
        graph, models, diagnostics = self.result
        doubts = {reason: mask for reason, mask in diagnostics.doubts.items() if reason != SLIDES}
        reasons = reason_of_images(doubts, graph.num_images)
        return all(is_sound([*compress(reasons, model.registered)]) for model in models)

    def beats(self, other: Try) -> bool:
        """A clearly better fit shows that the other is in a wrong minimum, even where confirmed.

        A worse one shows nothing, as a fold explains more matches than the right model does.
        """
        own, theirs = (
            (each._num_confirmed_pairs, -each.torn_pairs.sum()) for each in (self, other)
        )
        return self.fits_better_than(other) or own > theirs

    @property
    def torn_pairs(self) -> np.ndarray:
        """(pairs,) bool, of the problem's: it has ample matches, but does not fit the result."""
        graph = self.problem.graph
        is_thick = graph.num_matches >= MIN_THICK_MATCHES
        return is_thick & graph.are_among(self.result.graph.rejected("inconsistent"))

    def fits_better_than(self, other: Try, min_gain: float = _MIN_FIT_GAIN) -> bool:
        own, theirs = (sum(each.num_fitting for each in it.result.models) for it in (self, other))
        return own > (1 + min_gain) * theirs

    @property
    def _num_confirmed_pairs(self) -> int:
        """Of images in one model, so that a whole counts for more than its parts."""
        graph, models, diagnostics = self.result
        confirmed = ~are_doubtful(diagnostics.doubts, graph.num_images)
        return sum(math.comb(np.count_nonzero(confirmed & each.registered), 2) for each in models)
