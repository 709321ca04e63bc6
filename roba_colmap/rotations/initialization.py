"""First rotations: a robust average of relative rotations that are fitted to the matches."""

import numpy as np

from ..kernels.matches import BLOCK
from ..kernels.two_view import RelativePoses, estimate_relative_poses
from ..linalg.graphs import sparsify
from ..linalg.rotations import angles_deg
from ..scene.view_graph import ViewGraph
from ..support.threads import run
from .averaging import average
from .cycles import weigh_poses
from .estimate import Estimate
from .refinement import solve_roughly

# Relative poses are the costliest work for a pair, so they use a sparse graph of this degree.
START_DEGREE = 4
# A pair is ambiguous if a second pose, at least this far away, has at most this ratio of residual.
_MIN_AMBIGUITY_DEG = 1.0
_AMBIGUITY_RATIO = 1.25
# A scene counts as planar if this share of its pairs is ambiguous.
_MIN_AMBIGUOUS_SHARE = 0.25
# Two starts fit alike if their residuals differ by less than this share.
_TIE_PER_MATCH = 0.03


def relative_poses(graph: ViewGraph, favour_small_turns: bool = True) -> RelativePoses:
    count = len(graph.pairs)
    poses = RelativePoses(*(np.empty((count, 2, *shape)) for shape in ((3, 3), (3,), (), ())))
    args = graph.arrays, favour_small_turns, poses
    run(estimate_relative_poses, count, *args, work=5000 * count, scratch=BLOCK)
    return poses


def are_ambiguous(poses: RelativePoses) -> np.ndarray:
    """(pairs,) bool: a second, different pose fits about as well."""
    ambiguous = poses.misfit_px[:, 1] < _AMBIGUITY_RATIO * poses.misfit_px[:, 0]
    apart_deg = angles_deg(*poses.cam1_from_cam2[ambiguous].swapaxes(0, 1))
    ambiguous[ambiguous] = apart_deg > _MIN_AMBIGUITY_DEG
    return ambiguous


def average_rotations(graph: ViewGraph, *, by_fit_alone: bool = False) -> np.ndarray:
    """(frames, 3, 3) rig_from_world, with an arbitrary world frame for each component.

    `by_fit_alone` takes each pair's best-fitting pose, whatever its turn and its triangles say.
    """
    graph = graph.select(
        sparsify(graph.num_frames, graph.frame_pairs, graph.num_matches, START_DEGREE)
    )
    poses = relative_poses(graph, favour_small_turns=not by_fit_alone)
    best_only = np.tile([1.0, 0.0], (len(graph.pairs), 1))
    first = average(graph, poses, best_only if by_fit_alone else weigh_poses(graph, poses))
    ambiguous = are_ambiguous(poses)
    if ambiguous.mean() < _MIN_AMBIGUOUS_SHARE:
        return first

    # A planar scene gives each pair two poses that fit equally well, and only more views tell them
    # apart. So we average once with each kind, and keep the start that solves best.
    candidates = [first]
    for second in _planar_choices(graph, first, poses, ambiguous):
        candidates.append(average(graph, poses, np.column_stack([~second, second])))
    return _best_start(graph, candidates)


def _planar_choices(
    graph: ViewGraph, rig_from_world: np.ndarray, poses: RelativePoses, ambiguous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each of a plane's two solutions, (pairs,) bool: where it takes the second pose.

    A plane's false pose has its baseline near the plane's normal, so all of those are parallel.
    """
    baselines = poses.baselines @ graph.cam_from_world(rig_from_world)[graph.pairs[:, 0]]
    trials = baselines[ambiguous][:: 1 + ambiguous.sum() // 16].reshape(-1, 3)
    normal = trials[np.abs(baselines[ambiguous] @ trials.T).max(axis=1).sum(axis=0).argmax()]
    second_is_nearer = np.diff(np.abs(baselines @ normal))[:, 0] > 0.0
    return ambiguous & second_is_nearer, ambiguous & ~second_is_nearer


def _best_start(graph: ViewGraph, candidates: list[np.ndarray]) -> np.ndarray:
    """Along a straight path, even many views fit both. The false one then turns as it moves."""
    solved = [solve_roughly(Estimate.start(graph, start)) for start in candidates]
    tied_below = min(each.cost for each in solved) + _TIE_PER_MATCH * graph.total_matches
    turns_deg = [
        angles_deg(*each.rig_from_world[graph.frame_pairs.T]).sum()
        if each.cost <= tied_below
        else np.inf
        for each in solved
    ]
    return candidates[int(np.argmin(turns_deg))]
