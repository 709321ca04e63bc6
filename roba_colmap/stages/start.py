"""First rotations: the scene's own, or an average of relative rotations."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..colmap.averaging import average_as_colmap
from ..colmap.poses import frame_rotations, group_into_frames, unplaced_cameras
from ..colmap.rigs import place_cameras
from ..errors import InputError
from ..io.model import Model
from ..options import Options
from ..solver.graph.lenses import MOUNT
from ..solver.graph.view_graph import ViewGraph
from ..solver.initial.start import average_rotations
from ..solver.linalg.graphs import connected_components
from ..solver.linalg.rotations import identities
from ..solver.solve import RobustOptions, solve_robust
from ..support.messages import warn
from .bearings import view_graph_of
from .job import Job
from .read import Scene


@dataclass(frozen=True)
class Start:
    model: Model  # The scene's, with a rotation for every camera within its rig.
    graph: ViewGraph  # Grouped into that model's frames.
    rig_from_world: np.ndarray  # (frames, 3, 3)
    num_without_bearing: int  # Matches.


def first_rotations(scene: Scene, job: Job) -> Start:
    options = job.options
    with job.stage("bearings"):
        graph, num_without_bearing = view_graph_of(scene, options)
    with job.stage("start"):
        if scene.has_rotations:
            find = _take_given
        elif options.method in ("colmap", "adam"):
            find = _average_as_colmap
        else:
            find = _average
        return Start(*find(scene, graph, options), num_without_bearing)


def _take_given(
    scene: Scene, graph: ViewGraph, options: Options
) -> tuple[Model, ViewGraph, np.ndarray]:
    if options.method == "colmap":
        warn("method colmap refines nothing, so the model keeps its rotations")
    return scene.model, group_into_frames(graph, scene.model), frame_rotations(scene.model)


def _average(
    scene: Scene, graph: ViewGraph, options: Options
) -> tuple[Model, ViewGraph, np.ndarray]:
    model = scene.model
    robust = options.method == "robust"
    if unplaced_cameras(model):
        # These rotations are fixed from here on, so it pays to refine the images before averaging.
        rough = average_rotations(graph, by_fit_alone=not robust)
        settings = RobustOptions(use_groups=robust and options.use_triplets)
        exists = graph.lenses.exists & ~MOUNT
        lenses = replace(graph.lenses, exists=exists, refinable=graph.lenses.refinable & exists)
        lenses = replace(lenses, forced=lenses.forced & exists) if robust else lenses.held()
        alone = solve_robust(replace(graph, lenses=lenses), rough, None, settings)
        component = connected_components(graph.num_images, alone.graph.pairs[alone.consistent])
        model = place_cameras(model, alone.rig_from_world, component)
    graph = group_into_frames(graph, model)
    return model, graph, average_rotations(graph, by_fit_alone=not robust)


def _average_as_colmap(
    scene: Scene, graph: ViewGraph, options: Options
) -> tuple[Model, ViewGraph, np.ndarray]:
    model = scene.model
    usable = replace(scene.matches, pairs=graph.pairs, ranges=graph.match_ranges)
    path = Path(scene.source)
    cam_from_world, component = average_as_colmap(path, model, usable, graph.believed, options)
    first, second = component[graph.pairs].T
    kept = (first == second) & (first >= 0)
    posed = component >= 0
    if not kept.any():
        raise InputError(
            f"{scene.source}: COLMAP's rotation averaging found no model; try method robust"
        )
    if unplaced_cameras(model):
        alone = np.where(posed, component, component.max() + 1 + np.arange(len(component)))
        model = place_cameras(model, cam_from_world, alone)
    graph = group_into_frames(graph.select(kept), model)
    start = identities(graph.num_frames)
    start[graph.frame_of_image[posed]] = graph.cam_from_rig[posed].mT @ cam_from_world[posed]
    return model, graph, start
