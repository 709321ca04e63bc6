"""Judge what the default method has found from nothing, by the evidence of the finished models."""

import numpy as np

from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Doubts, Reason, are_doubtful, combined
from .case import Case, Judgement, Problem
from .contradiction import check_missing_matches, check_strong_pairs
from .own_lenses import check_own_lenses
from .rigidity import check_rigidity
from .stability import check_stability, find_suspects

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
        diagnostics.doubts,
        *(check(case) for case in with_points for check in _CHECKS),
        *(check_own_lenses(case.model, diagnostics.own_focal_deviation) for case in with_points),
    )
    found = Judgement({}, np.full(count, np.nan))
    suspects = [
        find_suspects(case, diagnostics) for case in cases if not _is_unsafe(case.model, doubts)
    ]
    if np.any(suspects):
        found = check_stability(problem, result, np.any(suspects, axis=0))
    doubts = combined(doubts, found.doubts, {_FEW_MATCHES: diagnostics.is_guess})

    unsafe = np.any([model.registered & _is_unsafe(model, doubts) for model in models], axis=0)
    return found._replace(doubts=combined(doubts, {_NO_FIRM_CORE: unsafe}))


def _is_unsafe(model: Reconstruction, doubts: Doubts) -> bool:
    return bool(
        are_doubtful(doubts, model.num_images)[model.registered].mean() > _MAX_DOUBTFUL_SHARE
    )
