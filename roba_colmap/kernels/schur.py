"""The normal equations of a large reconstruction's centres, with its points eliminated.

They stay in the form Jᵀ (I - Q Qᵀ) J. Nothing is stored for pairs of views, so long tracks cost no
more than short ones. Demmel et al., "Square Root Bundle Adjustment for Large-Scale Reconstruction",
CVPR 2021, also eliminate the points by such a projection.
"""

import math
from typing import NamedTuple

import numpy as np

from .algebra import (
    Mat,
    add_matrices,
    add_scaled,
    dot,
    lane,
    matrix,
    row,
    scale,
    set_matrix,
    set_row,
    times_transpose,
)
from .compiled import inline, kernel, variable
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

# For one observation, where its centre is in the band, and its Jᵀ Q.
COUPLING = np.dtype([("position", "i8"), ("block", "f8", (3, 3))])


class Jacobians(NamedTuple):
    """Each observation has two rows, one after the other."""

    by_centre: np.ndarray  # (rows, 3) float32: J.
    basis: np.ndarray  # (rows, 3) float64: Q. Rounding it would make the equations indefinite.
    residuals: np.ndarray  # (rows,) float32.


class CentreArrays(NamedTuple):
    tracks: TrackArrays
    jacobians: Jacobians
    column_of_view: np.ndarray  # (views,) int32: the first of its centre's three columns.
    weight: float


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
                    index = 2 * observation + coordinate
                    set_row(out.by_centre, index, by_centre(batch, slot, i, coordinate))
                    set_row(out.basis, index, lane(slot.by_point[coordinate], i))
                    out.residuals[index] = slot.residuals[coordinate, i]


@inline
def _column(arrays: CentreArrays, index: int) -> int:
    return arrays.column_of_view[arrays.tracks.view_index[index // 2]]


@inline
def _change(arrays: CentreArrays, index: int, x: np.ndarray) -> float:
    """One row of J x."""
    column = _column(arrays, index)
    return dot(row(arrays.jacobians.by_centre, index), (x[column], x[column + 1], x[column + 2]))


@inline
def _scatter(arrays: CentreArrays, index: int, value: float, out: np.ndarray) -> None:
    column = _column(arrays, index)
    for axis in range(3):
        out[column + axis] += arrays.weight * value * arrays.jacobians.by_centre[index, axis]


@kernel
def sum_centre_gradients(arrays: CentreArrays, out: np.ndarray) -> None:
    for index, residual in enumerate(arrays.jacobians.residuals):
        _scatter(arrays, index, residual, out)


@kernel
def multiply_tracks(
    start: int, stop: int, arrays: CentreArrays, x: np.ndarray, partial: np.ndarray
) -> None:
    """Split the tracks into `len(partial)` shares, and add each share's H x to its own row."""
    offsets = arrays.tracks.offsets
    basis = arrays.jacobians.basis
    count = len(offsets) - 1
    for share in range(start, stop):
        for track in range(count * share // len(partial), count * (share + 1) // len(partial)):
            absorbed = (0.0, 0.0, 0.0)
            for index in range(2 * offsets[track], 2 * offsets[track + 1]):
                absorbed = add_scaled(absorbed, _change(arrays, index, x), row(basis, index))
            for index in range(2 * offsets[track], 2 * offsets[track + 1]):
                left = _change(arrays, index, x) - dot(row(basis, index), absorbed)
                _scatter(arrays, index, left, partial[share])


@inline
def _mix(weights: np.ndarray, rows: np.ndarray, observation: int) -> Mat:
    """Aᵀ B, for an observation's two rows A of `weights` and B of `rows`."""
    x = scale(1.0, row(weights, 2 * observation))
    y = scale(1.0, row(weights, 2 * observation + 1))
    first = row(rows, 2 * observation)
    second = row(rows, 2 * observation + 1)
    return (
        add_scaled(scale(x[0], first), y[0], second),
        add_scaled(scale(x[1], first), y[1], second),
        add_scaled(scale(x[2], first), y[2], second),
    )


@inline
def _add_block(band: np.ndarray, left: int, below: int, weight: float, block: Mat) -> None:
    for i in range(3):
        for j in range(3):
            if below or j >= i:
                band[np.uint64(left + i), np.uint64(below + j - i)] += weight * block[i][j]


@kernel
def assemble_tracks(
    start: int,
    stop: int,
    couplings: np.ndarray,
    arrays: CentreArrays,
    position: np.ndarray,
    band: np.ndarray,
) -> None:
    """Add H to `band[column, row - column]`, or only its diagonal blocks if the band is 3 wide.

    The range is of the band's columns. `couplings` is room for the longest track.
    """
    offsets = arrays.tracks.offsets
    slopes = arrays.jacobians.by_centre
    is_diagonal = band.shape[1] == 3
    for track in range(len(offsets) - 1):
        is_wanted = False
        for index in range(offsets[track], offsets[track + 1]):
            is_wanted |= start <= position[_column(arrays, 2 * index)] < stop
        count = 0
        for index in range(offsets[track], offsets[track + 1] * is_wanted):
            left = position[_column(arrays, 2 * index)]
            if start <= left < stop:
                _add_block(band, left, 0, arrays.weight, _mix(slopes, slopes, index))
            block = _mix(slopes, arrays.jacobians.basis, index)
            # Views of one frame, or of one run on the coarse level, share their position.
            if count and couplings[count - 1].position == left:
                block = add_matrices(block, matrix(couplings[count - 1].block))
                count -= 1
            couplings[count].position = left
            set_matrix(couplings[count].block, block)
            count += 1
        for one in range(count):
            left = couplings[one].position
            if not start <= left < stop:
                continue
            own = matrix(couplings[one].block)
            for other in range(one, one + 1) if is_diagonal else range(count):
                below = couplings[other].position - left
                if below >= 0:
                    product = times_transpose(own, matrix(couplings[other].block))
                    _add_block(band, left, below, -arrays.weight, product)
