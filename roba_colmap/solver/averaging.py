"""First rotations: robust averaging of relative rotations that are estimated from the matches."""

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.transform import Rotation

from .compiled import run
from .graphs import adjacency, backbone, spanning_forest
from .kernels.matches import BLOCK
from .kernels.two_view import estimate_relative_rotations
from .linear import NormalEquations, plan_layout
from .rotations import exp, identities, inverse
from .view_graph import ViewGraph

# Relative poses are the dearest work for a pair, so dense graphs make do with fewer.
_DEGREE = 4
# The scale of the loss falls through these, so that early steps can undo a wrong tree edge.
_L1_FLOORS_DEG = (20.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.5, 0.5)
_CUTOFFS_DEG = (5.0, 5.0, 5.0)


def relative_rotations(graph: ViewGraph) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's (3, 3) cam1_from_cam2, and the median residual in pixels that it leaves."""
    count = len(graph.pairs)
    cam1_from_cam2, misfit_px = np.empty((count, 3, 3)), np.empty(count)
    args = graph.arrays, cam1_from_cam2, misfit_px
    run(estimate_relative_rotations, count, *args, work=5000 * count, scratch=BLOCK)
    return cam1_from_cam2, misfit_px


def average_rotations(graph: ViewGraph) -> np.ndarray:
    """(frames, 3, 3) rig_from_world, with an arbitrary world frame for each component."""
    graph = graph.select(backbone(graph.num_frames, graph.frame_pairs, graph.num_matches, _DEGREE))
    cam1_from_cam2, misfit_px = relative_rotations(graph)
    cam_from_rig = graph.cam_from_rig
    rig1_from_rig2 = inverse(cam_from_rig[graph.pairs[:, 0]]) @ cam1_from_cam2
    rig1_from_rig2 = rig1_from_rig2 @ cam_from_rig[graph.pairs[:, 1]]
    strength = np.sqrt(graph.num_matches) / np.maximum(misfit_px, np.median(misfit_px))

    rig_from_world = _chain_along_tree(graph, rig1_from_rig2, strength)
    measured = Rotation.from_matrix(rig1_from_rig2)
    layout = plan_layout(graph.frame_pairs, graph.num_frames)
    isotropic = identities(len(graph.pairs))
    for iteration, scale in enumerate(np.radians(_L1_FLOORS_DEG + _CUTOFFS_DEG)):
        current = Rotation.from_matrix(rig_from_world)
        first, second = (current[frames] for frames in graph.frame_pairs.T)
        residuals = (first.inv() * measured * second).as_rotvec()
        ratio = 1.0 + np.sum(residuals**2, axis=1) / scale**2
        weights = strength * ratio ** (-0.5 if iteration < len(_L1_FLOORS_DEG) else -2.0)
        equations = NormalEquations(layout, isotropic, weights)
        rig_from_world = rig_from_world @ exp(equations.solve(equations.sum_by_node(residuals)))
    return rig_from_world


def _chain_along_tree(
    graph: ViewGraph, rig1_from_rig2: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    count = graph.num_frames
    tree = spanning_forest(count, graph.frame_pairs, strength)
    edges = graph.frame_pairs[tree]
    # One extra node above all components lets a single search find every parent.
    roots = np.unique(graph.component_of_frame, return_index=True)[1]
    links = np.vstack([edges, np.column_stack([roots, np.full_like(roots, count)])])
    parent = csgraph.breadth_first_order(adjacency(count + 1, links), count, directed=False)[1]
    parent[count] = count

    rig_from_parent = identities(count + 1)
    first_is_child = parent[edges[:, 0]] == edges[:, 1]
    rig_from_parent[edges[first_is_child, 0]] = rig1_from_rig2[tree[first_is_child]]
    rig_from_parent[edges[~first_is_child, 1]] = inverse(rig1_from_rig2[tree[~first_is_child]])
    while np.any(parent != count):  # Each round doubles the reach.
        rig_from_parent, parent = rig_from_parent @ rig_from_parent[parent], parent[parent]
    return rig_from_parent[:count]
