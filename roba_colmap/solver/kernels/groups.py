"""Each group's normal equations, with its own points and centres eliminated.

A group's unknowns come in triples: a centre for each member, a rotation for each but the first,
and perhaps its lenses. Its points come in batches that about the same members see. A batch adds a
Gram matrix for each view, less one for the points, and both vectorise across the points.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import tuning
from .algebra import (
    add_scaled,
    apply,
    cross,
    dot,
    lane,
    matrix,
    row,
    scale,
    set_lane,
    set_matrix,
    set_row,
    transpose,
    unit,
)
from .compiled import inline, kernel, routine
from .matches import MIN_SCALE_PX, lens_derivative, lens_of
from .points import (
    BATCH_FIELDS,
    LANES,
    MAX_VIEWS,
    Batch,
    begin_pass,
    factorize,
    observe,
    triangulate,
    whiten,
)

_MAX_TRIPLES = 3 * MAX_VIEWS
GROUP = np.dtype(
    [
        *BATCH_FIELDS,
        ("own", "f8", (3, 3, 2 * LANES)),  # A view's derivatives by centre, rotation and lens.
        ("coupling", "f8", (3, 3 * LANES)),  # One of those, times the derivatives by the points.
        ("own_triples", "i8", (3,)),
        ("shared", "f8", (_MAX_TRIPLES, 3, 3 * LANES)),  # Each triple's coupling with the points.
        ("present", "u1", (_MAX_TRIPLES,)),
        (
            "gram",
            "f8",
            (3 * _MAX_TRIPLES, 3 * _MAX_TRIPLES + 1),
        ),  # The last column is the gradient.
        ("tally", "f8", (MAX_VIEWS, 3)),  # Observations, those above the median, and their cost.
    ],
    align=True,
)


class GroupArrays(NamedTuple):
    """Groups of up to `size` members. Their points are stored view by view within each batch."""

    members: np.ndarray  # (groups, size) int32 images; a smaller group repeats its first.
    lens_slot: np.ndarray  # (groups, size) int32: which of its group's cameras a member has.
    batch_offsets: np.ndarray  # (groups + 1,) int64 into the batches.
    view_offsets: np.ndarray  # (batches + 1,) int64 into the views.
    view_member: np.ndarray  # (views,) int32.
    keypoints: np.ndarray  # (views, LANES) indices into all bearings, or -1.
    weights: np.ndarray  # (views, LANES) float32: one over the groups that use the keypoint, or 0.


class GroupFits(NamedTuple):
    centres: np.ndarray  # (groups, size, 3) along the world's axes, in about the points' distance.
    median_px: np.ndarray  # (groups, size) each member's soft median reprojection error.


class GroupEquations(NamedTuple):
    """For d unknowns: δ0 - δk for each further member, then the lenses. With d = 0, for none."""

    hessians: np.ndarray  # (groups, d, d)
    gradients: np.ndarray  # (groups, d)
    centre_gains: np.ndarray  # (groups, 3 size, d + 1): the centres' step is gains @ (step, 1).


@inline
def _add_products(
    gram: np.ndarray, top: int, left: int, sign: float, a: np.ndarray, b: np.ndarray, count: int
) -> None:
    """Add the products of two triples of rows to their 3x3 tile."""
    x = y = z = (0.0, 0.0, 0.0)
    for i in range(count):
        one, other = lane(a, i), lane(b, i)
        x, y = add_scaled(x, one[0], other), add_scaled(y, one[1], other)
        z = add_scaled(z, one[2], other)
    for j in range(3):
        gram[3 * top, 3 * left + j] += sign * x[j]
        gram[3 * top + 1, 3 * left + j] += sign * y[j]
        gram[3 * top + 2, 3 * left + j] += sign * z[j]


@inline
def _copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    """Work is done at one fixed place, where the compiler sees that nothing overlaps."""
    for k in range(3):
        for i in range(3 * LANES):
            target[k, i] = source[k, i]


@routine
def _differentiate(batch: Batch, index: int, num_kinds: int) -> None:
    """After `observe`, by the view's centre, and by its rotation and lens if they are unknowns."""
    optical_axis, lens = row(batch.cam_from_world[index], 2), lens_of(batch.lens, index)
    for axis in range(2):
        for i in range(LANES):
            slope, column = lane(batch.slopes[axis], i), axis * LANES + i
            set_lane(batch.own[0], column, scale(-batch.inverse_distance[i], slope))
            set_lane(batch.own[1], column, cross(slope, lane(batch.towards, i)))
        for i in range(LANES if num_kinds == 3 else 0):
            towards = lane(batch.towards, i)
            by_depth = -math.sqrt(dot(towards, towards)) * dot(
                lane(batch.slopes[axis], i), optical_axis
            )
            z = dot(unit(towards), optical_axis)
            set_lane(batch.own[2], axis * LANES + i, lens_derivative(by_depth, z, lens))


@routine
def _add_view(batch: Batch, num_kinds: int, last: int) -> None:
    """Its own block and gradient, and its coupling with the points."""
    for kind in range(num_kinds):
        triple, own = batch.own_triples[kind], batch.own[kind]
        if triple < 0:
            continue
        for other in range(kind, num_kinds):
            if batch.own_triples[other] >= 0:
                left = batch.own_triples[other]
                _add_products(batch.gram, triple, left, 1.0, own, batch.own[other], 2 * LANES)
        total = (0.0, 0.0, 0.0)
        for i in range(LANES):
            total = add_scaled(total, batch.residuals[0, i], lane(own, i))
            total = add_scaled(total, batch.residuals[1, i], lane(own, LANES + i))
        for k in range(3):
            batch.gram[3 * triple + k, last] += total[k]
            for j in range(3):
                for i in range(LANES):
                    coupling = own[k, i] * batch.by_point[0, j, i]
                    batch.coupling[k, j * LANES + i] = (
                        coupling + own[k, LANES + i] * batch.by_point[1, j, i]
                    )
        if batch.present[triple]:  # A lens that an earlier view has too.
            for k in range(3):
                for i in range(3 * LANES):
                    batch.coupling[k, i] += batch.shared[triple, k, i]
        _copy_rows(batch.coupling, batch.shared[triple])
        batch.present[triple] = True


@routine
def _eliminate_points(batch: Batch, num_triples: int) -> None:
    factorize(batch)
    for left in range(num_triples):
        if not batch.present[left]:
            continue
        _copy_rows(batch.shared[left], batch.coupling)
        for k in range(3):
            total = 0.0
            for i in range(LANES):
                rows = batch.coupling[k]
                white = whiten(batch.normal, i, (rows[i], rows[LANES + i], rows[2 * LANES + i]))
                rows[i], rows[LANES + i], rows[2 * LANES + i] = white
                total += dot(white, lane(batch.gradient, i))
            batch.gram[3 * left + k, 3 * num_triples] -= total
        _copy_rows(batch.coupling, batch.shared[left])
        for top in range(left + 1):
            if batch.present[top]:
                a, b = batch.shared[top], batch.shared[left]
                _add_products(batch.gram, top, left, -1.0, a, b, 3 * LANES)
    for triple in range(num_triples):
        batch.present[triple] = False


@routine
def _eliminate_centres(batch: Batch, size: int, last: int) -> None:
    """Gaussian elimination on the upper triangle. The centres' rows end up as minus their gains."""
    gram, count = batch.gram, 3 * size
    # Damping settles the origin and the scale, and shortens the steps of a member that fits badly.
    for member in range(size):
        for i in range(3 * member, 3 * member + 3):
            cost = batch.tally[member, 2] / tuning.MAX_CENTRE_STEP**2
            gram[i, i] = abs(gram[i, i]) * (1 + 1e-7) + cost + 1e-3
    for pivot in range(count):
        gain = 1.0 / max(gram[pivot, pivot], 1e-3)
        for i in range(pivot + 1, last):
            factor, source, target = gain * gram[pivot, i], gram[pivot, i:], gram[i, i:]
            for j in range(last + 1 - i if factor else 0):
                target[j] -= factor * source[j]
        for j in range(pivot, last + 1):
            gram[pivot, j] *= gain
    for pivot in range(count - 1, 0, -1):
        for i in range(pivot):
            factor, source, target = gram[i, pivot], gram[pivot, count:], gram[i, count:]
            for j in range(last + 1 - count):
                target[j] -= factor * source[j]


@routine
def _tally(batch: Batch, member: int, median_px: float) -> None:
    count = above = cost = 0.0
    for i in range(LANES):
        seen, squared = 1.0 if batch.observed[3, i] > 0.0 else 0.0, batch.squared_px[i]
        count += seen
        above += seen * squared / (squared + median_px * median_px)
        cost += batch.residuals[0, i] ** 2 + batch.residuals[1, i] ** 2
    set_row(batch.tally, member, add_scaled(row(batch.tally, member), 1.0, (count, above, cost)))


@kernel
def linearize_groups(
    start: int,
    stop: int,
    scratch: np.ndarray,
    groups: GroupArrays,
    bearings: np.ndarray,
    lenses: np.ndarray,
    cam_from_world: np.ndarray,
    noise_px: float,
    fits: GroupFits,
    out: GroupEquations,
) -> None:
    """Triangulate each group's points, weigh their observations and sum up the normal equations.

    The scale of a member's loss follows its own median error down to `noise_px`, and its weight
    falls while that median stands out. The medians are updated.
    """
    batch, size, num_unknowns = scratch[0], groups.members.shape[1], out.gradients.shape[1]
    num_kinds = 1 + (num_unknowns > 0) + (num_unknowns > 3 * (size - 1))
    last = 3 * size + num_unknowns
    for group in range(start, stop):
        for i in range(last):
            for j in range(last + 1):
                batch.gram[i, j] = 0.0
        for member in range(size):
            set_row(batch.tally, member, (0.0, 0.0, 0.0))

        for item in range(groups.batch_offsets[group], groups.batch_offsets[group + 1]):
            first = groups.view_offsets[item]
            num_views = groups.view_offsets[item + 1] - first
            for index in range(num_views):
                member = groups.view_member[first + index]
                image, median_px = groups.members[group, member], fits.median_px[group, member]
                set_row(batch.centre, index, row(fits.centres[group], member))
                set_matrix(batch.cam_from_world[index], matrix(cam_from_world[image]))
                for k in range(4):
                    batch.lens[index, k] = lenses[image, k]
                batch.cutoff_px[index] = tuning.POINT_CUTOFF_RATIO * max(median_px, noise_px)
                excess = max(median_px / (tuning.MEMBER_CUTOFF_RATIO * noise_px), 1.0)
                weight = 1.0 / excess**4
                world_from_cam = transpose(matrix(cam_from_world[image]))
                for i in range(LANES):
                    bearing = row(bearings, max(groups.keypoints[first + index, i], 0))
                    seen = groups.keypoints[first + index, i] >= 0
                    ray = apply(world_from_cam, bearing) if seen else (0.0, 0.0, 1.0)
                    set_lane(batch.rays[index], i, ray)
                    batch.rays[index, 3, i] = weight * groups.weights[first + index, i]
            triangulate(batch, num_views, noise_px)

            begin_pass(batch)
            for index in range(num_views):
                member = groups.view_member[first + index]
                observe(batch, index)
                _tally(batch, member, fits.median_px[group, member])
                _differentiate(batch, index, num_kinds)
                batch.own_triples[0] = member
                batch.own_triples[1] = size + member - 1 if member else -1
                batch.own_triples[2] = 2 * size - 1 + groups.lens_slot[group, member]
                _add_view(batch, num_kinds, last)
            _eliminate_points(batch, last // 3)

        _eliminate_centres(batch, size, last)
        for member in range(size):
            count, above, _ = row(batch.tally, member)
            change = ((above + 0.5) / (count - above + 0.5)) ** 0.75
            fits.median_px[group, member] = max(
                fits.median_px[group, member] * change, MIN_SCALE_PX
            )
        for i in range(3 * size):
            for j in range(num_unknowns + 1):
                out.centre_gains[group, i, j] = -batch.gram[i, 3 * size + j]
        for i in range(num_unknowns):
            out.gradients[group, i] = batch.gram[3 * size + i, last]
            for j in range(i, num_unknowns):
                value = batch.gram[3 * size + i, 3 * size + j]
                out.hessians[group, i, j] = out.hessians[group, j, i] = value
