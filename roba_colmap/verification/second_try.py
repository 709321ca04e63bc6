"""Where the verdict is bad, try other hypotheses. A capture that verifies pays nothing."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..scene.diagnostics import Result
from ..scene.lenses import MOUNT, PRINCIPAL_POINT
from ..support.messages import warn_again
from .case import Problem
from .hypotheses import (
    along_the_sequence,
    from_other_focal_lengths,
    with_closed_loops,
    with_free_mounts,
    with_strays_resected,
    without_refuted_join,
)
from .tries import Solver, Try, Verifier

# Wrong cameras can pass for a fold, so they go first. Splitting a model is the last resort.
_HYPOTHESES = (
    with_closed_loops,
    from_other_focal_lengths,
    with_strays_resected,
    with_free_mounts,
    along_the_sequence,
    without_refuted_join,
)


def best_of_tries(problem: Problem, solve: Solver, verify: Verifier) -> Result:
    best = Try.of(problem, solve).verified(verify)
    for hypothesis in _HYPOTHESES:
        tries = hypothesis(best, solve)
        with suppress(InputError):  # Such as for too few pairs.
            while not best.is_final and (other := next(tries, None)):
                if (other := other.verified(verify)).beats(best):
                    best = other
    warn_again(best.warnings)
    return _with_own_evidence(best).result


def _with_own_evidence(best: Try) -> Try:
    """What a hypothesis has freed would pass for forced by an option."""
    freed = best.problem.constraints.freed
    kinds = {"mount": np.any(freed & MOUNT), "principal_point": np.any(freed & PRINCIPAL_POINT)}
    diagnostics = best.result.diagnostics
    findings = tuple(
        replace(each, evidence="second_try") if kinds.get(each.fault) else each
        for each in diagnostics.findings
    )
    return best.with_diagnostics(replace(diagnostics, findings=findings))
