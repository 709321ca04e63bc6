"""Measured gravity as a term of the cost. The world's +Y points down, as in COLMAP."""

import numpy as np
from scipy.spatial.transform import Rotation

from .. import tuning
from ..linalg.graphs import group_indices
from ..view_graph import ViewGraph

DOWN = np.array([0.0, 1.0, 0.0])
_SIGMA_PER_MEDIAN = 1 / 1.177  # Of each of two angles, from the median of their joint size.


def turn_to_level(downs: np.ndarray) -> np.ndarray:
    """The least (3, 3) new_from_old that puts the typical one of (n, 3) readings, or NaN, on +Y."""
    downs = downs[np.isfinite(downs[:, 0])]
    if not len(downs):
        return np.eye(3)
    down = np.median(downs, axis=0)
    for _ in range(5):
        down = down / np.linalg.norm(down) if down.any() else downs[0]
        down = _weights(np.linalg.norm(downs - down, axis=1))[0] @ downs
    return Rotation.align_vectors(DOWN, down)[0].as_matrix()


def level(graph: ViewGraph, rig_from_world: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Tilt each component of the frames as a whole. Without gravity, nothing changes."""
    if graph.gravity is None:
        return rig_from_world
    downs, levelled = _in_world(graph, rig_from_world), rig_from_world.copy()
    for images in group_indices(component[graph.frame_of_image]):
        levelled[np.unique(graph.frame_of_image[images])] @= turn_to_level(downs[images]).T
    return levelled


def measure_noise_rad(graph: ViewGraph, rig_from_world: np.ndarray) -> float:
    """From how far each pair's readings differ, under rotations that gravity has not yet moved."""
    if graph.gravity is None:
        return 0.0
    first, second = _in_world(graph, rig_from_world)[graph.pairs.T]
    gaps_rad = np.linalg.norm(first - second, axis=1)
    gaps_rad = gaps_rad[np.isfinite(gaps_rad) & (np.ptp(graph.frame_pairs, axis=1) > 0)]
    return _weights(gaps_rad / np.sqrt(2))[1] if len(gaps_rad) else 0.0


def gravity_equations(
    graph: ViewGraph, rig_from_world: np.ndarray, min_noise_rad: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (frames, 3) diagonal of the Hessian and the gradient, in units of the readings' noise.

    The residuals alone would understate that noise, as the rotations follow the readings.
    """
    stiffness, gradient = np.zeros((2, graph.num_frames, 3))
    if graph.gravity is None:
        return stiffness, gradient
    downs = _in_world(graph, rig_from_world)
    known = np.isfinite(downs[:, 0])
    downs, frames = downs[known], graph.frame_of_image[known]
    weights, sigma_rad = _weights(np.linalg.norm(downs - DOWN, axis=1), min_noise_rad)
    # The images of a frame share one reading.
    weights = (weights / np.bincount(frames)[frames] / sigma_rad**2)[:, None]
    np.add.at(stiffness, frames, weights * (1.0 - DOWN))
    np.add.at(gradient, frames, weights * np.cross(downs, DOWN))
    return stiffness, gradient


def log_odds_by_gravity(graph: ViewGraph, cam1_from_cam2: np.ndarray) -> np.ndarray | float:
    """(pairs, 2) for each pair's two poses, by how well they carry one reading to the other."""
    if graph.gravity is None:
        return 0.0
    first, second = graph.gravity[graph.pairs.T]
    gaps_rad = np.linalg.norm(
        np.einsum("pkij,pj->pki", cam1_from_cam2, second) - first[:, None], axis=2
    )
    known = np.isfinite(gaps_rad).all(axis=1)
    if not known.any():
        return 0.0
    sigma_rad = _weights(gaps_rad[known].min(axis=1))[1]
    return np.where(
        known[:, None], -np.log1p((gaps_rad / (tuning.GRAVITY_CUTOFF * sigma_rad)) ** 2) * 2, 0.0
    )


def _in_world(graph: ViewGraph, rig_from_world: np.ndarray) -> np.ndarray:
    assert graph.gravity is not None
    return np.einsum("nji,nj->ni", graph.cam_from_world(rig_from_world), graph.gravity)


def _weights(gaps_rad: np.ndarray, min_noise_rad: float = 0.0) -> tuple[np.ndarray, float]:
    """Those of Cauchy's loss, and the noise that sets its scale."""
    sigma_rad = max(
        _SIGMA_PER_MEDIAN * float(np.median(gaps_rad)), min_noise_rad, tuning.MIN_GRAVITY_NOISE_RAD
    )
    return 1.0 / (1.0 + (gaps_rad / (tuning.GRAVITY_CUTOFF * sigma_rad)) ** 2), sigma_rad
