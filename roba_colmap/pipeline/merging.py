"""Decide which given models belong together, and bring those into one world frame.

A bridge between two of them is a model that has images of both: the second opinion, or either of
the two itself.
"""

from dataclasses import replace

import numpy as np

from ..linalg.graphs import connected_components, spanning_forest
from ..linalg.poses import Poses, fit_poses
from ..linalg.similarity import Similarity
from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction, merged
from ..scene.verdicts import are_wrong
from ..scene.view_graph import ViewGraph
from ..structure.graft import with_old_points
from ..structure.parts import without_images
from ..support.messages import stretches, warn
from ..support.stages import stage
from ..verification.case import Problem
from ..verification.consensus import compare_models, poses_of
from ..verification.second_opinion import Opinion
from ..verification.verify import judge
from .repair import with_misled

# Any two poses fit a similarity too well to show a false join.
_MIN_AGREEING_IMAGES = 3


@stage("merge", "Joining the models")
def join_parts(problem: Problem, opinion: Opinion) -> tuple[ViewGraph, Constraints]:
    """The graph keeps no pair between the parts that stay apart. Wrong images lose their poses."""
    graph = problem.graph
    undecided = np.zeros(graph.num_images, bool)
    waiting = []
    for part in problem.constraints.parts:
        verdict = judge(problem, [part], opinion)
        repairs = with_misled(verdict.doubts, graph, opinion)
        loose = are_wrong(repairs, graph.num_images) & part.registered
        waiting.append(part.without_positions(loose))
        undecided |= verdict.unsettled & ~loose
    bridges = [
        Poses(each.rig_from_world, np.where(opinion.undecided[:, None], np.nan, each.centres))
        for each in opinion.models
    ]

    groups: list[Reconstruction] = []
    while waiting:
        group = waiting.pop(0)
        while found := _next_to_join(group, waiting, bridges):
            index, group_from_part = found
            group = _united(group, waiting.pop(index).moved([group_from_part]))
        for earlier in groups:
            group = without_images(group, earlier.registered)
        if group.is_placed.sum() > 1 or not groups:
            groups.append(group)
    _warn_of_parts(groups[1:])
    graph = _cut_between(groups, opinion.without_false_pairs(graph))
    first, *others = groups
    return graph, replace(
        problem.constraints, given=first, other_parts=tuple(others), undecided=undecided
    )


def _next_to_join(
    group: Reconstruction, parts: list[Reconstruction], bridges: list[Poses]
) -> tuple[int, Similarity] | None:
    own = poses_of(group, with_centres=True)
    targets = [own, *(each.moved(fit) for each in bridges if (fit := _similarity(each, own)))]
    for index, part in enumerate(parts):
        for target in targets:
            if fit := _similarity(poses_of(part, with_centres=True), target):
                return index, fit
    return None


def _similarity(source: Poses, target: Poses) -> Similarity | None:
    """target_from_source, if they agree on most of the images that both have."""
    deviation = compare_models(target, source).deviation
    agreeing = np.flatnonzero(deviation <= 1.0)
    size = min(np.isfinite(each.centres[:, 0]).sum() for each in (source, target))
    is_enough = len(agreeing) >= max(min(_MIN_AGREEING_IMAGES, size), 2)
    if not is_enough or 2 * len(agreeing) <= np.isfinite(deviation).sum():
        return None
    source, target = source.select(agreeing), target.select(agreeing)
    return fit_poses(source, target) if np.ptp(source.centres, axis=0).any() else None


def _united(first: Reconstruction, second: Reconstruction) -> Reconstruction:
    """The first one's points keep their ids."""
    placed = first.keep_images(first.is_placed[first.frame_of_image], first.points)
    both = replace(merged([placed, second, first]), points=second.points)
    return with_old_points(both, first.points)[0]


def _cut_between(groups: list[Reconstruction], graph: ViewGraph) -> ViewGraph:
    """An image of no group goes with the one that its strongest pairs lead to."""
    count = graph.num_images
    group_of_image = np.full(count, -1)
    for number, group in enumerate(groups):
        group_of_image[group.registered] = number
    nodes = np.where(group_of_image < 0, np.arange(count), count)[graph.pairs]
    tree = graph.pairs[spanning_forest(count + 1, nodes, graph.num_matches)]
    branch = connected_components(count, tree)
    group_of_branch = np.full(count, -1)
    group_of_branch[branch[group_of_image >= 0]] = group_of_image[group_of_image >= 0]
    return graph.rejecting(np.ptp(group_of_branch[branch][graph.pairs], axis=1) > 0, "unconfirmed")


def _warn_of_parts(apart: list[Reconstruction]) -> None:
    for part in apart:
        warn(
            f"the model of {stretches(part.names_of(part.registered), part.names)} stays apart, "
            "as nothing that can be verified joins it; three shared images would, or a database "
            "with strong pairs between the models, or with GPS positions that are not on one line"
        )
