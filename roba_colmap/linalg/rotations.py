"""Small operations on (n, 3, 3) stacks of rotation matrices."""

import numpy as np
from scipy.spatial.transform import Rotation

# After these steps towards the median rotation, outliers have lost their pull.
NUM_GAUGE_STEPS = 15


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
    (x, y, z, w) = first.T
    (a, b, c, d) = second.T
    vector = (
        w * a + x * d + y * c - z * b,
        w * b + y * d + z * a - x * c,
        w * c + z * d + x * b - y * a,
    )
    return np.array([*vector, w * d - x * a - y * b - z * c]).T


def conjugate(quaternions: np.ndarray) -> np.ndarray:
    return quaternions * (-1.0, -1.0, -1.0, 1.0)


def to_rotvecs(quaternions: np.ndarray) -> np.ndarray:
    vector = quaternions[..., :3]
    w = quaternions[..., 3:]
    sine = np.sqrt(np.sum(vector**2, axis=-1, keepdims=True)) + 1e-300
    return vector * np.copysign(2.0 * np.arctan2(sine, np.abs(w)) / sine, w)


def geodesic_average(rotations: np.ndarray, power: int, max_num_steps: int = 1000) -> np.ndarray:
    """The rotation with the least sum of distances (power 1) or of their squares (power 2)."""
    return geodesic_averages(rotations, np.zeros(len(rotations), int), power, max_num_steps)[0]


def geodesic_averages(
    rotations: np.ndarray, labels: np.ndarray, power: int, max_num_steps: int = 1000
) -> np.ndarray:
    """Likewise for each label from 0 up, by Weiszfeld's iteration from the chordal mean."""
    order = np.argsort(labels, kind="stable")
    samples = Rotation.from_matrix(rotations[order]).as_quat()
    counts = np.bincount(labels)
    products = np.add.reduceat(samples[:, :, None] * samples[:, None], np.cumsum(counts) - counts)
    averages = np.linalg.eigh(products)[1][:, :, -1]
    active = np.arange(len(counts))
    for _ in range(max_num_steps):
        starts = np.cumsum(counts) - counts
        offsets = to_rotvecs(compose(conjugate(averages[active].repeat(counts, 0)), samples))
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        weights = np.maximum(distances, 1e-14) ** (power - 2)
        steps = np.add.reduceat(weights * offsets, starts) / np.add.reduceat(weights, starts)
        angles = np.linalg.norm(steps, axis=1, keepdims=True)
        turns = np.hstack([steps * np.sinc(angles / (2 * np.pi)) / 2, np.cos(angles / 2)])
        averages[active] = compose(averages[active], turns)
        moving = angles[:, 0] > 1e-6 * np.add.reduceat(distances[:, 0], starts) / counts + 1e-15
        if not moving.any():
            break
        samples = samples[moving.repeat(counts)]
        counts = counts[moving]
        active = active[moving]
    return Rotation.from_quat(averages).as_matrix()


def restore_gauge(
    rotations: np.ndarray, original: np.ndarray, component: np.ndarray, max_num_steps: int = 1000
) -> np.ndarray:
    """Turn each component back into the world frame of `original`, whatever a few outliers say."""
    restored = (
        rotations
        @ geodesic_averages(inverse(rotations) @ original, component, 1, max_num_steps)[component]
    )
    return np.where(np.bincount(component)[component, None, None] > 1, restored, original)
