"""Solve again without some of the tracks, and see what moves.

A wrong result fits its own data well, so its covariance does not give it away. But the same wrong
result is rarely reached twice. This is a grouped jackknife, with each run started from nothing.
"""

import warnings

import numpy as np

from ..linalg.poses import Poses
from ..scene.diagnostics import Diagnostics, Result
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Reason
from ..scene.view_graph import SPARSE_DEGREE, ViewGraph
from .case import Case, Judgement, Problem
from .consensus import (
    MAX_AGREEING_DEVIATION,
    Comparison,
    compare_models,
    poses_of,
    spread_of,
)
from .resampling import NUM_FOLDS, Resampler

# An image is firm if this many points tie it to its model, and its rotation is this certain.
_FIRM_TIES = 100
_FIRM_DEG = 0.5
# Solving a part alone only pays if it has less than this share of the images.
_MAX_LOCAL_SHARE = 0.5
# Tracks across each cut. Few will do to show that nothing moves. But so small a sample has errors
# of its own, so the runs that decide take more.
_NUM_FIRST_TRACKS = 200
_NUM_TRACKS = 800
# Where a focal length was guessed or far off, the runs start from this share of the found one. They
# must find it again, or not depend on it. There are fewer wrong minima on the wide side.
_WIDE_SHARE = 0.8

MOVES = Reason(
    "undecided",
    "it moves when the model is solved again without some of the matches",
    "add photographs around these, or give the database one calibrated camera for each real one",
)


def find_suspects(case: Case, diagnostics: Diagnostics) -> np.ndarray:
    """(images,) bool. Solving the others again would be a waste."""
    model = case.model
    suspects = diagnostics.uncertainty_deg > _FIRM_DEG
    if model.has_tracks:
        suspects |= case.rigidity.num_ties < _FIRM_TIES
    return suspects & model.registered


def check_stability(problem: Problem, result: Result, suspects: np.ndarray) -> Judgement:
    """On the pairs that the result rests on. Each run is for the images that are still open."""
    wide_px = _WIDE_SHARE * problem.open_focal_lengths_px(result)
    problem = problem.with_focal_lengths(wide_px) or problem
    graph = problem.graph.select(np.isin(problem.graph.pair_index, result.graph.pair_index))
    resampler = Resampler.of(graph, problem.declared, problem.constraints, SPARSE_DEGREE)
    own = [poses_of(model, problem.has_centres) for model in result.models]
    runs: list[Comparison] = []
    for fold in range(NUM_FOLDS):
        region, judged = _region(graph, result.models, suspects)
        sample = resampler.sample(_NUM_TRACKS if runs else _NUM_FIRST_TRACKS, fold, region)
        solved = problem.rerun(sample, resampler.model, resampler.constraints)
        found = solved.models if solved else []
        others = [resampler.restored_poses(model, problem.has_centres) for model in found]
        runs.append(_compare_all(own, others, ~judged).within(judged))
        del sample, solved, found  # They would stay in memory beside the next run.
        suspects = judged & _are_open(runs) & (graph.sum_by_image(graph.num_matches) > 0)
        if not suspects.any():
            break
    with warnings.catch_warnings():  # An image that drops out of all runs is not wrong for that.
        warnings.filterwarnings("ignore", "All-NaN slice")
        moves = np.nanmedian([run.deviation for run in runs], axis=0) > MAX_AGREEING_DEVIATION
        turns_deg = np.nanmedian([run.angles_deg for run in runs], axis=0)
    return Judgement({MOVES: moves}, turns_deg)


def _region(
    graph: ViewGraph, models: list[Reconstruction], suspects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(images,) bool: those to solve again, and those of them that this judges.

    A few scattered suspects only need their surroundings. Others may hinge or drift together.
    """
    whole = np.any([model.registered & suspects[model.registered].any() for model in models], 0)
    near = graph.surroundings(suspects) & whole
    if near.sum() < _MAX_LOCAL_SHARE * whole.sum() and 2 * suspects.sum() < near.sum():
        return near, suspects
    return whole, whole


def _are_open(runs: list[Comparison]) -> np.ndarray:
    """(images,) bool. A first run that hardly moves it will do, and so will two that concur."""
    if len(runs) == 1:
        return ~(runs[0].deviation <= MAX_AGREEING_DEVIATION / 2)
    first, second, *_ = (run.deviation - MAX_AGREEING_DEVIATION for run in runs)
    return ~(first * second > 0)


def _compare_all(models: list[Poses], others: list[Poses], firm: np.ndarray) -> Comparison:
    """Each model against the other one with most of its images, and any with its firm ones.

    Another part would agree wherever it stood. All are measured by the spread of the whole.
    """
    found = Comparison.empty(len(firm))
    for poses in models:
        is_own = np.isfinite(poses.centres[:, 0])
        shared = [is_own & np.isfinite(other.centres[:, 0]) for other in others]
        spread = spread_of(poses.centres[is_own])
        largest = max(shared, key=np.count_nonzero, default=None)
        for other, images in zip(others, shared, strict=True):
            if images is largest or np.any(images & firm):
                found = found.updated(compare_models(poses, other, spread))
    return found
