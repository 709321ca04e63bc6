"""The reprojection errors of a whole model, by its views' centres."""

import math

import numpy as np

from .algebra import lane, set_row
from .compiled import kernel, variable
from .schur import Jacobians
from .triangulation import (
    LANES,
    NUM_POINT_STEPS,
    TrackArrays,
    Views,
    by_centre,
    eliminate_points,
    load_batch,
    refine_points,
    resample_points,
    start_points,
)


@kernel
def linearize_centres(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, np.ndarray],
    tracks: TrackArrays,
    views: Views,
    errors_px: np.ndarray,
    out: Jacobians,
) -> None:
    batch = scratch[0][0]
    slots = scratch[1]
    for first in range(start, stop, LANES):
        num_slots = load_batch(batch, slots, tracks, views, first, stop)
        start_points(batch, slots, num_slots, True)
        resample_points(batch, slots, num_slots)
        refine_points(batch, slots, num_slots, variable(NUM_POINT_STEPS))
        eliminate_points(batch, slots, num_slots)
        for i in range(LANES):
            for k in range(batch.length[i]):
                slot = slots[k]
                observation = tracks.offsets[batch.track[i]] + k
                errors_px[observation] = math.sqrt(slot.squared_px[i])
                for coordinate in range(2):
                    set_row(
                        out.by_view[observation], coordinate, by_centre(batch, slot, i, coordinate)
                    )
                    set_row(
                        out.by_point[observation], coordinate, lane(slot.by_point[coordinate], i)
                    )
                    out.by_point[observation, coordinate, 3] = slot.residuals[coordinate, i]
