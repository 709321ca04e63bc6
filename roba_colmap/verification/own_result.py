"""Judge what the default method has found from nothing, by the evidence of the finished models."""

import numpy as np

from ..scene.diagnostics import Result
from ..scene.verdicts import Reason, are_doubtful, combined
from .case import Case, Judgement, Problem
from .contradiction import check_missing_matches, check_strong_pairs
from .rigidity import check_rigidity
from .stability import check_stability, is_firm

# Each takes one model that has points, and returns its doubts.
_CHECKS = (check_missing_matches, check_strong_pairs, check_rigidity)

# Errors are measured from the bulk of a model, so no image is safe unless a clear majority is.
_MAX_DOUBTFUL_SHARE = 0.4

_FEW_MATCHES = Reason(
    "undecided",
    "few matches hold it, or no third view confirms those",
    "add photographs between these and the rest",
)
_NO_FIRM_CORE = Reason(
    "undecided", "too much of its model is in doubt", "add photographs throughout"
)


def judge_own_result(problem: Problem, result: Result) -> Judgement:
    graph, models, diagnostics = result
    count = graph.num_images
    cases = [Case(model, problem.graph, graph) for model in models]
    with_points = [case for case in cases if problem.has_centres and case.model.has_tracks]
    doubts = combined(
        diagnostics.doubts, *(check(case) for case in with_points for check in _CHECKS)
    )
    found = Judgement({}, np.full(count, np.nan))
    if weak := [case.model for case in cases if not is_firm(case, diagnostics.uncertainty_deg)]:
        found = check_stability(problem, result, weak)
    doubts = combined(doubts, found.doubts, {_FEW_MATCHES: diagnostics.is_guess})

    doubtful = are_doubtful(doubts, count)
    unsafe = np.zeros(count, bool)
    for model in models:
        unsafe |= model.registered & (doubtful[model.registered].mean() > _MAX_DOUBTFUL_SHARE)
    return found._replace(doubts=combined(doubts, {_NO_FIRM_CORE: unsafe}))
