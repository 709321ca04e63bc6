"""Each group's normal equations as a dense matrix, with its points and centres eliminated.

A group's unknowns come in triples: a centre for each member, perhaps a rotation for each but the
first, and perhaps its lenses and their principal points.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .algebra import (
    Vec,
    add_scaled,
    apply,
    cross,
    dot,
    lane,
    matrix,
    row,
    scale,
    set_lane,
    set_row,
)
from .compiled import inline, kernel, routine, variable
from .matches import lens_derivative, lens_of, principal_point_derivative
from .triangulation import (
    LANES,
    Batch,
    TrackArrays,
    Views,
    by_centre,
    eliminate_points,
    load_batch,
    refine_points,
    start_points,
    weigh_tracks,
)

_RUN = 16  # Rows are updated in runs of this many entries, which leaves no scalar remainder.
_MAX_UNKNOWNS = 12 * tuning.GROUP_SIZE
_ROW_SIZE = (_MAX_UNKNOWNS // _RUN + 1) * _RUN + 8  # It is no power of two, for the cache's sake.
GROUP = np.dtype(
    [
        ("gram", "f8", (_MAX_UNKNOWNS, _ROW_SIZE)),  # The upper triangle, then the gradient.
        ("coupling", "f8", (3, _ROW_SIZE)),  # Qᵀ J for one track.
        ("triples", "i8", (4 * tuning.GROUP_SIZE,)),  # Where that is not zero.
        ("is_listed", "u1", (4 * tuning.GROUP_SIZE,)),
        ("own", "f8", (4, 2, 3)),  # One observation's derivatives by each kind of triple.
        ("own_triples", "i8", (4,)),
        ("cost", "f8", (tuning.GROUP_SIZE,)),  # Of each member.
    ],
    align=True,
)
Group = Any  # One record of that type.


class GroupEquations(NamedTuple):
    """For d unknowns: δ0 - δk for each further member, then the lenses. With d = 0, for none."""

    hessians: np.ndarray  # (groups, d, d)
    gradients: np.ndarray  # (groups, d)
    centre_gains: np.ndarray  # (groups, 3 size, d + 1): the centres' step is gains @ (step, 1).


@inline
def _combine(x: float, first: Vec, y: float, second: Vec) -> Vec:
    return add_scaled(scale(x, first), y, second)


@inline
def _differentiate(
    group: Group, batch: Batch, slot: Any, i: int, views: Views, view: int, num_kinds: int
) -> None:
    """Fill `own`, by the first kinds of: the view's centre, rotation, lens and principal point."""
    towards = lane(slot.towards, i)
    for coordinate in range(2):
        set_row(group.own[0], coordinate, by_centre(batch, slot, i, coordinate))
        set_row(group.own[1], coordinate, cross(lane(slot.slopes[coordinate], i), towards))
    if num_kinds > 2:
        optical_axis = row(views.cam_from_world[views.image[view]], 2)
        distance = math.sqrt(dot(towards, towards)) + 1e-30
        lens = lens_of(views.lenses, views.image[view])
        by_lens = lens_derivative(-distance, dot(towards, optical_axis) / distance, lens)
        for coordinate in range(2):
            by_depth = dot(lane(slot.slopes[coordinate], i), optical_axis)
            set_row(group.own[2], coordinate, scale(by_depth, by_lens))
        for coordinate in range(2 if num_kinds > 3 else 0):
            cam_from_world = matrix(views.cam_from_world[views.image[view]])
            by_bearing = apply(cam_from_world, scale(-distance, lane(slot.slopes[coordinate], i)))
            bearing = apply(cam_from_world, scale(1.0 / distance, towards))
            set_row(group.own[3], coordinate, principal_point_derivative(by_bearing, bearing, lens))


@inline
def _add_observation(group: Group, slot: Any, i: int, num_kinds: int, last: int) -> None:
    """Add its Jᵀ J and Jᵀ r to the Gram matrix, and its Qᵀ J to the track's coupling."""
    for kind in range(num_kinds):
        top = 3 * group.own_triples[kind]
        for axis in range(3 if top >= 0 else 0):
            x = group.own[kind, 0, axis]
            y = group.own[kind, 1, axis]
            for other in range(kind, num_kinds):
                left = 3 * group.own_triples[other]
                if left >= 0:
                    products = _combine(x, row(group.own[other], 0), y, row(group.own[other], 1))
                    for k in range(3):
                        group.gram[top + axis, left + k] += products[k]
            group.gram[top + axis, last] += x * slot.residuals[0, i] + y * slot.residuals[1, i]
            coupling = _combine(x, lane(slot.by_point[0], i), y, lane(slot.by_point[1], i))
            for k in range(3):
                group.coupling[k, top + axis] += coupling[k]


@routine
def _subtract_coupling(group: Group, num_triples: int, last: int) -> None:
    """Subtract (Qᵀ J)ᵀ Qᵀ J from the Gram matrix, and clear the coupling for the next track."""
    stop = (last + _RUN - 1) // _RUN * _RUN
    for triple in group.triples[:num_triples]:
        top = 3 * triple
        x = lane(group.coupling, top)
        y = lane(group.coupling, top + 1)
        z = lane(group.coupling, top + 2)
        rows = group.gram[top : top + 3]
        for j in range(np.uint64(top // _RUN * _RUN), np.uint64(stop)):
            other = lane(group.coupling, j)
            rows[0, j] -= dot(x, other)
            rows[1, j] -= dot(y, other)
            rows[2, j] -= dot(z, other)
    for triple in group.triples[:num_triples]:
        group.is_listed[triple] = False
        for j in range(3 * triple, 3 * triple + 3):
            set_lane(group.coupling, j, (0.0, 0.0, 0.0))


@routine
def _eliminate_centres(group: Group, size: int, last: int) -> None:
    """Gaussian elimination on the upper triangle. The centres' rows end up as minus their gains."""
    gram = group.gram
    count = 3 * size
    # Damping fixes the origin and the scale, and shortens the steps of a member that fits badly.
    for i in range(count):
        damping = group.cost[i // 3] / tuning.MAX_CENTRE_STEP**2 + 1e-3
        gram[i, i] = abs(gram[i, i]) * (1 + 1e-7) + damping
    for pivot in range(count):
        gain = 1.0 / max(gram[pivot, pivot], 1e-3)
        for i in range(pivot + 1, last):
            factor = gain * gram[pivot, i]
            source = gram[pivot, i:]
            target = gram[i, i:]
            for j in range(last + 1 - i if factor else 0):
                target[j] -= factor * source[j]
        for j in range(pivot, last + 1):
            gram[pivot, j] *= gain
    for pivot in range(count - 1, 0, -1):
        for i in range(pivot):
            factor = gram[i, pivot]
            source = gram[pivot, count:]
            target = gram[i, count:]
            for j in range(last + 1 - count):
                target[j] -= factor * source[j]


@routine
def _store(group: Group, size: int, last: int, out: GroupEquations, index: int) -> None:
    num_unknowns = out.gradients.shape[1]
    for i in range(3 * size):
        for j in range(num_unknowns + 1):
            out.centre_gains[index, i, j] = -group.gram[i, 3 * size + j]
    for i in range(num_unknowns):
        out.gradients[index, i] = group.gram[3 * size + i, last]
        for j in range(i, num_unknowns):
            value = group.gram[3 * size + i, 3 * size + j]
            out.hessians[index, i, j] = out.hessians[index, j, i] = value


@kernel
def linearize_groups(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    tracks: TrackArrays,
    views: Views,
    track_offsets: np.ndarray,
    lens_slot: np.ndarray,
    num_lens_triples: int,
    errors_px: np.ndarray,
    out: GroupEquations,
) -> None:
    """Triangulate each group's points, and sum up its normal equations. See `Groups`."""
    batch = scratch[0][0]
    slots = scratch[1]
    group = scratch[2][0]
    size = lens_slot.shape[1]
    num_unknowns = out.gradients.shape[1]
    num_kinds = 1 + (num_unknowns > 0) + num_lens_triples
    num_cameras = (num_unknowns // 3 - (size - 1)) // max(num_lens_triples, 1)
    last = 3 * size + num_unknowns
    for index in range(start, stop):
        for top in range(last):
            for j in range(last + 1):
                group.gram[top, j] = 0.0
        for member in range(size):
            group.cost[member] = 0.0
        for first in range(track_offsets[index], track_offsets[index + 1], LANES):
            num_slots = load_batch(batch, slots, tracks, views, first, track_offsets[index + 1])
            start_points(batch, slots, num_slots, False)
            refine_points(batch, slots, num_slots, variable(tuning.NUM_POINT_STEPS))
            weigh_tracks(batch, views.noise_px)
            eliminate_points(batch, slots, num_slots)
            for i in range(LANES):
                num_triples = 0
                for k in range(batch.length[i]):
                    slot = slots[k]
                    observation = tracks.offsets[batch.track[i]] + k
                    view = tracks.view_index[observation]
                    member = view - index * size
                    errors_px[observation] = math.sqrt(slot.squared_px[i])
                    group.cost[member] += slot.residuals[0, i] ** 2 + slot.residuals[1, i] ** 2
                    group.own_triples[0] = member
                    group.own_triples[1] = size + member - 1 if member else -1
                    group.own_triples[2] = 2 * size - 1 + lens_slot[index, member]
                    group.own_triples[3] = group.own_triples[2] + num_cameras
                    _differentiate(group, batch, slot, i, views, view, num_kinds)
                    _add_observation(group, slot, i, num_kinds, last)
                    for triple in group.own_triples[:num_kinds]:
                        if triple >= 0 and not group.is_listed[triple]:
                            group.is_listed[triple] = True
                            group.triples[num_triples] = triple
                            num_triples += 1
                _subtract_coupling(group, num_triples, last)
        _eliminate_centres(group, size, last)
        _store(group, size, last, out, index)
