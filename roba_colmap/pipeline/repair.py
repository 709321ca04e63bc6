"""Solve again what the verdict on a given model calls wrong."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..calibration.hypotheses import CLEAR_GAIN
from ..io.source import Source
from ..linalg.rotations import angles_deg
from ..rotations.given_poses import GivenPoses
from ..scene.constraints import Constraints, Hold
from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Doubts, Reason, are_doubtful, are_wrong, only_wrong
from ..scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ..structure.facing import REPLACED_DEG
from ..structure.rays import most_rays_meet
from ..support.messages import held_warnings, warn_again
from ..verification.case import Judgement, Problem
from ..verification.second_opinion import Opinion
from ..verification.verify import judge
from .job import Job

# The whole job, with its verification.
Attempt = Callable[[ViewGraph, Reconstruction, Constraints], Result]

# A model is rough if the rays of most pairs miss each other by more.
_ROUGH_RAD = np.radians(1.0)

# Equally good poses differ by up to this share in their residuals.
_CHANCE_GAIN = 0.03

_MISLED = Reason("wrong", "false pairs and wrong images had placed it")


def may_repair(constraints: Constraints, job: Job, source: Source) -> bool:
    start = constraints.start
    return bool(start) and job.options.method == "robust" and not source.keypoint_cameras


def repair_or_refine(
    attempt: Attempt, model: Reconstruction, problem: Problem, opinion: Opinion, job: Job
) -> Result:
    """Repair the given model if that leaves fewer images wrong, and else refine it.

    Refining mends placeholders and foreign axes, of which nothing is confirmed. And a model that
    is only a little off may be the better one. So in both cases refining goes first.
    """
    found = judge(problem, [model], opinion)
    has_core = not are_doubtful(found.doubts, model.num_images).all()
    is_tried = has_core and found.is_far_off
    if is_tried and (repaired := _repaired(attempt, model, found, problem, opinion)):
        return repaired
    constraints = problem.constraints
    has_sensors = constraints.priors or constraints.gravity is not None  # Those may know more.
    if not (has_sensors or _is_rough(model, problem.graph)):
        constraints = replace(constraints, undecided=found.unsettled)
    with held_warnings() as held:
        refined = attempt(problem.graph, model, constraints)
    repaired = None
    if not is_tried:
        with held_warnings() as of_repair:
            verdict = judge(problem, refined.models, opinion)
            repaired = _repaired(attempt, refined.models[0], verdict, problem, opinion)
    if repaired and (found.is_far_off or _fits_better(repaired, refined)):
        warn_again(of_repair)
        return repaired
    warn_again(held)
    if has_sensors or are_wrong(found.doubts, model.num_images).any():
        return refined
    if not (job.stop_after == "triangulation" and _gains_nothing(refined, model)):
        return refined
    before_px = refined.diagnostics.residuals_px[0]
    diagnostics = replace(
        refined.diagnostics, residuals_px=(before_px, before_px), doubts=found.doubts
    )
    return Result(refined.graph, [model], diagnostics)


def _gains_nothing(refined: Result, given: Reconstruction) -> bool:
    """Neither the pairs nor the points prefer it to a finished model, which may then be better."""
    (model,) = refined.models
    if not (given.has_centres and given.mean_error_px and model.mean_error_px):
        return False
    before_px, after_px = refined.diagnostics.residuals_px
    ratio = min(after_px / before_px, model.mean_error_px / given.mean_error_px)
    return (
        ratio > 1 - _CHANCE_GAIN
        and not model.estimated.any()
        and not refined.diagnostics.replaced.any()
    )


def _is_rough(model: Reconstruction, graph: ViewGraph) -> bool:
    """Whether its poses miss the matches, and not for its lenses alone."""
    if not model.has_centres:
        return True
    links = graph.select(graph.num_matches > 0)
    links = links.select(links.sparse_pairs)
    if most_rays_meet(links, model.cam_from_world, model.centres, _ROUGH_RAD).mean() > 0.5:
        return False
    given = GivenPoses(model.cam_from_world, np.zeros(model.num_images, bool), model.centres)
    return given.with_fitting_lenses(links) is None


def _fits_better(repaired: Result, refined: Result) -> bool:
    """Clearly, in its points or in the number of pairs that its poses explain."""
    errors_px, counts = [], []
    for graph, (model,), _ in (repaired, refined):
        errors_px.append(model.mean_error_px or np.inf)
        links = graph.select(graph.are_among(repaired.graph.pairs[repaired.graph.covering_pairs]))
        fit = most_rays_meet(links, model.cam_from_world, model.centres)
        counts.append(np.count_nonzero(fit & (links.num_matches >= MIN_THICK_MATCHES)))
    return bool(errors_px[0] < (1 - CLEAR_GAIN) * errors_px[1] or counts[0] > counts[1] + 1)


def _repaired(
    attempt: Attempt, model: Reconstruction, found: Judgement, problem: Problem, opinion: Opinion
) -> Result | None:
    count = model.num_images
    wrong = are_wrong(found.doubts, count)
    # Turning a folded part about its own centres would mend nothing.
    if not wrong.any() or (model.has_centres and not problem.has_centres):
        return None
    repairs = with_misled(found.doubts, problem.graph, opinion)
    graph = opinion.without_false_pairs(problem.graph)
    if problem.has_centres:
        # A mapper has fitted the cameras to its wrong poses, so they start anew too.
        start = problem.declared
        graph = opinion.without_false_pairs(problem.graph.with_cameras(start.cameras))
        loose = are_wrong(repairs, count)
        if np.count_nonzero(model.registered & ~loose) < 2:  # Nothing would keep the world frame.
            return None
        constraints = replace(
            problem.constraints,
            given=model.without_positions(loose),
            hold=Hold.FRAME,
            undecided=found.unsettled & ~loose,
            omits_guesses=True,
        )
    else:
        assert found.better_poses
        start = _turned(model, found.better_poses.rig_from_world)
        constraints = replace(problem.constraints, given=start)

    with held_warnings() as held:
        graph, models, diagnostics = attempt(graph, start, constraints)
    if are_wrong(diagnostics.doubts, count).sum() >= wrong.sum():
        return None
    warn_again(held)
    given = problem.constraints.parts[0].cam_from_world
    replaced = models[0].registered & (angles_deg(given, models[0].cam_from_world) > REPLACED_DEG)
    diagnostics = replace(
        diagnostics, first_cam_from_world=given, replaced=replaced, repairs=repairs
    )
    return Result(graph, models[:1], diagnostics)


def with_misled(doubts: Doubts, graph: ViewGraph, opinion: Opinion) -> Doubts:
    """The wrong images, and the undecided ones that mostly those and false pairs have placed."""
    wrong = are_wrong(doubts, graph.num_images)
    misleads = graph.are_among(opinion.false_pairs) | wrong[graph.pairs].any(axis=1)
    is_misled = graph.sum_by_image(np.where(misleads, 1, -1) * graph.num_matches) > 0
    return only_wrong({**doubts, _MISLED: opinion.undecided & is_misled})


def _turned(model: Reconstruction, cam_from_world: np.ndarray) -> Reconstruction:
    """With those of these (images, 3, 3) rotations that are not NaN."""
    images = np.flatnonzero(np.isfinite(cam_from_world[:, 0, 0]))
    cam_from_rig = model.rigs.cam_from_rig[model.rigs.mount_of_image[images]]
    rig_from_world = model.rig_from_world.copy()
    rig_from_world[model.frame_of_image[images]] = cam_from_rig.mT @ cam_from_world[images]
    return replace(model, rig_from_world=rig_from_world)
