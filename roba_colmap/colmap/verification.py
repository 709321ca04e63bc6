"""COLMAP's geometric verification of one pair's matches."""

import numpy as np
import pycolmap

# With half of the matches wrong, this many samples of seven hold a clean one 98 % of the time.
_MAX_NUM_TRIALS = 500


def verify(cameras: list[pycolmap.Camera], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(matches,) bool: the inliers among two images' (matches, 2) pixels. There may be none."""
    options = pycolmap.TwoViewGeometryOptions()
    options.ransac.min_num_trials = 10
    options.ransac.max_num_trials = _MAX_NUM_TRIALS
    options.ransac.random_seed = 0
    inliers = np.zeros(len(first), bool)
    if len(first) < options.min_num_inliers or not np.isfinite([first, second]).all():
        return inliers
    pixels = first.astype(float), second.astype(float)
    # A fundamental matrix also absorbs a wrong focal length, but only fits a pinhole.
    if any(camera.is_spherical() or camera.is_perspective_fisheye() for camera in cameras):
        found = pycolmap.estimate_essential_matrix(*pixels, *cameras, options.ransac)
    else:
        found = pycolmap.estimate_fundamental_matrix(*pixels, options.ransac)
    if found and found["num_inliers"] >= options.min_num_inliers:
        inliers[:] = found["inlier_mask"]
    return inliers
