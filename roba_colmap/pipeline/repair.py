"""Solve again what the verdict on a given model calls wrong."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..io.source import Source
from ..linalg.rotations import angles_deg
from ..scene.constraints import Constraints, Hold
from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Doubts, Reason, are_doubtful, are_wrong, only_wrong
from ..scene.view_graph import ViewGraph
from ..structure.facing import REPLACED_DEG
from ..support.messages import collect_warnings
from ..verification.case import Problem
from ..verification.second_opinion import Opinion
from ..verification.verify import judge
from .job import Job

# The whole job, with its verification.
Attempt = Callable[[ViewGraph, Reconstruction, Constraints], Result]

_MISLED = Reason("wrong", "false pairs and wrong images had placed it")


def may_repair(constraints: Constraints, job: Job, source: Source) -> bool:
    """Turning a folded part about its own centres would mend nothing."""
    start = constraints.start
    if start is None or job.options.method != "robust" or source.keypoint_cameras:
        return False
    return job.stop_after != "rotations" or not start.has_centres


def repair_or_refine(
    attempt: Attempt, model: Reconstruction, problem: Problem, opinion: Opinion
) -> Result:
    """Repair the given model if that leaves fewer images wrong, and else refine it.

    Refining mends placeholders and foreign axes, of which nothing is confirmed. So it goes first,
    unless the model has a confirmed part.
    """
    doubts = judge(problem, [model], opinion).doubts
    if only_wrong(doubts) and not are_doubtful(doubts, model.num_images).all():
        repaired = _repaired(attempt, model, problem, opinion)
        return repaired or attempt(problem.graph, model, problem.constraints)
    with collect_warnings() as held:
        refined = attempt(problem.graph, model, problem.constraints)
        num_warnings = len(held)
        if repaired := _repaired(attempt, refined.models[0], problem, opinion):
            del held[:num_warnings]
        return repaired or refined


def _repaired(
    attempt: Attempt, model: Reconstruction, problem: Problem, opinion: Opinion
) -> Result | None:
    count = model.num_images
    found = judge(problem, [model], opinion)
    wrong = are_wrong(found.doubts, count)
    if not wrong.any():
        return None
    repairs = with_misled(found.doubts, problem.graph, opinion)
    graph = opinion.without_false_pairs(problem.graph)
    if problem.has_centres:
        # A mapper has fitted the cameras to its wrong poses, so they start anew too.
        start = problem.declared
        graph = opinion.without_false_pairs(problem.graph.with_cameras(start.cameras))
        loose = are_wrong(repairs, count)
        constraints = replace(
            problem.constraints,
            given=model.without_positions(loose),
            hold=Hold.FRAME,
            undecided=opinion.undecided & ~loose,
            omits_guesses=True,
        )
    else:
        assert found.better_poses
        start = _turned(model, found.better_poses.rig_from_world)
        constraints = replace(problem.constraints, given=start)

    with collect_warnings() as held:
        graph, models, diagnostics = attempt(graph, start, constraints)
        if are_wrong(diagnostics.doubts, count).sum() >= wrong.sum():
            held.clear()
            return None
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
