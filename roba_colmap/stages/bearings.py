"""From a scene's keypoints to the bearings of a view graph."""

import re
from dataclasses import replace

import numpy as np

from ..colmap.bearings import build_view_graph
from ..colmap.poses import camera_rotations
from ..errors import InputError
from ..options import MIN_NUM_MATCHES, Options
from ..solver.checks.copies import without_repeated_pairs
from ..solver.checks.given_poses import GivenPoses
from ..solver.graph.view_graph import ViewGraph
from ..solver.solve import RobustOptions, solve_robust
from .camera_freedom import with_freedom
from .read import Scene


def in_own_pixels(scene: Scene) -> Scene:
    """Convert keypoints of other cameras to the model's own, by way of their bearings.

    Mappers never store what they calibrate, so those other cameras are calibrated anew.
    """
    if scene.keypoint_cameras is None:
        return scene
    model = scene.model
    any_camera = next(iter(scene.keypoint_cameras.values()))
    cameras = [scene.keypoint_cameras.get(i, any_camera) for i in model.images]
    graph = build_view_graph(cameras, scene.matches, free_lenses=True)
    graph = graph.select(graph.num_matches >= MIN_NUM_MATCHES)
    if len(graph.pairs):
        given = GivenPoses(camera_rotations(model), suspect=np.ones(len(cameras), bool))
        graph = solve_robust(graph, given.rig_from_world, given, RobustOptions()).graph
    bearings = np.split(graph.bearings.astype(np.float64), graph.keypoint_offsets[1:-1])
    keypoints = [
        model.camera_of(i).img_from_cam(rays) if len(rays) else rays[:, :2]
        for i, rays in zip(model.images, bearings, strict=True)
    ]
    matches = replace(scene.matches, keypoints=keypoints)
    return replace(scene, matches=matches, keypoint_cameras=None)


def view_graph_of(scene: Scene, options: Options) -> tuple[ViewGraph, int]:
    """The graph, with a frame for each image, and how many matches had no bearing."""
    cameras = [scene.model.camera_of(i) for i in scene.model.images]
    graph = build_view_graph(cameras, scene.matches, free_lenses=False)
    num_without_bearing = int(np.diff(scene.matches.ranges).sum()) - graph.total_matches
    capture_order = np.argsort(sorted(range(len(cameras)), key=_natural_keys(scene).__getitem__))
    lenses = with_freedom(graph.lenses, scene, options)
    graph = replace(graph, lenses=lenses, gravity=scene.gravity, capture_order=capture_order)
    if scene.priors:
        graph = replace(graph, positions_m=scene.priors.comparable_xyz)
    # The reader skips pairs with too few matches, so only static keypoints can have caused these.
    graph = graph.rejecting(np.diff(scene.matches.ranges)[:, 0] < options.min_num_matches, "static")
    enough = graph.num_matches >= options.min_num_matches
    if not enough.any():
        raise InputError(
            f"{scene.source}: no pair has {options.min_num_matches} matches that its cameras can "
            "turn into rays; are the camera parameters right?"
        )
    graph = graph if enough.all() else graph.select(enough)
    if options.method == "robust":
        graph = without_repeated_pairs(graph)
    if scene.existing:
        graph = scene.existing.applied_to(graph, scene.model)
    return graph, num_without_bearing


def _natural_keys(scene: Scene) -> list[str]:
    """Names that sort with frame9 before frame10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in scene.names]
