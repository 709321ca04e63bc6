"""Refuse cameras that are of another image size than the pixels that go with them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pycolmap

from ..scene.reconstruction import Reconstruction
from ..support.messages import warn

_NUM_SAMPLES = 100  # Each image gives at most this many keypoints or observations.
# We look for rescaled cameras if over this share of the points has a larger reprojection error.
_SUSPICIOUS_PX = 5.0
_SUSPICIOUS_SHARE = 0.01
_MIN_NUM_POINTS = 10
_MIN_FACTOR = 1.05
_MAX_UNEXPLAINED = 0.3  # A true factor leaves at most this share of the reprojection error.
# Keypoints that reach further, in image sizes, are an error. Those that end sooner get a warning.
_MAX_EXTENT = 1.25
_MIN_EXTENT = 0.55


def rescaled_by(camera: str, factors: np.ndarray) -> ValueError:
    """The error for a camera that is (2,) `factors` times too large for its observations."""
    x, y = (f"{factor:.2g}" if abs(np.log(factor)) > 0.4 else f"{factor:.3g}" for factor in factors)
    return ValueError(
        f"{camera} was rescaled by a factor of {x if x == y else f'{x} x {y}'}, "
        "but its images' 2D points were not; rescale both, or neither"
    )


def check_scale_of_observations(model: Reconstruction) -> None:
    """Raise `ValueError` if a camera projects the points to a multiple of where they were seen."""
    num_suspicious = np.count_nonzero(model.point_errors_px > _SUSPICIOUS_PX)
    if num_suspicious <= _SUSPICIOUS_SHARE * len(model.points):
        return
    factors = defaultdict(list)
    for rows, camera, in_camera, pixels in model.views(model.points.xyz):
        sample = slice(None, None, 1 + len(rows) // _NUM_SAMPLES)
        if len(rows) >= _MIN_NUM_POINTS:
            factors[str(camera)].append(_factors(camera.project(in_camera[sample]), pixels[sample]))
    for name, each in factors.items():
        found = [pair for pair in each if pair is not None]
        if 2 * len(found) > len(each):
            raise rescaled_by(name, np.median(found, axis=0))


def _factors(projected: np.ndarray, seen: np.ndarray) -> np.ndarray | None:
    """The scale factors come from the pixels' spread, which a wrong rotation hardly changes."""
    usable = np.abs(np.hstack([projected, seen])).max(axis=1) < 1e9
    if np.count_nonzero(usable) < _MIN_NUM_POINTS:
        return None
    pixels = np.stack([projected[usable], seen[usable]])
    spreads = np.abs(pixels - np.median(pixels, axis=1, keepdims=True)).mean(axis=1)
    if not spreads.min() > 1e-6:
        return None
    factors = spreads[0] / spreads[1]
    before, after = (np.median(np.hypot(*(pixels[0] - f * pixels[1]).T)) for f in (1.0, factors))
    scaled = np.abs(np.log(factors)).max() > np.log(_MIN_FACTOR)
    return factors if scaled and after < _MAX_UNEXPLAINED * before else None


def check_extent_of_keypoints(
    cameras: Sequence[pycolmap.Camera], keypoints: Sequence[np.ndarray]
) -> None:
    """Raise `ValueError` if the keypoints start at an image's corner and reach far beyond it.

    Only a principal point near the middle shows that a camera's size is more than a placeholder.
    """
    samples = defaultdict(list)
    examples = {}
    for camera, pixels in zip(cameras, keypoints, strict=True):
        examples[camera.width, camera.height] = camera
        samples[camera.width, camera.height].append(pixels[:: 1 + len(pixels) // _NUM_SAMPLES])
    for size, camera in examples.items():
        pixels = np.vstack(samples[size])
        pixels = pixels[np.isfinite(pixels).all(axis=1)]
        centre = camera.params[camera.principal_point_idxs()]
        if len(pixels) < _NUM_SAMPLES or (len(centre) and np.abs(centre / size - 0.5).max() > 0.1):
            continue
        low, high = np.quantile(pixels, [0.02, 0.98], axis=0) / size
        problem = (
            f"camera {camera.camera_id} is {size[0]} x {size[1]} pixels, but its images' keypoints "
            f"span about {high[0] * size[0]:.0f} x {high[1] * size[1]:.0f}"
        )
        if low.min() >= 0.0 and high.max() > _MAX_EXTENT:
            raise ValueError(f"{problem}; were the images resized or turned?")
        if low.min() >= 0.0 and high.max() < _MIN_EXTENT:
            warn(f"{problem}; were they found in smaller copies of the images?")
