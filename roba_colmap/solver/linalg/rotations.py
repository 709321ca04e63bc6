"""Small operations on (n, 3, 3) stacks of rotation matrices."""

import numpy as np
from scipy.spatial.transform import Rotation

from .graphs import group_indices


def exp(rotvecs_rad: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(rotvecs_rad).as_matrix()


def log(rotations: np.ndarray) -> np.ndarray:
    """Rotation vectors in radians, by way of quaternions, which hold at 0° and 180°."""
    return Rotation.from_matrix(rotations).as_rotvec()


def inverse(rotations: np.ndarray) -> np.ndarray:
    return np.swapaxes(rotations, -1, -2)


def identities(count: int) -> np.ndarray:
    return np.tile(np.eye(3), (count, 1, 1))


def angles_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Geodesic distances."""
    return np.degrees(np.linalg.norm(log(inverse(first) @ second), axis=-1))


def geodesic_average(rotations: np.ndarray, power: int) -> np.ndarray:
    """The rotation with the least sum of distances (power 1) or of their squares (power 2)."""
    samples = Rotation.from_matrix(rotations)
    average = samples.mean()
    for _ in range(1000):
        offsets = (average.inv() * samples).as_rotvec()
        distances = np.linalg.norm(offsets, axis=1)
        step = np.average(offsets, axis=0, weights=np.maximum(distances, 1e-14) ** (power - 2))
        average = average * Rotation.from_rotvec(step)
        if np.linalg.norm(step) <= 1e-6 * distances.mean() + 1e-15:
            break
    return average.as_matrix()


def restore_gauge(rotations: np.ndarray, original: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Turn each component back into the world frame of `original`, whatever a few outliers say."""
    restored = original.copy()
    for members in group_indices(component):
        if len(members) > 1:
            offsets = inverse(rotations[members]) @ original[members]
            restored[members] = rotations[members] @ geodesic_average(offsets, power=1)
    return restored
