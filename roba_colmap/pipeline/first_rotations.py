"""First rotations: the model's own, or an average of relative rotations."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..io.averaging import average_as_colmap
from ..io.source import Source
from ..linalg.graphs import connected_components
from ..linalg.rotations import identities
from ..options import Options
from ..rotations.initialization import average_rotations
from ..rotations.mounts import place_cameras
from ..scene.lenses import MOUNT
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from ..support.stages import stage
from .robust_method import RobustOptions, solve_robust


@stage("start", "Finding first rotations")
def initialize_rotations(
    graph: ViewGraph, model: Reconstruction, options: Options, source: Source
) -> tuple[ViewGraph, Reconstruction]:
    """The graph gets the model's frames, and every camera a rotation within its rig."""
    if model.has_rotations:
        if options.method == "colmap":
            warn("method colmap refines nothing, so the model keeps its rotations")
        return graph.with_rigs(model.rigs), model
    if options.method in ("colmap", "adam"):
        return _average_as_colmap(graph, model, options, source)
    return _average(graph, model, options)


def _average(
    graph: ViewGraph, model: Reconstruction, options: Options
) -> tuple[ViewGraph, Reconstruction]:
    robust = options.method == "robust"
    if model.rigs.is_unplaced.any():
        # These rotations are fixed from here on, so it pays to refine the images before averaging.
        rough = average_rotations(graph, by_fit_alone=not robust)
        settings = RobustOptions(use_submaps=robust and options.use_triplets)
        exists = graph.lenses.exists & ~MOUNT
        lenses = replace(graph.lenses, exists=exists, refinable=graph.lenses.refinable & exists)
        lenses = replace(lenses, forced=lenses.forced & exists) if robust else lenses.held()
        alone = solve_robust(replace(graph, lenses=lenses), rough, None, settings)
        component = connected_components(graph.num_images, alone.graph.pairs[alone.consistent])
        model = place_cameras(model, alone.rig_from_world, component)
    graph = graph.with_rigs(model.rigs)
    return graph, replace(model, rig_from_world=average_rotations(graph, by_fit_alone=not robust))


def _average_as_colmap(
    graph: ViewGraph, model: Reconstruction, options: Options, source: Source
) -> tuple[ViewGraph, Reconstruction]:
    cam_from_world, component = average_as_colmap(source, graph, options)
    first, second = component[graph.pairs].T
    kept = (first == second) & (first >= 0)
    posed = component >= 0
    if not kept.any():
        raise InputError(
            f"{graph.label}: COLMAP's rotation averaging found no model; try method robust"
        )
    if model.rigs.is_unplaced.any():
        alone = np.where(posed, component, component.max() + 1 + np.arange(len(component)))
        model = place_cameras(model, cam_from_world, alone)
    graph = graph.select(kept).with_rigs(model.rigs)
    start = identities(graph.num_frames)
    start[graph.frame_of_image[posed]] = graph.cam_from_rig[posed].mT @ cam_from_world[posed]
    return graph, replace(model, rig_from_world=start)
