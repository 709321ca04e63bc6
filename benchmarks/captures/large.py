"""Scenes of any size, for benchmarks: cameras that face a long, deep façade.

Each image sees one stretch of the façade's points, in an order of its own, so keypoints are shared
between pairs and scattered in memory as real ones are. Pairs have noise, outliers, and an essential
matrix fitted to their inliers, but no stored pose.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pycolmap

from roba_colmap.io.simulated import SimulatedPair, SimulatedScene
from roba_colmap.linalg.rotations import exp
from roba_colmap.support.ranges import consecutive_ranges

_WIDTH = 1600
_HEIGHT = 1200
_STRETCH = 10.0  # An image sees this length of façade, from a distance of about 12.
_MIN_MATCHES = 40
_MAX_MATCHES = 130
_NOISE_PX = 0.7
_OUTLIER_SHARE = 0.05
_PAIRS_PER_CHUNK = 10_000


@dataclass(frozen=True)
class Size:
    num_images: int
    num_pairs: int
    num_keypoints: int = 2000
    video: bool = False
    """One camera on a path, matched to its next frames. Otherwise each photograph has its own
    camera, and is matched to a random third of those that it overlaps."""


def simulate_large(size: Size, seed: int = 0) -> SimulatedScene:
    rng = np.random.default_rng(seed)
    count = size.num_images
    per_image = size.num_keypoints
    pairs, reach = _choose_pairs(rng, size)
    first_point = (np.arange(count) * (0.7 * per_image / reach)).astype(np.int64)
    along = np.arange(first_point[-1] + per_image) * _STRETCH / per_image
    points = np.column_stack(
        [along, rng.uniform(-3.5, 3.5, len(along)), rng.uniform(9, 15, len(along))]
    )

    middle = along[first_point] + _STRETCH / 2
    offsets = rng.uniform(-1, 1, (count, 3)) * ((0.05, 0.1, 0.1) if size.video else (5.0, 1.0, 2.0))
    centres = offsets + np.outer(middle, (1, 0, 0))
    yaw_rad = np.arctan2(offsets[:, 0], 12.0 - offsets[:, 2])
    cam_from_world = exp(rng.normal(0, 0.04, (count, 3))) @ exp(np.outer(yaw_rad, (0, 1, 0)))

    cameras = (
        [_camera(rng, 1)] * count if size.video else [_camera(rng, i + 1) for i in range(count)]
    )
    keypoints = np.empty((count, per_image, 2), np.float32)
    keypoint_of_point = np.empty((count, per_image), np.uint16)
    for i, camera in enumerate(cameras):
        stretch = points[first_point[i] : first_point[i] + per_image]
        seen = (stretch - centres[i]) @ cam_from_world[i].T
        keypoint_of_point[i] = rng.permutation(per_image)
        keypoints[i, keypoint_of_point[i]] = camera.img_from_cam(seen) + rng.normal(
            0, _NOISE_PX, (per_image, 2)
        )
    matched = _match(rng, pairs, first_point, keypoint_of_point, keypoints, cameras)
    return SimulatedScene(cameras, cam_from_world, centres, list(keypoints), matched)


def _camera(rng: np.random.Generator, camera_id: int) -> pycolmap.Camera:
    """Without distortion, which would slow COLMAP down far more than us."""
    focal_px = rng.uniform(900, 1200)
    camera = pycolmap.Camera.create_from_model_name(
        camera_id, "SIMPLE_PINHOLE", focal_px, _WIDTH, _HEIGHT
    )
    camera.has_prior_focal_length = True
    return camera


def _choose_pairs(rng: np.random.Generator, size: Size) -> tuple[np.ndarray, int]:
    """(pairs, 2) sorted image indices, and the largest difference between two that overlap."""
    count = size.num_images
    totals = np.cumsum(count - np.arange(1, count))  # Of all pairs up to each difference.
    reach = min(
        int(np.searchsorted(totals, size.num_pairs * (1 if size.video else 3))) + 1, count - 1
    )
    picks = (
        np.arange(size.num_pairs)
        if size.video
        else rng.choice(totals[reach - 1], size.num_pairs, replace=False)
    )
    gaps = np.searchsorted(totals, picks, side="right")
    first = picks - np.r_[0, totals][gaps]
    return np.column_stack([first, first + gaps + 1])[np.lexsort((gaps, first))], reach


def _match(
    rng: np.random.Generator,
    all_pairs: np.ndarray,
    first_point: np.ndarray,
    keypoint_of_point: np.ndarray,
    keypoints: np.ndarray,
    cameras: list[pycolmap.Camera],
) -> Iterator[SimulatedPair]:
    per_image = keypoints.shape[1]
    params = np.array([camera.params for camera in cameras])
    for pairs in np.array_split(all_pairs, 1 + len(all_pairs) // _PAIRS_PER_CHUNK):
        counts = rng.integers(_MIN_MATCHES, _MAX_MATCHES + 1, len(pairs))
        ranges = consecutive_ranges(counts)
        images = np.repeat(pairs, counts, axis=0)
        shift = np.diff(first_point[images])[:, 0]
        # Each match takes a point from its own slice of the overlap, so that none comes twice.
        width = (per_image - shift) // np.repeat(counts, counts)
        point = (np.arange(len(images)) - np.repeat(ranges[:, 0], counts)) * width + rng.integers(
            width
        )
        matches = keypoint_of_point[images, np.column_stack([point + shift, point])]
        rows = ranges[:, :1] + np.arange(_MIN_MATCHES) * counts[:, None] // _MIN_MATCHES
        essentials = _eight_point(keypoints[images[rows], matches[rows]], params[images[rows]])
        wrong = rng.random(len(matches)) < _OUTLIER_SHARE
        matches[wrong, 1] = rng.integers(per_image, size=wrong.sum())
        for (i, j), (start, stop), essential in zip(pairs, ranges, essentials, strict=True):
            yield SimulatedPair(i, j, matches[start:stop], essential)


def _eight_point(pixels: np.ndarray, params: np.ndarray) -> np.ndarray:
    """(pairs, 3, 3) from (pairs, matches, 2, 2) pixels and their SIMPLE_PINHOLE parameters."""
    xy = (pixels - params[..., 1:]) / params[..., :1]
    rays = np.concatenate([xy, np.ones_like(xy[..., :1])], axis=-1)
    rows = (rays[:, :, 1, :, None] * rays[:, :, 0, None, :]).reshape(*rays.shape[:2], 9)
    u, _, vt = np.linalg.svd(np.linalg.eigh(rows.mT @ rows)[1][:, :, 0].reshape(-1, 3, 3))
    return u[:, :, :2] @ vt[:, :2]
