"""Each submap's normal equations as a dense matrix, with its points and centres eliminated.

A submap's unknowns come in units of six: a centre and a rotation for each member, and then perhaps
a lens and a principal point for each camera. Its tracks are summed in shares, so that even a single
submap keeps several threads busy.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .algebra import apply, cross, dot, lane, matrix, scale
from .compiled import inline, kernel, variable
from .intrinsics import PADDED, Row, add_combination
from .matches import lens_derivative, lens_of, principal_point_derivative
from .triangulation import (
    LANES,
    NUM_POINT_STEPS,
    Batch,
    Slot,
    TrackArrays,
    Views,
    by_centre,
    eliminate_points,
    load_batch,
    refine_points,
    start_points,
    weigh_tracks,
)

# Larger submaps come nearer to bundle adjustment, and take longer.
SUBMAP_SIZE = 24
# The linearisation holds while a centre moves by at most this share of its points' distance.
_MAX_CENTRE_STEP = 1.0

UNIT = 6
_MAX_UNITS = 2 * SUBMAP_SIZE
TRACK = np.dtype(
    [
        ("units", "u8", (_MAX_UNITS,)),  # Those that the track depends on.
        ("coupling", "f8", (_MAX_UNITS, 3, PADDED)),  # Qᵀ J for each of them.
        ("place", "u8", (_MAX_UNITS,)),  # Where a unit stands in that list, if it does.
    ],
    align=True,
)
Track = Any  # One record of that type.
Jacobian = tuple[Row, Row]  # Of one observation, by one unit.


class SubmapSums(NamedTuple):
    """The normal equations of the shares of some submaps' tracks, with the points eliminated."""

    first_submap: int
    num_shares: int  # Of each submap.
    # (shares, units, units, 6, PADDED). Off the diagonal, a block is the one stored there plus the
    # transpose of the one opposite. On it, the seventh column is the gradient.
    blocks: np.ndarray
    costs: np.ndarray  # (shares, members)


class SubmapEquations(NamedTuple):
    """For d unknowns: δ0 - δk for each further member, then the lenses. With d = 0, for none."""

    hessians: np.ndarray  # (submaps, d, d)
    gradients: np.ndarray  # (submaps, d)
    centre_gains: np.ndarray  # (submaps, 3 size, d + 1): the centres' step is gains @ (step, 1).


@inline
def _by_member(batch: Batch, slot: Slot, i: int, coordinate: int) -> Row:
    """An error's derivatives by its view's centre and rotation."""
    by_rotation = cross(lane(slot.slopes[coordinate], i), lane(slot.towards, i))
    return by_centre(batch, slot, i, coordinate) + by_rotation


@inline
def _by_camera(slot: Slot, i: int, coordinate: int, views: Views, image: int) -> Row:
    """An error's derivatives by its view's lens and principal point."""
    cam_from_world = matrix(views.cam_from_world[image])
    lens = lens_of(views.lenses, image)
    towards = lane(slot.towards, i)
    distance = math.sqrt(dot(towards, towards)) + 1e-30
    bearing = apply(cam_from_world, scale(1.0 / distance, towards))
    by_bearing = apply(cam_from_world, scale(-distance, lane(slot.slopes[coordinate], i)))
    by_lens = lens_derivative(by_bearing[2], bearing[2], lens)
    return by_lens + principal_point_derivative(by_bearing, bearing, lens)


@inline
def _clear(rows: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(PADDED):
            rows[i, j] = 0.0


@inline
def _add_product(block: np.ndarray, left: Jacobian, right: Jacobian) -> None:
    for i in range(len(left[0])):
        add_combination(block[i], 0, (left[0][i], left[1][i]), right)


@inline
def _add_unit(
    track: Track, place: int, slot: Slot, i: int, jacobian: Jacobian, blocks: np.ndarray
) -> None:
    """Add an observation's Jᵀ J and Jᵀ r to the listed unit's block, and Qᵀ J to its coupling."""
    unit = track.units[place]
    x, y = jacobian
    with_residuals = x + (slot.residuals[0, i],), y + (slot.residuals[1, i],)  # noqa: RUF005
    _add_product(blocks[unit, unit], jacobian, with_residuals)
    basis = lane(slot.by_point[0], i), lane(slot.by_point[1], i)
    _add_product(track.coupling[place], basis, jacobian)


@inline
def _list_unit(track: Track, place: int, unit: int) -> None:
    track.units[place] = unit
    track.place[unit] = place
    _clear(track.coupling[place])


@inline
def _negated(rows: np.ndarray, i: int) -> Row:
    return -rows[i, 0], -rows[i, 1], -rows[i, 2], -rows[i, 3], -rows[i, 4], -rows[i, 5]


@inline
def _subtract_coupling(track: Track, num_listed: int, blocks: np.ndarray) -> None:
    """Subtract (Qᵀ J)ᵀ Qᵀ J."""
    for one in range(np.uint64(num_listed)):
        own = track.coupling[one]
        negated = _negated(own, 0), _negated(own, 1), _negated(own, 2)
        column = track.units[one]
        for other in range(one, np.uint64(num_listed)):
            block = blocks[track.units[other], column]
            for i in range(UNIT):
                add_combination(block[i], 0, lane(track.coupling[other], i), negated)


@kernel
def sum_submap_tracks(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    tracks: TrackArrays,
    views: Views,
    track_offsets: np.ndarray,
    lens_slot: np.ndarray,
    errors_px: np.ndarray,
    sums: SubmapSums,
) -> None:
    """Triangulate each share's points, and add up its normal equations. See `Submaps`."""
    batch = scratch[0][0]
    slots = scratch[1]
    track = scratch[2][0]
    size = lens_slot.shape[1]
    num_units = sums.blocks.shape[1]
    for share in range(start, stop):
        submap = sums.first_submap + share // sums.num_shares
        blocks = sums.blocks[share]
        for one in range(num_units):
            for other in range(num_units):
                _clear(blocks[one, other])
        costs = sums.costs[share]
        for member in range(size):
            costs[member] = 0.0
        own_start = track_offsets[submap] + share % sums.num_shares * LANES
        for first in range(own_start, track_offsets[submap + 1], sums.num_shares * LANES):
            num_slots = load_batch(batch, slots, tracks, views, first, track_offsets[submap + 1])
            start_points(batch, slots, num_slots, False)
            refine_points(batch, slots, num_slots, variable(NUM_POINT_STEPS))
            weigh_tracks(batch, views.noise_px)
            eliminate_points(batch, slots, num_slots)
            for i in range(LANES):
                num_listed = batch.length[i]  # The members come first, and then their cameras.
                for k in range(batch.length[i]):
                    slot = slots[k]
                    observation = tracks.offsets[batch.track[i]] + k
                    view = tracks.view_index[observation]
                    member = view - submap * size
                    errors_px[observation] = math.sqrt(slot.squared_px[i])
                    costs[member] += slot.residuals[0, i] ** 2 + slot.residuals[1, i] ** 2
                    by_member = _by_member(batch, slot, i, 0), _by_member(batch, slot, i, 1)
                    _list_unit(track, k, member)
                    _add_unit(track, k, slot, i, by_member, blocks)
                    if num_units == size:
                        continue
                    camera = size + lens_slot[submap, member]
                    place = variable(track.place[camera])
                    if not (batch.length[i] <= place < num_listed and track.units[place] == camera):
                        place = num_listed
                        num_listed += 1
                        _list_unit(track, place, camera)
                    image = views.image[view]
                    by_x = _by_camera(slot, i, 0, views, image)
                    by_y = _by_camera(slot, i, 1, views, image)
                    _add_unit(track, place, slot, i, (by_x, by_y), blocks)
                    _add_product(blocks[member, camera], by_member, (by_x, by_y))
                _subtract_coupling(track, num_listed, blocks)


@inline
def _add_share(gram: np.ndarray, blocks: np.ndarray, entries: np.ndarray) -> None:
    """To the upper triangle, and to the gradient in the last column."""
    last = len(entries)
    for top in range(last):
        one, i = entries[top, 0], entries[top, 1]
        gram[top, last] += blocks[one, one, i, UNIT]
        for left in range(np.uint64(top), np.uint64(last)):
            other, j = entries[left, 0], entries[left, 1]
            opposite = blocks[other, one, j, i] if other != one else 0.0
            gram[top, left] += blocks[one, other, i, j] + opposite


@inline
def _subtract_row(gram: np.ndarray, target: int, factor: float, source: int, start: int) -> None:
    for j in range(np.uint64(start), np.uint64(gram.shape[1] if factor else 0)):
        gram[np.uint64(target), j] -= factor * gram[np.uint64(source), j]


@kernel
def eliminate_centres(
    start: int,
    stop: int,
    gram: np.ndarray,
    sums: SubmapSums,
    entries: np.ndarray,
    out: SubmapEquations,
) -> None:
    """Gaussian elimination on the upper triangle.

    `entries` is (n, 2) uint32: the unit and the place within it of the centres' coordinates, and
    then of the unknowns. `gram` is room for (n, n + 1) values.
    """
    last = len(gram)
    count = 3 * sums.costs.shape[1]
    for index in range(start, stop):
        for i in range(last):
            for j in range(last + 1):
                gram[i, j] = 0.0
        for share in range(index * sums.num_shares, (index + 1) * sums.num_shares):
            _add_share(gram, sums.blocks[share], entries)
            # Damping fixes the origin and the scale. It also shortens a misfit member's steps.
            for i in range(count):
                gram[i, i] += sums.costs[share, i // 3] / _MAX_CENTRE_STEP**2
        for i in range(count):
            gram[i, i] = abs(gram[i, i]) * (1 + 1e-7) + 1e-3

        for pivot in range(count):
            gain = 1.0 / max(gram[pivot, pivot], 1e-3)
            for i in range(pivot + 1, last):
                _subtract_row(gram, i, gain * gram[pivot, i], pivot, i)
            for j in range(pivot, last + 1):
                gram[pivot, j] *= gain
        for pivot in range(count - 1, 0, -1):
            for i in range(pivot):
                _subtract_row(gram, i, gram[i, pivot], pivot, count)

        submap = sums.first_submap + index
        for i in range(count):
            for j in range(last + 1 - count):
                out.centre_gains[submap, i, j] = -gram[i, count + j]
        for i in range(last - count):
            out.gradients[submap, i] = gram[count + i, last]
            for j in range(i, last - count):
                out.hessians[submap, i, j] = out.hessians[submap, j, i] = gram[count + i, count + j]
