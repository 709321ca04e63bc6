"""Whether a database's matches show the same scene as a model's tracks.

The model's poses may be wrong, so they take no part. For a sample of pairs, one epipolar geometry
must fit both the tracks and the matches.
"""

import numpy as np

from .camera import unproject
from .matches import Matches
from .model import Model

# We try at most this many pairs, and stop once the second number had enough rays for a test.
_MAX_NUM_TRIED = 300
_MAX_NUM_TESTED = 15
# The test ends early once the agreeing pairs outnumber the others by this many.
_CONVINCING_LEAD = 3
# A pair needs this many tracks and this many matches, and is sampled down to the second number.
_MIN_NUM_RAYS = 15
_MAX_NUM_RAYS = 200
_NUM_ITERATIONS = 12
# A pair disagrees if its median residual exceeds both COLMAP's default limit for a match, in an
# image of this size or less, and this multiple of what the tracks reach alone.
_VERIFIED_PX = 4.0
_USUAL_SIZE_PX = 3200
_MAX_RATIO = 4.0


def count_disagreeing_pairs(model: Model, matches: Matches) -> tuple[int, int]:
    """Return the numbers of disagreeing and of tested pairs.

    The matches are over the model's images, in its pixels.
    """
    point_ids = model.point_ids()
    verdicts = []
    # A large database's weak pairs are its most common, and share the fewest tracks.
    by_strength = np.argsort(-np.diff(matches.ranges)[:, 0])[: 20 * len(point_ids)]
    for pair in np.random.default_rng(0).permutation(by_strength)[:_MAX_NUM_TRIED]:
        images = matches.pairs[pair]
        shared, *rows = np.intersect1d(*(point_ids[i] for i in images), return_indices=True)
        ids = [matches.image_ids[i] for i in images]
        indices = matches.indices[slice(*matches.ranges[pair])].T
        of_tracks = [
            model.images[i].points2D[r[shared != -1]] for i, r in zip(ids, rows, strict=True)
        ]
        of_matches = [matches.keypoints[i][r] for i, r in zip(images, indices, strict=True)]
        tracked = _rays(model, ids, of_tracks)
        matched = _rays(model, ids, of_matches)
        if min(tracked.shape[1], matched.shape[1]) >= _MIN_NUM_RAYS:
            camera = model.camera_of(ids[0])
            px_per_rad = camera.mean_focal_length() or camera.width / (2 * np.pi)
            limit_px = _VERIFIED_PX * max(1.0, max(camera.width, camera.height) / _USUAL_SIZE_PX)
            alone_rad, together_rad = _residuals_rad(tracked, matched)
            verdicts.append(together_rad > max(limit_px / px_per_rad, _MAX_RATIO * alone_rad))
            lead = len(verdicts) - 2 * sum(verdicts)
            if lead == _CONVINCING_LEAD or len(verdicts) == _MAX_NUM_TESTED:
                break
    return sum(verdicts), len(verdicts)


def _rays(model: Model, image_ids: list[int], pixels: list[np.ndarray]) -> np.ndarray:
    """(2, n, 3) of a sample of these correspondences."""
    step = 1 + len(pixels[0]) // _MAX_NUM_RAYS
    views = zip(image_ids, pixels, strict=True)
    rays = np.stack([unproject(model.camera_of(i), xy[::step]) for i, xy in views])
    return rays[:, np.isfinite(rays).all(axis=(0, 2))]


def _residuals_rad(tracked: np.ndarray, matched: np.ndarray) -> tuple[float, float]:
    """The median of the tracks alone, and the worse median of the two under one geometry.

    Tracks on a plane leave the geometry open, so the matches must have their say in it.
    """
    rays = np.concatenate([tracked, matched], axis=1)
    # Whitening conditions the linear fit, as Hartley's normalisation does for pixels.
    whitening = np.linalg.inv(np.linalg.cholesky(rays.mT @ rays + 1e-9 * np.eye(3)))
    rows = np.einsum("ni,nj->nij", *(rays @ whitening.mT)).reshape(-1, 9)
    is_track = np.arange(len(rows)) < tracked.shape[1]
    weights = np.ones(len(rows))
    medians = []
    for groups in ([is_track], [is_track, ~is_track]):
        used = np.any(groups, axis=0)
        for _ in range(_NUM_ITERATIONS):
            solution = np.linalg.eigh(rows.T @ (rows * (weights * used)[:, None]))[1][:, 0]
            matrix = whitening[0].T @ solution.reshape(3, 3) @ whitening[1]
            slopes = np.linalg.norm(np.hstack([rays[0] @ matrix, rays[1] @ matrix.T]), axis=1)
            residuals = np.abs(rows @ solution) / (slopes + 1e-12)
            median = max(np.median(residuals[group]) for group in groups)
            weights = 1.0 / (1.0 + (residuals / (median + 1e-12)) ** 2) ** 2
        medians.append(float(median))
    return medians[0], medians[1]
