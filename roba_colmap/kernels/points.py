"""The points of a reconstruction, and the median errors of its views."""

import math
from typing import NamedTuple

import numpy as np

from .algebra import Vec, add_scaled, dot, lane, row, set_row, unit
from .compiled import inline, kernel, variable
from .losses import geman_mcclure_cost, improved_soft_median
from .matches import MIN_SCALE_PX
from .triangulation import (
    LANES,
    NUM_POINT_STEPS,
    Batch,
    TrackArrays,
    Views,
    load_batch,
    refine_points,
    resample_points,
    start_points,
    try_point,
)

# A written point keeps the observations and needs the parallax that COLMAP's global mapper does.
MAX_ERROR_PX = 4.0
MIN_PARALLAX_RAD = np.radians(1.0)


class PointFits(NamedTuple):
    xyz: np.ndarray  # (tracks, 3) in the world. The kernel takes it as a guess, unless it is NaN.
    parallax_rad: np.ndarray  # (tracks,) the widest angle between the rays that fit.
    errors_px: np.ndarray  # (observations,) float32.


@inline
def _widest(batch: Batch, slots: np.ndarray, i: int, other: Vec) -> Vec:
    """Among the views that fit, find the direction to the point that differs most from `other`."""
    widest = other
    least = 2.0
    for k in range(batch.length[i]):
        direction = unit(lane(slots[k].towards, i))
        if slots[k].squared_px[i] <= MAX_ERROR_PX**2 and dot(direction, other) < least:
            widest = direction
            least = dot(direction, other)
    return widest


@kernel
def triangulate_tracks(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, np.ndarray],
    tracks: TrackArrays,
    views: Views,
    fits: PointFits,
) -> None:
    """Every point ends at a finite distance, in the direction in which its rays point."""
    batch = scratch[0][0]
    slots = scratch[1]
    for first in range(start, stop, LANES):
        num_slots = load_batch(batch, slots, tracks, views, first, stop)
        num_tracks = min(LANES, stop - first)
        start_points(batch, slots, num_slots, True)
        resample_points(batch, slots, num_slots)
        for i in range(num_tracks):
            guess = row(fits.xyz, batch.track[i])
            if not math.isnan(guess[0]):
                origin = row(views.centres, tracks.view_index[tracks.offsets[batch.track[i]]])
                try_point(batch, slots, i, add_scaled(guess, -1.0, origin), 1.0)
        refine_points(batch, slots, num_slots, variable(2 * NUM_POINT_STEPS))
        for i in range(num_tracks):
            track = batch.track[i]
            direction = lane(batch.direction, i)
            origin = row(views.centres, tracks.view_index[tracks.offsets[track]])
            set_row(fits.xyz, track, add_scaled(origin, 1.0 / batch.inverse_distance[i], direction))
            for k in range(batch.length[i]):
                fits.errors_px[tracks.offsets[track] + k] = math.sqrt(slots[k].squared_px[i])
            end = _widest(batch, slots, i, direction)
            chord = add_scaled(_widest(batch, slots, i, end), -1.0, end)
            fits.parallax_rad[track] = math.sqrt(dot(chord, chord))


@kernel
def update_medians(
    view: np.ndarray,
    errors_px: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    median_px: np.ndarray,
) -> None:
    """Move each view's `median_px` to the soft median of its errors. `totals` is room for sums."""
    for _ in range(3):
        for index in range(len(totals)):
            totals[index] = 0.5  # One more observation at the old median steadies a sparse view.
        for i in range(len(view)):
            totals[view[i]] += geman_mcclure_cost((errors_px[i] / median_px[view[i]]) ** 2)
        for index in range(len(totals)):
            improved = improved_soft_median(median_px[index], totals[index] / (counts[index] + 1))
            median_px[index] = min(max(improved, MIN_SCALE_PX), 1e4)
