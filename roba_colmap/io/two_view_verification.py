"""COLMAP's geometric verification of one pair's matches."""

from dataclasses import dataclass

import numpy as np
import pycolmap

from .database import DatabaseSource, read_raw_matches
from .matches import Matches
from .model import Model

# With half of the matches wrong, this many samples of seven hold a clean one 98 % of the time.
_MAX_NUM_TRIALS = 500


@dataclass(frozen=True)
class Reverifier:
    """What it takes to verify a database's pairs again."""

    database: DatabaseSource
    model: Model  # The database's.

    def raw_matches(self, matches: Matches, pairs: np.ndarray) -> list[np.ndarray]:
        return read_raw_matches(self.database, matches, pairs)

    def inliers(
        self, matches: Matches, pair: int, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        cameras = [self.model.camera_of(matches.image_ids[i]) for i in matches.pairs[pair]]
        return _verify(cameras, first, second)


def _verify(cameras: list[pycolmap.Camera], first: np.ndarray, second: np.ndarray) -> np.ndarray:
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
