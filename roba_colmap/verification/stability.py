"""Solve again without some of the tracks, and see what moves.

A wrong result fits its own data well, so its covariance does not give it away. But the same wrong
result is rarely reached twice. This is a grouped jackknife, with each run started from nothing.
"""

import warnings

import numpy as np

from ..linalg.poses import Poses
from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.twins import first_twins
from ..scene.verdicts import Reason
from ..scene.view_graph import SPARSE_DEGREE
from .case import Case, Judgement, Problem
from .consensus import (
    MAX_AGREEING_DEVIATION,
    Comparison,
    compare_models,
    poses_of,
)
from .resampling import NUM_FOLDS, Resampler

# A model is firm if this many points tie each image to it, and none is more uncertain than this.
_FIRM_TIES = 100
_FIRM_DEG = 0.5
# Tracks across each cut. Few will do to show that nothing moves. But so small a sample has errors
# of its own, so the runs that decide take more.
_NUM_FIRST_TRACKS = 200
_NUM_TRACKS = 800

_MOVES = Reason(
    "undecided",
    "it moves when the model is solved again without some of the matches",
    "add photographs around these, or give the database one calibrated camera for each real one",
)


def is_firm(case: Case, uncertainty_deg: np.ndarray) -> bool:
    """Whether solving again would be a waste. A lens that one image had to find never is firm."""
    model = case.model
    images = model.registered
    cameras = first_twins(model)
    is_single = np.bincount(cameras[model.camera_of_image], minlength=len(cameras))[cameras] == 1
    has_own_lens = (is_single & model.estimated.any(axis=1))[model.camera_of_image]
    if np.any(images & (has_own_lens | (uncertainty_deg > _FIRM_DEG))):
        return False
    return not model.has_tracks or case.rigidity.num_ties[images].min() >= _FIRM_TIES


def check_stability(problem: Problem, result: Result, models: list[Reconstruction]) -> Judgement:
    """On the pairs that these models rest on. A first run that hardly moves anything will do."""
    graph = problem.graph.select(np.isin(problem.graph.pair_index, result.graph.pair_index))
    inside = np.any([model.registered for model in models], axis=0)
    graph = graph.select(inside[graph.pairs].all(axis=1))
    resampler = Resampler.of(graph, problem.declared, problem.constraints, SPARSE_DEGREE)
    own = [poses_of(model, problem.has_centres) for model in models]
    runs: list[Comparison] = []
    for fold in range(NUM_FOLDS):
        sample = resampler.sample(_NUM_TRACKS if runs else _NUM_FIRST_TRACKS, fold)
        solved = problem.solve(sample, resampler.model, resampler.constraints)
        found = solved.models if solved else []
        others = [resampler.restored_poses(model, problem.has_centres) for model in found]
        runs.append(_compare_all(own, others))
        del sample, solved, found  # They would stay in memory beside the next run.
        if np.all(runs[0].deviation[inside] <= MAX_AGREEING_DEVIATION / 2):
            break

    with warnings.catch_warnings():  # An image that drops out of all runs is not wrong for that.
        warnings.filterwarnings("ignore", "All-NaN slice")
        moves = np.nanmedian([run.deviation for run in runs], axis=0) > MAX_AGREEING_DEVIATION
        turns_deg = np.nanmedian([run.angles_deg for run in runs], axis=0)
    return Judgement({_MOVES: moves}, turns_deg)


def _compare_all(models: list[Poses], others: list[Poses]) -> Comparison:
    """Each model against the other one that has most of its images."""
    other_of_image = np.full(len(models[0].centres), -1)
    for number, other in enumerate(others):
        other_of_image[np.isfinite(other.centres[:, 0])] = number
    found = Comparison.empty(len(other_of_image))
    for poses in models:
        numbers = other_of_image[np.isfinite(poses.centres[:, 0])]
        if np.any(numbers >= 0):
            found = found.updated(
                compare_models(poses, others[np.bincount(numbers[numbers >= 0]).argmax()])
            )
    return found
