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


def compose(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Products of (..., 4) xyzw quaternions. In loops, SciPy's checks would dominate."""
    (x, y, z, w), (a, b, c, d) = first.T, second.T
    vector = (
        w * a + x * d + y * c - z * b,
        w * b + y * d + z * a - x * c,
        w * c + z * d + x * b - y * a,
    )
    return np.array([*vector, w * d - x * a - y * b - z * c]).T


def conjugate(quaternions: np.ndarray) -> np.ndarray:
    return quaternions * (-1.0, -1.0, -1.0, 1.0)


def to_rotvecs(quaternions: np.ndarray) -> np.ndarray:
    vector, w = quaternions[..., :3], quaternions[..., 3:]
    sine = np.sqrt(np.sum(vector**2, axis=-1, keepdims=True)) + 1e-300
    return vector * np.copysign(2.0 * np.arctan2(sine, np.abs(w)) / sine, w)


def geodesic_average(rotations: np.ndarray, power: int) -> np.ndarray:
    """The rotation with the least sum of distances (power 1) or of their squares (power 2)."""
    samples = Rotation.from_matrix(rotations)
    average, quaternions = samples.mean().as_quat(), samples.as_quat()
    for _ in range(1000):
        offsets = to_rotvecs(compose(conjugate(average), quaternions))
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        weights = np.maximum(distances, 1e-14) ** (power - 2)
        step = weights @ offsets / weights.sum()
        average = compose(average, Rotation.from_rotvec(step).as_quat())
        if np.linalg.norm(step) <= 1e-6 * distances.mean() + 1e-15:
            break
    return Rotation.from_quat(average).as_matrix()


def restore_gauge(rotations: np.ndarray, original: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Turn each component back into the world frame of `original`, whatever a few outliers say."""
    restored = original.copy()
    for members in group_indices(component):
        if len(members) > 1:
            offsets = inverse(rotations[members]) @ original[members]
            restored[members] = rotations[members] @ geodesic_average(offsets, power=1)
    return restored
