"""Which pairs agree with a hypothesis.

A true pair that closes a loop misses by the drift along that loop. A false one misses by about as
much as its images are apart. So the tolerance grows with the path from one image to the other.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...linalg.robust import VERIFIED_PX
from ...linalg.rotations import angles_deg, inverse
from ...rotations.initialization import relative_poses
from ...scene.view_graph import ViewGraph
from ...structure.rigidity import MIN_TIE_POINTS
from .hypothesis import Hypothesis

# A pair agrees with a hypothesis if each image's points miss the other's rays by at most this
# angle.
MAX_MISS_RAD = np.radians(3.0)
# It also does if drift explains the miss: up to this share of the path between its images, and up
# to this angle.
_MAX_DRIFT = 0.1
_MAX_DRIFT_DEG = 15.0

_NUM_SAMPLES = 12  # Of each pair's matches. They only have to give a median.
_SOURCES_PER_SEARCH = 64  # A search for shortest paths returns a row of all images for each.


def agreeing_pairs(graph: ViewGraph, hypothesis: Hypothesis) -> np.ndarray:
    """(pairs,) bool, for a graph of which the hypothesis has used some pairs."""
    graph = hypothesis.estimate.calibration.applied_to(graph)
    poses = hypothesis.estimate.cam_from_world, hypothesis.centres
    miss_rad, miss = median_misses(graph, *poses, hypothesis.xyz)
    joined = np.ptp(hypothesis.part[graph.pairs], axis=1) == 0
    agrees = joined & (miss_rad <= MAX_MISS_RAD)

    rest = np.flatnonzero(joined & ~agrees)
    path = _path_lengths(hypothesis.centres, graph.pairs[agrees], graph.pairs[rest])
    rest = rest[miss[rest] <= _MAX_DRIFT * path]
    agrees[rest] = _turns_alike(graph.select(rest), hypothesis.estimate.cam_from_world)
    return agrees


def _turns_alike(graph: ViewGraph, cam_from_world: np.ndarray) -> np.ndarray:
    """(pairs,) bool: a pose that fits the pair's matches has about this relative rotation."""
    first, second = cam_from_world[graph.pairs.T]
    poses = relative_poses(graph)
    gaps_deg = [
        angles_deg(own, first @ inverse(second)) for own in poses.cam1_from_cam2.swapaxes(0, 1)
    ]
    fitting = poses.misfit_px <= np.maximum(2 * poses.misfit_px[:, :1], VERIFIED_PX)
    return np.any(fitting & (np.column_stack(gaps_deg) <= _MAX_DRIFT_DEG), axis=1)


def median_misses(
    graph: ViewGraph, cam_from_world: np.ndarray, centres: np.ndarray, xyz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(pairs,) the angle and the distance by which one image's points miss the other's rays.

    `xyz` has each keypoint's point, or NaN. Both are NaN for a pair with too few points.
    """
    keypoints = graph.sampled_keypoints(_NUM_SAMPLES)
    others = graph.pairs[:, ::-1]
    towards = xyz[keypoints] - centres[others][:, :, None].astype(np.float32)
    cam_from_world = cam_from_world.astype(np.float32)
    rays = graph.bearings[keypoints[:, ::-1]] @ cam_from_world[others]
    distance = np.linalg.norm(towards, axis=3)
    miss = np.linalg.norm(towards - distance[..., None] * rays, axis=3)
    return _median_of_known(miss / (distance + 1e-30)), _median_of_known(miss)


def _median_of_known(values: np.ndarray) -> np.ndarray:
    values = np.sort(values.reshape(len(values), -1), axis=1)  # NaN comes last.
    counts = np.isfinite(values).sum(axis=1)
    medians = values[np.arange(len(values)), counts // 2 - (counts == values.shape[1])]
    return np.where(counts >= MIN_TIE_POINTS, medians, np.nan)


def _path_lengths(centres: np.ndarray, edges: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(pairs,) the shortest way along the edges. It is infinite if there is none."""
    lengths = np.linalg.norm(centres[edges[:, 0]] - centres[edges[:, 1]], axis=1) + 1e-12
    links = sparse.csr_array((lengths, (edges[:, 0], edges[:, 1])), shape=(len(centres),) * 2)
    sources, row = np.unique(pairs[:, 0], return_inverse=True)
    paths = np.empty(len(pairs))
    for start in range(0, len(sources), _SOURCES_PER_SEARCH):
        chosen = sources[start : start + _SOURCES_PER_SEARCH]
        found = csgraph.dijkstra(links, directed=False, indices=chosen)
        inside = (row >= start) & (row < start + len(chosen))
        paths[inside] = found[row[inside] - start, pairs[inside, 1]]
    return paths
