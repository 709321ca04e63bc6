"""Which pairs and images the points confirm.

Drift can keep the two ends of a loop apart. Their pairs then fit the rotations, but the robust loss
takes their matches for outliers, and the loop stays open. A pair in a wrong minimum looks the same.
"""

import numpy as np

from ..kernels.points import MAX_ERROR_PX, PointFits
from ..linalg.robust import max_consistent_px
from ..scene.view_graph import ViewGraph
from .bundle import Bundle
from .rays import MAX_RAY_GAP_RAD
from .tracks import MIN_CONFIRMING_POINTS

# The points confirm a pair if this share of its tracks fits.
_MIN_FITTING_SHARE = 0.3


def confirmed_pairs(links: ViewGraph, model: Bundle, fits: PointFits) -> np.ndarray:
    """(pairs,) bool: a fair share of its tracks fit, and so do those with a third view."""
    tracks = model.tracks
    view_px = _tolerated_px(model.graph.arrays.lenses[:, 0])
    has_third_view = tracks.lengths > 2
    third_view_fits = tracks.count(fits.errors_px <= view_px[tracks.view]) > 2

    track, errors_px = _of_matches(links, model, fits)
    max_px = np.repeat(_tolerated_px(links.pair_focal_px), links.num_matches)
    tracked = track >= 0
    fitting = tracked & (errors_px <= max_px)
    counts = tracked, fitting, tracked & has_third_view[track], fitting & third_view_fits[track]
    num_tracked, num_fit, num_long, num_long_fit = map(links.sum_by_pair, counts)
    share = _MIN_FITTING_SHARE
    return (num_fit >= share * num_tracked) & (num_long_fit >= share * num_long - 1)


def _tolerated_px(focal_px: np.ndarray) -> np.ndarray:
    """The reprojection error that bundle adjustment can be left to remove."""
    return np.maximum(MAX_RAY_GAP_RAD / 2 * focal_px, MAX_ERROR_PX, dtype=np.float32)


def _of_matches(links: ViewGraph, model: Bundle, fits: PointFits) -> tuple[np.ndarray, np.ndarray]:
    """(matches,) the track that holds both keypoints, or -1; and the larger of their errors."""
    tracks = model.tracks
    keypoints = links.matched_keypoints()

    def at_both_ends(observation_values: np.ndarray) -> np.ndarray:
        by_keypoint = np.full(len(model.graph.bearings), -1, observation_values.dtype)
        by_keypoint[tracks.keypoint] = observation_values
        return by_keypoint[keypoints.T]

    errors_px = np.maximum(*at_both_ends(fits.errors_px))
    first, second = at_both_ends(tracks.of_observations(np.arange(len(tracks), dtype=np.int32)))
    return np.where(first == second, first, -1), errors_px


def misfit_images(model: Bundle, fits: PointFits) -> np.ndarray:
    """(images,) bool: its errors are far above a typical image's, or few three-view points fit."""
    stands_out = (model.median_px > max_consistent_px(model.noise_px)) & (
        model.num_observations > 0
    )
    tracks = model.tracks
    fitting = fits.errors_px <= MAX_ERROR_PX
    fitting &= tracks.of_observations(tracks.count(fitting) > 2)
    count = len(model.centres)
    num_long = np.bincount(tracks.view[tracks.of_observations(tracks.lengths > 2)], minlength=count)
    tested = num_long >= MIN_CONFIRMING_POINTS
    if not tested.any():
        return stands_out
    share = np.bincount(tracks.view[fitting], minlength=count) / np.maximum(num_long, 1)
    return stands_out | (tested & (share < _MIN_FITTING_SHARE * np.median(share[tested])))


def pairs_beside(misfits: np.ndarray, links: ViewGraph) -> np.ndarray:
    """(pairs,) bool: those that still tie the model without the images in a mask.

    A model can fold at such images, as when a long lens shows a stretch with its depths reversed.
    A pair that only skips them, with under half their matches, may fit the fold too.
    """
    broken = misfits[links.pairs].any(axis=1)
    most_lost = links.max_by_image(broken * links.num_matches)
    return ~broken & (2 * links.num_matches >= most_lost[links.pairs].max(axis=1))
