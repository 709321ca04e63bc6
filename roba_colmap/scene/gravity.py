"""The graph's gravity readings. The world's +Y points down, as in COLMAP."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..linalg.graphs import group_indices
from ..linalg.robust import SIGMA_PER_MEDIAN_LENGTH, fit_robustly
from .view_graph import ViewGraph

# The loss scale of a reading is this many standard deviations.
GRAVITY_CUTOFF = 3.0
# A few readings can agree by chance better than any sensor does, so the noise is at least this.
_MIN_GRAVITY_NOISE_RAD = np.radians(0.05)

# Readings that scatter this many times as far as their noise show that the rotations have drifted.
DRIFT_RATIO = 1.5

DOWN = np.array([0.0, 1.0, 0.0])


def readings_in_world(graph: ViewGraph, rig_from_world: np.ndarray) -> np.ndarray:
    """(images, 3), or NaN where an image has none."""
    assert graph.gravity is not None
    return np.einsum("nji,nj->ni", graph.cam_from_world(rig_from_world), graph.gravity)


def sigma_rad_of(gaps_rad: np.ndarray) -> float:
    """The noise of each of a reading's two angles, from how far readings are off."""
    return max(SIGMA_PER_MEDIAN_LENGTH * float(np.median(gaps_rad)), _MIN_GRAVITY_NOISE_RAD)


def scatter_rad(downs: np.ndarray) -> float:
    """The same from (n, 3) readings in the world, or NaN, about their own middle."""
    downs = downs[np.isfinite(downs[:, 0])]
    return sigma_rad_of(np.linalg.norm(downs - np.median(downs, axis=0), axis=1))


def measure_sigma_rad(graph: ViewGraph, rig_from_world: np.ndarray) -> float:
    """Estimate the noise from how far each pair's two readings differ in the world."""
    first, second = readings_in_world(graph, rig_from_world)[graph.pairs.T]
    gaps_rad = np.linalg.norm(first - second, axis=1)
    gaps_rad = gaps_rad[np.isfinite(gaps_rad) & (np.ptp(graph.frame_pairs, axis=1) > 0)]
    return sigma_rad_of(gaps_rad / np.sqrt(2)) if len(gaps_rad) else 0.0


def turn_to_level(downs: np.ndarray) -> np.ndarray:
    """The least (3, 3) new_from_old that puts the typical one of (n, 3) readings, or NaN, on +Y."""
    downs = downs[np.isfinite(downs[:, 0])]
    if not len(downs):
        return np.eye(3)

    def with_gaps(down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        down = down / np.linalg.norm(down) if down.any() else downs[0]
        return down, np.linalg.norm(downs - down, axis=1)

    _, gaps_rad = with_gaps(np.median(downs, axis=0))
    down, _ = fit_robustly(lambda weights: with_gaps(weights @ downs), gaps_rad)
    return Rotation.align_vectors(DOWN, down)[0].as_matrix()


def level(graph: ViewGraph, rig_from_world: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Tilt each component of the frames as a whole. Without gravity, nothing changes."""
    if graph.gravity is None:
        return rig_from_world
    downs = readings_in_world(graph, rig_from_world)
    levelled = rig_from_world.copy()
    for images in group_indices(component[graph.frame_of_image]):
        levelled[np.unique(graph.frame_of_image[images])] @= turn_to_level(downs[images]).T
    return levelled
