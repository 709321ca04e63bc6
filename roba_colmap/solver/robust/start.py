"""First rotations: robust averaging of relative rotations that are estimated from the matches."""

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.transform import Rotation

from ...support.threads import run
from .. import tuning
from ..kernels.matches import BLOCK
from ..kernels.two_view import RelativePoses, estimate_relative_poses
from ..linalg.graphs import adjacency, backbone, spanning_forest
from ..linalg.linear import NormalEquations, Terms, plan_layout
from ..linalg.rotations import angles_deg, compose, conjugate, identities, inverse, to_rotvecs
from ..view_graph import ViewGraph
from .cycles import weigh_poses
from .descent import settle
from .estimate import Estimate
from .gravity import level


def relative_poses(graph: ViewGraph, favour_small_turns: bool = True) -> RelativePoses:
    count = len(graph.pairs)
    poses = RelativePoses(*(np.empty((count, 2, *shape)) for shape in ((3, 3), (3,), (), ())))
    run(
        estimate_relative_poses,
        count,
        graph.arrays,
        favour_small_turns,
        poses,
        work=5000 * count,
        scratch=BLOCK,
    )
    return poses


def average_rotations(graph: ViewGraph, *, by_fit_alone: bool = False) -> np.ndarray:
    """(frames, 3, 3) rig_from_world, with an arbitrary world frame for each component.

    `by_fit_alone` takes each pair's best-fitting pose, without asking its turn or its triangles.
    """
    graph = graph.select(
        backbone(graph.num_frames, graph.frame_pairs, graph.num_matches, tuning.START_DEGREE)
    )
    poses = relative_poses(graph, favour_small_turns=not by_fit_alone)
    belief = (
        np.tile([1.0, 0.0], (len(graph.pairs), 1)) if by_fit_alone else weigh_poses(graph, poses)
    )
    first = _average(graph, poses, belief)
    ambiguous = poses.misfit_px[:, 1] < tuning.AMBIGUITY_RATIO * poses.misfit_px[:, 0]
    ambiguous[ambiguous] = (
        angles_deg(*poses.cam1_from_cam2[ambiguous].swapaxes(0, 1)) > tuning.MIN_AMBIGUITY_DEG
    )
    if ambiguous.mean() < tuning.MIN_AMBIGUOUS_SHARE:
        return first

    # Only more views tell a plane's two poses apart, so try each family as a whole.
    candidates = [first]
    for second in _split_into_families(graph, first, poses, ambiguous):
        candidates.append(_average(graph, poses, np.column_stack([~second, second])))
    settled = [settle(Estimate.start(graph, start)) for start in candidates]
    # Along a straight path even many views fit both. The false family then turns as it moves.
    tied_below = (
        min(estimate.cost for estimate in settled) + tuning.TIE_PER_MATCH * graph.total_matches
    )
    turns_deg = [
        angles_deg(*estimate.rig_from_world[graph.frame_pairs.T]).sum()
        if estimate.cost <= tied_below
        else np.inf
        for estimate in settled
    ]
    return candidates[int(np.argmin(turns_deg))]


def _split_into_families(
    graph: ViewGraph, rig_from_world: np.ndarray, poses: RelativePoses, ambiguous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each family, (pairs,) bool: where it takes the second pose.

    A plane's false pose has its baseline near the plane's normal, so all of those are parallel.
    """
    baselines = poses.baselines @ graph.cam_from_world(rig_from_world)[graph.pairs[:, 0]]
    trials = baselines[ambiguous][:: 1 + ambiguous.sum() // 16].reshape(-1, 3)
    normal = trials[np.abs(baselines[ambiguous] @ trials.T).max(axis=1).sum(axis=0).argmax()]
    second_is_nearer = np.diff(np.abs(baselines @ normal))[:, 0] > 0.0
    return ambiguous & second_is_nearer, ambiguous & ~second_is_nearer


def _average(graph: ViewGraph, poses: RelativePoses, belief: np.ndarray) -> np.ndarray:
    """Iteratively reweighted least squares: first for the L1 norm, then for Geman-McClure."""
    pair, rank = np.nonzero(belief > tuning.MIN_BELIEF)
    graph, cam_from_rig = graph.select(pair), graph.cam_from_rig
    cam1_from_cam2, misfit_px = poses.cam1_from_cam2[pair, rank], poses.misfit_px[pair, rank]
    rig1_from_rig2 = inverse(cam_from_rig[graph.pairs[:, 0]]) @ cam1_from_cam2
    rig1_from_rig2 = rig1_from_rig2 @ cam_from_rig[graph.pairs[:, 1]]
    strength = np.sqrt(graph.num_matches) / np.maximum(misfit_px, np.median(misfit_px))
    strength *= belief[pair, rank]

    current = Rotation.from_matrix(chain_along_tree(graph, rig1_from_rig2, strength)).as_quat()
    measured = Rotation.from_matrix(rig1_from_rig2).as_quat()
    layout = None
    isotropic = identities(len(graph.pairs))
    for iteration, scale in enumerate(
        np.radians(tuning.L1_FLOORS_DEG + tuning.AVERAGING_CUTOFFS_DEG)
    ):
        first, second = current[graph.frame_pairs.T]
        residuals = np.ascontiguousarray(
            to_rotvecs(compose(compose(conjugate(first), measured), second))
        )
        ratio = 1.0 + np.sum(residuals**2, axis=1) / scale**2
        weights = strength * ratio ** (-0.5 if iteration < len(tuning.L1_FLOORS_DEG) else -2.0)
        terms = [Terms(graph.frame_pairs, isotropic, residuals, weights)]
        layout = layout or plan_layout(terms, graph.num_frames)
        equations = NormalEquations(layout, terms)
        current = compose(
            current, Rotation.from_rotvec(equations.solve(equations.gradient())).as_quat()
        )
    return level(graph, Rotation.from_quat(current).as_matrix(), graph.component_of_frame)


def chain_along_tree(
    graph: ViewGraph, rig1_from_rig2: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    """(frames, 3, 3) rig_from_world, from the strongest pairs that keep the graph connected."""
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
