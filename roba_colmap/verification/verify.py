"""One verification of the finished models."""

from dataclasses import replace

import numpy as np

from ..linalg.rotations import NUM_GAUGE_STEPS, angles_deg, restore_gauge
from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import are_doubtful, are_wrong, combined
from ..support.stages import stage
from .additions import warn_of_additions
from .assessment import UNCERTAIN
from .case import Judgement, Problem
from .consensus import WRONG_DEG
from .gaps import warn_of_open_gaps
from .own_result import judge_own_result
from .plausibility import NO_POINTS, check_own_points, check_plausibility
from .priors import check_priors
from .second_opinion import Opinion, form_opinion, judge_by_opinion


@stage("verify", "Verifying")
def verify(problem: Problem, result: Result, opinion: Opinion | None = None) -> Result:
    """A result needs no second opinion if the default method found it from nothing."""
    graph, models, diagnostics = result
    if opinion:
        found = judge(problem, models, opinion)
    else:
        found = _with_plausibility(judge_own_result(problem, result), problem, models)
    uncertainty_deg = _raised_uncertainty_deg(result, found)
    doubts = found.doubts
    if not opinion:  # The stability runs end before bundle adjustment, which can turn images far.
        doubts = combined(doubts, {UNCERTAIN: uncertainty_deg > WRONG_DEG})
    diagnostics = replace(diagnostics, doubts=doubts, uncertainty_deg=uncertainty_deg)
    warn_of_open_gaps(graph, models[0], problem.constraints)
    warn_of_additions(graph, models[0], problem.constraints)
    return Result(graph, models, check_priors(graph, models, problem.constraints, diagnostics))


@stage("verify", "Verifying")
def judge_model(problem: Problem, model: Reconstruction) -> Judgement:
    """Anybody's, as it stands."""
    found = judge(problem, [model], form_opinion(problem))
    return found._replace(doubts=combined(found.doubts, check_own_points(model)))


def judge(problem: Problem, models: list[Reconstruction], opinion: Opinion) -> Judgement:
    found = judge_by_opinion(opinion, models, with_centres=problem.has_centres)
    return _with_plausibility(found, problem, models)


def _with_plausibility(
    found: Judgement, problem: Problem, models: list[Reconstruction]
) -> Judgement:
    declared = problem.declared
    doubts = []
    for model in models:
        _, first_use = np.unique(model.camera_of_image, return_index=True)
        originals = map(declared.camera_of, first_use.tolist())
        measured = [
            original.lens.measured and np.array_equal(camera.params, original.params)
            for camera, original in zip(model.cameras, originals, strict=True)
        ]
        doubts.append(check_plausibility(model, np.array(measured)[model.camera_of_image]))
    merged = dict(combined(*doubts, found.doubts))
    if NO_POINTS in merged:  # The matches may confirm a pose that has lost its points.
        merged[NO_POINTS] = merged[NO_POINTS] & are_doubtful(found.doubts, declared.num_images)
    is_stray = are_wrong(combined(*doubts), declared.num_images).any()
    return found._replace(doubts=merged, is_far_off=found.is_far_off or bool(is_stray))


def _raised_uncertainty_deg(result: Result, found: Judgement) -> np.ndarray:
    """An error is at least as large as the disagreement between two sound ways of solving."""
    refined = result.diagnostics.refined_cam_from_world
    final = refined.copy()
    labels = np.full(len(final), len(result.models))
    for number, model in enumerate(result.models):
        final[model.registered] = model.cam_from_world[model.registered]
        labels[model.registered] = number
    component = result.graph.component_of_frame[result.graph.frame_of_image]
    labels = np.unique(labels * len(labels) + component, return_inverse=True)[1]
    adjusted_deg = angles_deg(final, restore_gauge(refined, final, labels, NUM_GAUGE_STEPS))
    return np.maximum(result.diagnostics.uncertainty_deg, np.fmax(adjusted_deg, found.turns_deg))
