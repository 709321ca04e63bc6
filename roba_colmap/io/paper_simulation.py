"""The simulation of Lee and Civera: cameras on a circle that look up at a slab of points.

Three details that the paper leaves open are set so that its graph densities and relative pose
errors come out: the points that make a pair, the inlier threshold and the shape of the noise.
"""

from dataclasses import dataclass

import numpy as np
import pycolmap

from ..linalg.rotations import exp
from .simulated import SimulatedPair, SimulatedScene

_WIDTH = 640
_HEIGHT = 480
_FOCAL_PX = 525.0
# The cameras, and the samples for a relative pose, turn by at most this angle.
_MAX_TURN_RAD = np.radians(20.0)
_NUM_POSE_SAMPLES = 100
_MIN_COMMON_POINTS = 20
_MIN_INLIERS = 10
_INLIER_RAD = 0.02


@dataclass(frozen=True)
class Setting:
    num_views: int = 100
    num_covisible: int = 50  # Neighbours share at least this many points.
    noise_px: float = 1.0
    min_depth: float = 2.0
    max_depth: float = 5.0
    views_per_place: int = 1


SETTINGS = {
    "Baseline": Setting(),
    "More points": Setting(num_covisible=100),
    "Fewer views": Setting(num_views=30),
    "More views": Setting(num_views=300),
    "Closer points": Setting(max_depth=3.0),
    "Farther points": Setting(max_depth=10.0),
    "Less noise": Setting(noise_px=0.5),
    "More noise": Setting(noise_px=2.0),
    "Planar scene": Setting(min_depth=5.0),
    "Pure rotations": Setting(views_per_place=100),
    "Pure + planar": Setting(views_per_place=100, min_depth=5.0),
    "Mixed rotations": Setting(views_per_place=5),
}


def simulate(setting: Setting, seed: int) -> SimulatedScene:
    rng = np.random.default_rng(seed)
    camera = pycolmap.Camera.create_from_model_name(1, "SIMPLE_PINHOLE", _FOCAL_PX, _WIDTH, _HEIGHT)
    camera.has_prior_focal_length = True
    num_places = setting.num_views // setting.views_per_place
    angles = 2 * np.pi * (np.arange(setting.num_views) // setting.views_per_place) / num_places
    radius = 0.5 / np.sin(np.pi / num_places) if num_places > 1 else 0.0
    centres = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = None
    while points is None:
        cam_from_world = _small_rotations(rng, setting.num_views)
        points = _scatter_points(rng, setting, camera, cam_from_world, centres)

    views = [_project(camera, *pose, points) for pose in zip(cam_from_world, centres, strict=True)]
    visible = np.array([np.isfinite(view[:, 0]) for view in views])
    keypoints = [
        view[seen] + _noise(rng, seen.sum(), setting)
        for view, seen in zip(views, visible, strict=True)
    ]
    bearings = [camera.cam_ray_from_img(pixels) for pixels in keypoints]
    keypoint_of_point = np.cumsum(visible, axis=1) - 1

    pairs = []
    num_common = np.triu(visible.astype(float) @ visible.T, k=1)
    for i, j in np.argwhere(num_common >= _MIN_COMMON_POINTS):
        matches = keypoint_of_point[[i, j]][:, visible[i] & visible[j]].T
        rotation = cam_from_world[j] @ cam_from_world[i].T
        translation = cam_from_world[j] @ (centres[i] - centres[j])
        rays = bearings[i][matches[:, 0]], bearings[j][matches[:, 1]]
        pose, essential, inliers = _sample_pose(rng, rotation, translation, *rays)
        if inliers.sum() >= _MIN_INLIERS:
            pairs.append(SimulatedPair(i, j, matches[inliers], essential, pose))
    return SimulatedScene([camera] * setting.num_views, cam_from_world, centres, keypoints, pairs)


def _directions(rng: np.random.Generator, count: int, size: int = 3) -> np.ndarray:
    vectors = rng.standard_normal((count, size))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _small_rotations(rng: np.random.Generator, count: int) -> np.ndarray:
    return exp(_directions(rng, count) * rng.uniform(0.0, _MAX_TURN_RAD, (count, 1)))


def _noise(rng: np.random.Generator, count: int, setting: Setting) -> np.ndarray:
    return _directions(rng, count, 2) * rng.normal(0.0, setting.noise_px, (count, 1))


def _project(
    camera: pycolmap.Camera, rotation: np.ndarray, centre: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(n, 2) pixels, NaN outside the image."""
    if not len(points):
        return np.empty((0, 2))
    pixels = camera.img_from_cam((points - centre) @ rotation.T)
    pixels[~np.all((pixels >= 0) & (pixels <= (_WIDTH, _HEIGHT)), axis=1)] = np.nan
    return pixels


def _scatter_points(
    rng: np.random.Generator,
    setting: Setting,
    camera: pycolmap.Camera,
    cam_from_world: np.ndarray,
    centres: np.ndarray,
) -> np.ndarray | None:
    """Add points until all neighbours share enough. None if some barely overlap."""
    points = np.empty((0, 3))
    count = 20 * setting.num_covisible
    for i in range(setting.num_views):
        rays = (
            camera.cam_ray_from_img(rng.uniform(0, (_WIDTH, _HEIGHT), (count, 2)))
            @ cam_from_world[i]
        )
        heights = rng.uniform(setting.min_depth, setting.max_depth, (count, 1))
        candidates = np.vstack([points, centres[i] + rays * heights / rays[:, 2:]])
        pixels = [_project(camera, cam_from_world[j], centres[j], candidates) for j in (i, i - 1)]
        common = np.flatnonzero(np.isfinite(np.add(*pixels)[:, 0]))[: setting.num_covisible]
        if len(common) < setting.num_covisible:
            return None
        points = np.vstack([points, candidates[common[common >= len(points)]]])
    return points


def _sample_pose(
    rng: np.random.Generator,
    rotation: np.ndarray,
    translation: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
) -> tuple[pycolmap.Rigid3d, np.ndarray, np.ndarray]:
    """The paper's stand-in for RANSAC: of some poses near the truth, that with the most inliers."""
    length = np.linalg.norm(translation)
    direction = translation / length if length > 1e-9 else _directions(rng, 1)[0]
    rotations = _small_rotations(rng, _NUM_POSE_SAMPLES) @ rotation
    baselines = _small_rotations(rng, _NUM_POSE_SAMPLES) @ direction
    essentials = np.cross(np.eye(3), baselines[:, None]) @ rotations
    errors = essentials.reshape(-1, 9) @ (b[:, :, None] * a[:, None]).reshape(-1, 9).T
    # The L1-optimal angular error moves only the ray that is further from the baseline.
    cosines = np.minimum(
        ((baselines[:, None] @ rotations)[:, 0] @ a.T) ** 2, (baselines @ b.T) ** 2
    )
    inliers = errors**2 < np.sin(_INLIER_RAD) ** 2 * (1.0 - cosines)
    best = np.argmax(inliers.sum(axis=1))
    pose = pycolmap.Rigid3d(pycolmap.Rotation3d(rotations[best]), baselines[best])
    return pose, essentials[best], inliers[best]
