"""Robust rotation averaging: a spanning tree, an L1 loss, and then the Geman-McClure loss.

That order follows Chatterjee and Govindu, "Efficient and Robust Large-Scale Rotation Averaging",
ICCV 2013.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..kernels.losses import GEMAN_MCCLURE, SOFT_L1, SQUARED
from ..kernels.two_view import RelativePoses
from ..linalg.graphs import search_forest, spanning_forest
from ..linalg.rotations import identities, inverse
from ..optim.levenberg_marquardt import Settings, minimize
from ..optim.parameters import Parameters
from ..scene.gravity import level
from ..scene.view_graph import ViewGraph
from .blocks import Rotations
from .cycles import MIN_BELIEF
from .terms.relative_rotations import RelativeRotationTerm

# The scale of the L1 loss falls through these, so that early steps can undo a wrong tree edge.
_L1_SCALES_DEG = (20.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.5, 0.5)
# The last steps use the Geman-McClure loss at these scales, which ignores wrong pairs.
_AVERAGING_CUTOFFS_DEG = (5.0, 5.0, 5.0)


def average(graph: ViewGraph, poses: RelativePoses, belief: np.ndarray) -> np.ndarray:
    """(frames, 3, 3) rig_from_world, from each pair's two poses and (pairs, 2) beliefs in them."""
    pair, rank = np.nonzero(belief > MIN_BELIEF)
    graph = graph.select(pair)
    cam1_from_rig1, cam2_from_rig2 = graph.cam_from_rig[graph.pairs.T]
    rig1_from_rig2 = inverse(cam1_from_rig1) @ poses.cam1_from_cam2[pair, rank] @ cam2_from_rig2
    strength = _strength(graph.num_matches, poses.misfit_px[pair, rank]) * belief[pair, rank]

    parameters = Parameters(Rotations.of(chain_along_tree(graph, rig1_from_rig2, strength)))
    quaternions = Rotation.from_matrix(rig1_from_rig2).as_quat()
    term = RelativeRotationTerm(graph.frame_pairs, quaternions, strength, SOFT_L1, 1.0)
    schedule = [(SOFT_L1, scale_deg) for scale_deg in _L1_SCALES_DEG]
    schedule += [(GEMAN_MCCLURE, scale_deg) for scale_deg in _AVERAGING_CUTOFFS_DEG]
    settings = Settings(max_num_iterations=1, linear_tolerance=0.03, label="Averaging")
    layout = None
    for loss, scale_deg in schedule:
        term = replace(term, loss=loss, scale_rad=np.radians(scale_deg))
        minimum = minimize(parameters, [term], settings, layout)
        parameters = minimum.parameters
        layout = minimum.layout
    return level(graph, parameters[Rotations].rig_from_world, graph.component_of_frame)


def close_loops(
    graph: ViewGraph, cam_from_world: np.ndarray, closing: ViewGraph, cam1_from_cam2: np.ndarray
) -> np.ndarray:
    """(images, 3, 3) rotations that spread the closing pairs' gaps over the graph's pairs."""
    first, second = cam_from_world[graph.pairs.T]
    quaternions = Rotation.from_matrix(np.vstack([first @ second.mT, cam1_from_cam2])).as_quat()
    pairs = np.vstack([graph.pairs, closing.pairs])
    strength = np.r_[graph.num_matches, closing.num_matches].astype(float)
    term = RelativeRotationTerm(pairs, quaternions, strength, SQUARED, 1.0)
    settings = Settings(max_num_iterations=5, linear_tolerance=1e-3, label="Averaging")
    minimum = minimize(Parameters(Rotations.of(cam_from_world)), [term], settings)
    return minimum.parameters[Rotations].rig_from_world


def _strength(num_matches: np.ndarray, misfit_px: np.ndarray) -> np.ndarray:
    """A pose counts for less if it fits its matches worse than the typical one does."""
    return np.sqrt(num_matches) / np.maximum(misfit_px, np.median(misfit_px))


def chain_along_tree(
    graph: ViewGraph, rig1_from_rig2: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    """(frames, 3, 3) rig_from_world, from the strongest pairs that keep the graph connected."""
    count = graph.num_frames
    tree = spanning_forest(count, graph.frame_pairs, strength)
    edges = graph.frame_pairs[tree]
    parent = search_forest(count, edges)[1]

    rig_from_parent = identities(count + 1)
    first_is_child = parent[edges[:, 0]] == edges[:, 1]
    rig_from_parent[edges[first_is_child, 0]] = rig1_from_rig2[tree[first_is_child]]
    rig_from_parent[edges[~first_is_child, 1]] = inverse(rig1_from_rig2[tree[~first_is_child]])
    while np.any(parent != count):  # Each round doubles the reach.
        rig_from_parent = rig_from_parent @ rig_from_parent[parent]
        parent = parent[parent]
    return rig_from_parent[:count]
