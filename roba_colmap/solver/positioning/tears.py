"""Tears: pairs that fit the rotations, but whose matches do not become points.

Drift keeps the two ends of a loop apart, and the robust loss then takes the matches between them
for outliers. Bundle adjustment never sees those, and opens the loop further. A pair in a wrong
minimum looks the same, but cannot be closed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import tuning
from ..graph.view_graph import ViewGraph
from ..kernels.points import PointFits
from ..linalg.graphs import adjacency
from ..linalg.robust import max_consistent_px
from ..structure.reconstruction import Reconstruction
from .adjustment import Structure, adjust_centres


class Closed(NamedTuple):
    structure: Structure
    fits: PointFits
    confirmed: np.ndarray  # (pairs,) bool: a fair share of its tracks fits.
    # (observations,) float32. Those across a tear may be further off, until bundle adjustment.
    max_errors_px: np.ndarray


def close_tears(
    structure: Structure, fits: PointFits, links: ViewGraph, priors: np.ndarray | None
) -> Closed:
    """Pull the tears together, if that confirms more pairs. `links` believes only inliers."""
    model = structure.reconstruction
    tracks = model.tracks
    max_errors_px = np.full(len(tracks.view), tuning.MAX_ERROR_PX, np.float32)
    unchanged = Closed(structure, fits, _confirmed_pairs(links, model, fits), max_errors_px)
    torn = torn_pairs(links, unchanged.confirmed)
    if not torn.any():
        return unchanged
    track, errors_px = _of_matches(links.select(torn), model, fits)
    across = tracks.of_observations(np.isin(np.arange(len(tracks)), track))
    gap_px = float(np.median(errors_px[track >= 0]))

    # With the outliers elsewhere gone, the loss can be as wide as the gap.
    fitting = tracks.keep(across | (fits.errors_px <= tuning.MAX_ERROR_PX))[0]
    wide = replace(model, tracks=fitting, min_scale_px=min(gap_px, model.graph.lenses.params.max()))
    closed = adjust_centres(wide, structure.placement, priors)
    model = replace(closed.reconstruction, tracks=tracks, min_scale_px=0.0)
    new_fits = model.triangulate()
    confirmed = _confirmed_pairs(links, model, new_fits)
    if confirmed.sum() <= unchanged.confirmed.sum():
        return unchanged
    max_errors_px[across] = _tolerated_px(model.graph.arrays.lenses[tracks.view[across], 0])
    return Closed(replace(closed, reconstruction=model), new_fits, confirmed, max_errors_px)


def _confirmed_pairs(links: ViewGraph, model: Reconstruction, fits: PointFits) -> np.ndarray:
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
    share = tuning.MIN_FITTING_SHARE
    return (num_fit >= share * num_tracked) & (num_long_fit >= share * num_long - 1)


def _tolerated_px(focal_px: np.ndarray) -> np.ndarray:
    """The reprojection error that bundle adjustment can be left to remove."""
    return np.maximum(tuning.MAX_RAY_GAP_RAD / 2 * focal_px, tuning.MAX_ERROR_PX, dtype=np.float32)


def torn_pairs(links: ViewGraph, confirmed: np.ndarray) -> np.ndarray:
    """A pair is merely false if two confirmed ones lead from one of its images to the other."""
    if confirmed.all():
        return ~confirmed
    step = adjacency(links.num_images, links.pairs[confirmed])
    step = step + step.T
    return ~confirmed & ((step @ step)[links.pairs[:, 0], links.pairs[:, 1]] == 0)


def _of_matches(
    links: ViewGraph, model: Reconstruction, fits: PointFits
) -> tuple[np.ndarray, np.ndarray]:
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


def misfit_images(model: Reconstruction, fits: PointFits) -> np.ndarray:
    """(images,) bool: its errors are far above a typical image's, or few three-view points fit."""
    stands_out = (model.median_px > max_consistent_px(model.noise_px)) & (
        model.num_observations > 0
    )
    tracks = model.tracks
    fitting = fits.errors_px <= tuning.MAX_ERROR_PX
    fitting &= tracks.of_observations(tracks.count(fitting) > 2)
    count = len(model.centres)
    num_long = np.bincount(tracks.view[tracks.of_observations(tracks.lengths > 2)], minlength=count)
    tested = num_long >= tuning.MIN_CONFIRMING_POINTS
    if not tested.any():
        return stands_out
    share = np.bincount(tracks.view[fitting], minlength=count) / np.maximum(num_long, 1)
    return stands_out | (tested & (share < tuning.MIN_FITTING_SHARE * np.median(share[tested])))


def pairs_beside(misfits: np.ndarray, links: ViewGraph) -> np.ndarray:
    """(pairs,) bool: those that still tie the model without the images in a mask.

    A model can fold at such images, as when a long lens shows a stretch with its depths reversed.
    A pair that only skips them, with under half their matches, may fit the fold too.
    """
    broken = misfits[links.pairs].any(axis=1)
    most_lost = links.max_by_image(broken * links.num_matches)
    return ~broken & (2 * links.num_matches >= most_lost[links.pairs].max(axis=1))
