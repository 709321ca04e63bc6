"""From a scene to refined rotations and intrinsics in its reconstruction."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .colmap.averaging import average_as_colmap
from .colmap.bearings import build_view_graph, camera_ids_of, set_lens
from .colmap.poses import (
    frame_ids_of,
    get_rotations,
    group_into_frames,
    set_rotations,
    unplaced_cameras,
)
from .colmap.rigs import place_cameras
from .colmap.scene import Scene
from .colmap.world_frame import face_points, has_centres
from .errors import InputError
from .messages import warn
from .methods import Solution, solve
from .options import Options
from .runtime import Job
from .solver.assessment import Assessment, assess
from .solver.averaging import average_rotations
from .solver.graphs import connected_components, group_indices
from .solver.robust import solve_robust
from .solver.rotations import identities
from .solver.view_graph import ViewGraph


@dataclass(frozen=True)
class Refinement:
    """Its images, pairs and cameras are in the order of the scene's matches."""

    solution: Solution
    assessment: Assessment
    first_cam_from_world: np.ndarray  # (images, 3, 3)
    first_params: dict[int, list[float]]  # Of each camera, by id.
    num_without_bearing: int  # Matches.

    @property
    def graph(self) -> ViewGraph:
        return self.solution.estimate.graph


def refine_scene(scene: Scene, job: Job) -> Refinement:
    """The reconstruction changes only once everything has succeeded."""
    options = job.options
    with job.stage("bearings"):
        graph, num_without_bearing = view_graph_of(scene, options)
    with job.stage("start"):
        graph, start = first_rotations(scene, graph, options)
    with job.stage("refine"):
        solution = solve(graph, start, options)
    with job.stage("assess"):
        assessment = assess(solution.estimate, options.random_seed)
        first_params = _apply(scene, solution, options)
    return Refinement(
        solution, assessment, graph.cam_from_world(start), first_params, num_without_bearing
    )


def frees_lenses(scene: Scene, options: Options) -> bool:
    if options.refine_intrinsics == "auto":
        return options.method == "robust" and not scene.from_model
    return bool(options.refine_intrinsics)


def view_graph_of(scene: Scene, options: Options) -> tuple[ViewGraph, int]:
    """The graph, with a frame for each image, and how many matches had no bearing."""
    matches = scene.matches
    graph = build_view_graph(
        scene.reconstruction, matches, free_lenses=frees_lenses(scene, options)
    )
    num_lost = int(np.diff(matches.ranges).sum()) - graph.total_matches
    num_skipped = matches.num_skipped_matches + num_lost
    scene.matches = replace(matches, ranges=graph.match_ranges, num_skipped_matches=num_skipped)
    enough = graph.num_matches >= options.min_num_matches
    if not enough.any():
        raise InputError(
            f"{scene.source}: no pair has {options.min_num_matches} matches that its cameras can "
            "turn into rays; are the camera parameters right?"
        )
    return _keep_pairs(scene, graph, enough), num_lost


def _keep_pairs(scene: Scene, graph: ViewGraph, kept: np.ndarray) -> ViewGraph:
    if kept.all():
        return graph
    scene.matches = scene.matches.keep_pairs(kept)
    return graph.select(kept)


def first_rotations(
    scene: Scene, graph: ViewGraph, options: Options
) -> tuple[ViewGraph, np.ndarray]:
    """The graph grouped into frames, and their (frames, 3, 3) rig_from_world."""
    image_ids = scene.matches.image_ids
    if not scene.from_model and options.method in ("colmap", "adam"):
        return _from_colmap(scene, graph, options)
    if not scene.from_model and unplaced_cameras(scene.reconstruction, image_ids):
        # These rotations are held from here on, so it pays to refine the images before averaging.
        alone = solve_robust(graph, average_rotations(graph), seed=options.random_seed).estimate
        component = connected_components(graph.num_images, graph.pairs[alone.consistent])
        scene.reconstruction = place_cameras(
            scene.reconstruction, image_ids, alone.rig_from_world, component
        )
    graph = group_into_frames(graph, scene.reconstruction, image_ids)
    if not scene.from_model:
        return graph, average_rotations(graph)
    if options.method == "colmap":
        warn("method colmap refines nothing, so the model keeps its rotations")
    return graph, get_rotations(scene.reconstruction, frame_ids_of(scene.reconstruction, image_ids))


def _from_colmap(scene: Scene, graph: ViewGraph, options: Options) -> tuple[ViewGraph, np.ndarray]:
    image_ids = scene.matches.image_ids
    index_of = {image_id: index for index, image_id in enumerate(image_ids)}
    component = np.full(len(image_ids), -1)
    cam_from_world = graph.cam_from_rig.copy()
    models = average_as_colmap(Path(scene.source), scene.reconstruction, scene.matches, options)
    for label, model in enumerate(models):
        for image_id in model.reg_image_ids():
            image = index_of[image_id]
            component[image] = label
            cam_from_world[image] = model.image(image_id).cam_from_world().rotation.matrix()
    first, second = component[graph.pairs].T
    kept = (first == second) & (first >= 0)
    if not kept.any():
        raise InputError(
            f"{scene.source}: COLMAP's rotation averaging found no model; try method robust"
        )
    if unplaced_cameras(scene.reconstruction, image_ids):
        alone = np.where(component < 0, len(models) + np.arange(len(component)), component)
        scene.reconstruction = place_cameras(scene.reconstruction, image_ids, cam_from_world, alone)
    graph = group_into_frames(_keep_pairs(scene, graph, kept), scene.reconstruction, image_ids)
    start, posed = identities(graph.num_frames), component >= 0
    start[graph.frame_of_image[posed]] = graph.cam_from_rig[posed].mT @ cam_from_world[posed]
    return graph, start


def _apply(scene: Scene, solution: Solution, options: Options) -> dict[int, list[float]]:
    """Store the solution, and return the cameras' former parameters."""
    reconstruction, image_ids = scene.reconstruction, np.array(scene.matches.image_ids)
    estimate, graph = solution.estimate, solution.estimate.graph
    first_params = {}
    for index, camera_id in enumerate(camera_ids_of(reconstruction, scene.matches)):
        first_params[camera_id] = reconstruction.camera(camera_id).params.tolist()
        if solution.refined_lenses[index]:
            set_lens(reconstruction.camera(camera_id), graph.lenses.params[index])
    set_rotations(
        reconstruction,
        frame_ids_of(reconstruction, scene.matches.image_ids),
        estimate.rig_from_world,
    )
    if options.method != "colmap" and reconstruction.num_points3D() and has_centres(reconstruction):
        component = connected_components(graph.num_frames, graph.frame_pairs[estimate.consistent])
        for images in group_indices(component[graph.frame_of_image]):
            if np.ptp(graph.frame_of_image[images]):
                face_points(reconstruction, image_ids[images].tolist())
    return first_params
