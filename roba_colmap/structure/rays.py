"""Whether matched rays meet under given poses. This test needs no tracks."""

import numpy as np

from ..scene.view_graph import ViewGraph

# Two rays meet if they pass each other within this angle.
MAX_RAY_GAP_RAD = np.radians(0.5)


def rays_meet(
    graph: ViewGraph,
    cam_from_world: np.ndarray,
    centres: np.ndarray,
    max_gap_rad: float = MAX_RAY_GAP_RAD,
) -> np.ndarray:
    """(inlier matches,) bool: the two rays pass near each other, in front of the cameras."""
    cam1_from_world, cam2_from_world = cam_from_world[graph.pairs.T]
    baselines = np.einsum(
        "pij,pj->pi", cam1_from_world, np.diff(centres[graph.pairs], axis=1)[:, 0]
    )
    baselines /= np.linalg.norm(baselines, axis=1, keepdims=True) + 1e-300

    def of_matches(pair_values: np.ndarray) -> np.ndarray:
        return np.repeat(pair_values.astype(np.float32), graph.num_matches, axis=0)

    first, second = np.take(graph.bearings, graph.matched_keypoints().T, axis=0)
    second = np.einsum("mij,mj->mi", of_matches(cam1_from_world @ cam2_from_world.mT), second)
    baselines = of_matches(baselines)
    normal1 = np.cross(baselines, first)
    normal2 = np.cross(baselines, second)
    off_plane = np.abs(np.einsum("mi,mi->m", normal1, second))
    divergence = np.einsum("mi,mi->m", second - first, baselines)
    # Half a turn about the baseline keeps a ray in its plane, but on the baseline's other side.
    same_side = np.einsum("mi,mi->m", normal1, normal2) >= -(max_gap_rad**2)
    return (np.maximum(off_plane, divergence) <= max_gap_rad) & same_side


def most_rays_meet(
    graph: ViewGraph,
    cam_from_world: np.ndarray,
    centres: np.ndarray,
    max_gap_rad: float = MAX_RAY_GAP_RAD,
) -> np.ndarray:
    """(pairs,) bool."""
    meet = rays_meet(graph, cam_from_world, centres, max_gap_rad)
    return 2 * graph.sum_by_pair(meet) > graph.num_matches
