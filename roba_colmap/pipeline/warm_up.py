"""Compile the kernels of one part of the solver, by running that part on a tiny scene.

numba compiles a kernel for the types of its arguments, and only its real callers know those. No
part needs a large kernel of another, so each can run in a process of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kernels.adjustment import Cameras, Problem
from ..kernels.compiled import compiling
from ..linalg.rotations import identities
from ..optim.normal_equations import multiply
from ..optim.parameters import Parameters
from ..rotations.estimate import Estimate
from ..rotations.refinement import iterate
from ..rotations.submaps import fit_submap_centres
from ..scene.lenses import Lenses
from ..scene.view_graph import ViewGraph
from ..structure.baselines import measure_baselines
from ..structure.blocks import Centres
from ..structure.bundle import Bundle
from ..structure.centre_adjustment import adjust_centres
from ..structure.rigs import Placement
from ..structure.submaps import Submaps
from ..structure.terms.joint_reprojection import fit_points
from ..structure.terms.reduced_tracks import Sparsity
from ..structure.terms.reprojection import ReprojectionTerm
from ..structure.tracks import Tracks

_CENTRES = np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
_CAM_FROM_WORLD = identities(3)
_PAIRS = np.array([[0, 1], [0, 2], [1, 2]], np.int32)
_DIRECTIONS = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [-(0.5**0.5), 0.5**0.5, 0.0]])
_NUM_POINTS = 20


def _graph() -> ViewGraph:
    points = np.random.default_rng(0).normal((0.0, 0.0, 8.0), 1.0, (_NUM_POINTS, 3))
    rays = (points - _CENTRES[:, None]).reshape(-1, 3)
    offsets = _NUM_POINTS * np.arange(4, dtype=np.int64)
    return ViewGraph.of(
        bearings=(rays / np.linalg.norm(rays, axis=1, keepdims=True)).astype(np.float32),
        keypoint_offsets=offsets,
        pairs=_PAIRS,
        match_ranges=np.column_stack([offsets[:-1], offsets[1:]]),
        matches=np.tile(np.arange(_NUM_POINTS, dtype=np.uint32)[:, None], (3, 2)),
        camera_of_image=np.zeros(3, np.int32),
        lenses=Lenses.fixed(np.array([[1000.0, 0.0, 0.0]]), np.ones(1, bool)),
    )


def _reconstruction(graph: ViewGraph) -> Bundle:
    keypoints = np.arange(3 * _NUM_POINTS).reshape(3, -1).T.ravel()
    tracks = Tracks.of(np.full(_NUM_POINTS, 3), keypoints // _NUM_POINTS, keypoints)
    return replace(Bundle.of_images(graph, _CAM_FROM_WORLD, tracks), centres=_CENTRES)


def _pairs(graph: ViewGraph) -> None:
    iterate(Estimate.start(graph, _CAM_FROM_WORLD), 1).with_inliers_only(1.0)


def _baselines(graph: ViewGraph) -> None:
    measure_baselines(graph, _CAM_FROM_WORLD, _DIRECTIONS, 1.0)


def _submaps(graph: ViewGraph) -> None:
    submaps = Submaps(_reconstruction(graph), np.array([0, _NUM_POINTS], np.int64), size=3)
    fit_submap_centres(submaps, graph, _CAM_FROM_WORLD)


def _positions(graph: ViewGraph) -> None:
    model = _reconstruction(graph)
    adjust_centres(model, Placement.of_images(_CENTRES))
    model.triangulate()


def _adjustment(graph: ViewGraph) -> None:
    tracks = _reconstruction(graph).tracks
    sparsity = Sparsity(tracks.offsets, tracks.view, np.arange(3), np.arange(9).reshape(3, 3))
    problem = Problem(
        tracks.offsets, tracks.view, np.zeros((len(tracks.view), 2)), np.arange(3), 1.0, 1.0
    )
    poses = _CAM_FROM_WORLD, _CENTRES
    cameras = Cameras(*poses, *poses, np.zeros(3, np.int64), np.ones((3, 10)))
    rays = np.ones((_NUM_POINTS, 3))
    fit_points(problem, sparsity, cameras, rays, rays)


def warm_up_large_problem() -> None:
    """Only conjugate gradients multiply by a Hessian."""
    graph = _graph()
    estimate = iterate(Estimate.start(graph, _CAM_FROM_WORLD), 1)
    multiply(estimate.hessian_blocks, np.zeros(estimate.parameters.num_columns))
    model = _reconstruction(graph)
    centres = Centres(_CENTRES, np.ones((3, 3), bool), np.zeros(3, int), np.zeros(3, bool))
    term = ReprojectionTerm(model, graph.frame_of_image, np.zeros((3, 3)))
    multiply([term.linearize(Parameters(centres)).quadratic], np.zeros(_CENTRES.size))


class Part(NamedTuple):
    run: Callable[[ViewGraph], None]
    kernels: tuple[str, ...]  # The large ones that it compiles.


# They stand in the order in which a job needs them.
PARTS = {
    "pairs": Part(_pairs, ("sampson.linearize_pairs",)),
    "baselines": Part(_baselines, ("depths.orient_baselines", "depths.compare_baselines")),
    "submaps": Part(_submaps, ("submaps.sum_submap_tracks", "submaps.eliminate_centres")),
    "positions": Part(
        _positions,
        ("centres.linearize_centres", "schur.sum_blocks", "points.triangulate_tracks"),
    ),
    "adjustment": Part(_adjustment, ("adjustment.linearize_tracks",)),
}


def warm_up(names: list[str]) -> None:
    with compiling(lambda: None):
        for name in names:
            PARTS[name].run(_graph())
