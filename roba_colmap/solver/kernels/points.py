"""Triangulate a batch of points from their views, vectorised across the points.

A point is a unit `direction` from an `origin`, the centre of its first view, and an inverse
distance. So far points do no harm, and noise may even carry them a little beyond infinity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .algebra import (
    TINY,
    Mat,
    Vec,
    add_scaled,
    cross,
    dot,
    lane,
    matrix,
    row,
    scale,
    set_lane,
    tangents,
    unit,
)
from .compiled import inline, routine

LANES = 32
MAX_VIEWS = tuning.GROUP_SIZE

BATCH_FIELDS = [
    # Of each view: where it stands, how it looks, and its loss.
    ("centre", "f8", (MAX_VIEWS, 3)),
    ("cam_from_world", "f8", (MAX_VIEWS, 3, 3)),
    ("lens", "f8", (MAX_VIEWS, 4)),
    ("cutoff_px", "f8", (MAX_VIEWS,)),
    # Of each view and point: a ray in the world, and a weight that is 0 if it is not seen.
    ("rays", "f8", (MAX_VIEWS, 4, LANES)),
    # Of each point.
    ("origin", "f8", (3, LANES)),
    ("direction", "f8", (3, LANES)),
    ("tangents", "f8", (2, 3, LANES)),
    ("inverse_distance", "f8", (LANES,)),
    ("normal", "f8", (6, LANES)),  # The lower triangle of its normal matrix, or of its factor.
    ("gradient", "f8", (3, LANES)),
    ("misfit", "f8", (LANES,)),  # The sum of its squared errors, each capped by the loss.
    ("num_views", "f8", (LANES,)),
    ("trust", "f8", (LANES,)),
    # Of each point, in the view that was last observed.
    (
        "observed",
        "f8",
        (4, LANES),
    ),  # Its ray and weight. At a fixed place, loops over them vectorise.
    ("towards", "f8", (3, LANES)),  # From the view to the point, times the inverse distance.
    ("slopes", "f8", (2, 3, LANES)),  # The residuals' derivatives by that vector, weighted.
    ("residuals", "f8", (2, LANES)),  # Weighted likewise.
    ("squared_px", "f8", (LANES,)),
    ("by_point", "f8", (2, 3, LANES)),
]
Batch = Any  # One record with these fields.


class _View(NamedTuple):
    centre: Vec
    cam_from_world: Mat
    focal_px: float
    cutoff_px: float


@inline
def _pixel_axes(ray: Vec, view: _View, perspective: bool) -> tuple[Vec, Vec]:
    """How far a small change of a unit ray moves its image, along two axes, in pixels."""
    if not perspective:
        u, v = tangents(ray)
        return scale(view.focal_px, u), scale(view.focal_px, v)
    x, y, z = view.cam_from_world
    gain = 1.0 / max(dot(z, ray), 1e-3)
    u, v = add_scaled(x, -gain * dot(x, ray), z), add_scaled(y, -gain * dot(y, ray), z)
    return scale(view.focal_px * gain, u), scale(view.focal_px * gain, v)


@inline
def _residuals(batch: Batch, view: _View, perspective: bool) -> None:
    """The derivatives are at the predicted ray. At the observed one, noise would bias them."""
    axis = view.cam_from_world[2]
    for i in range(LANES):
        towards, observed = lane(batch.towards, i), lane(batch.observed, i)
        gain = 1.0 / math.sqrt(dot(towards, towards) + 1e-30)
        predicted = scale(gain, towards)
        u, v = _pixel_axes(predicted, view, perspective)
        stretch = dot(axis, predicted) / max(dot(axis, observed), 1e-3) if perspective else 1.0
        x, y = -stretch * dot(u, observed), -stretch * dot(v, observed)
        seen = (dot(predicted, observed) > 0.5) & (stretch > 0.1)
        squared = x * x + y * y if seen else 1e12
        loss = 1.0 + squared * (1.0 / view.cutoff_px**2)
        root_weight = math.sqrt(seen * batch.observed[3, i] * batch.trust[i] / loss)
        batch.squared_px[i] = squared
        counts = 1.0 if batch.observed[3, i] > 0.0 else 0.0
        batch.misfit[i] += counts * squared / loss
        batch.num_views[i] += counts
        batch.residuals[0, i], batch.residuals[1, i] = root_weight * x, root_weight * y
        set_lane(batch.slopes[0], i, scale(root_weight * gain, u))
        set_lane(batch.slopes[1], i, scale(root_weight * gain, v))


@inline
def _load_view(batch: Batch, index: int) -> None:
    for k in range(4):
        for i in range(LANES):
            batch.observed[k, i] = batch.rays[index, k, i]


@routine
def observe(batch: Batch, index: int) -> None:
    """Linearise one view's reprojection errors under Cauchy's loss, and add them to the points'."""
    centre, rotation = row(batch.centre, index), matrix(batch.cam_from_world[index])
    _load_view(batch, index)
    view = _View(centre, rotation, batch.lens[index, 0], batch.cutoff_px[index])
    for i in range(LANES):
        baseline = add_scaled(lane(batch.origin, i), -1.0, centre)
        towards = add_scaled(lane(batch.direction, i), batch.inverse_distance[i], baseline)
        set_lane(batch.towards, i, towards)
    if batch.lens[index, 3]:
        _residuals(batch, view, True)
    else:
        _residuals(batch, view, False)
    for axis in range(2):
        for i in range(LANES):
            slope = lane(batch.slopes[axis], i)
            a, b = dot(slope, lane(batch.tangents[0], i)), dot(slope, lane(batch.tangents[1], i))
            c = dot(slope, add_scaled(lane(batch.origin, i), -1.0, centre))
            set_lane(batch.by_point[axis], i, (a, b, c))
        for i in range(LANES):
            a, b, c = lane(batch.by_point[axis], i)
            batch.normal[0, i] += a * a
            batch.normal[1, i] += b * a
            batch.normal[2, i] += b * b
            batch.normal[3, i] += c * a
            batch.normal[4, i] += c * b
            batch.normal[5, i] += c * c
            gradient = add_scaled(lane(batch.gradient, i), batch.residuals[axis, i], (a, b, c))
            set_lane(batch.gradient, i, gradient)


@routine
def begin_pass(batch: Batch) -> None:
    for i in range(LANES):
        u, v = tangents(lane(batch.direction, i))
        set_lane(batch.tangents[0], i, u)
        set_lane(batch.tangents[1], i, v)
        set_lane(batch.gradient, i, (0.0, 0.0, 0.0))
        batch.misfit[i] = batch.num_views[i] = 0.0
        for entry in range(6):
            batch.normal[entry, i] = 0.0


@inline
def whiten(factor: np.ndarray, i: int, a: Vec) -> Vec:
    """L⁻¹ a, for a point's Cholesky factor L."""
    x = factor[0, i] * a[0]
    y = factor[2, i] * (a[1] - factor[1, i] * x)
    return x, y, factor[5, i] * (a[2] - factor[3, i] * x - factor[4, i] * y)


@routine
def factorize(batch: Batch) -> None:
    """Put the factors, with inverse diagonals, for the normal matrices. Whiten the gradients."""
    m = batch.normal
    for i in range(LANES):
        m[0, i] = 1.0 / math.sqrt(m[0, i] * (1 + 1e-9) + 1e-12)
        m[1, i], m[3, i] = m[1, i] * m[0, i], m[3, i] * m[0, i]
        m[2, i] = 1.0 / math.sqrt(m[2, i] * (1 + 1e-9) - m[1, i] ** 2 + 1e-12)
        m[4, i] = (m[4, i] - m[3, i] * m[1, i]) * m[2, i]
        m[5, i] = 1.0 / math.sqrt(m[5, i] * (1 + 1e-9) - m[3, i] ** 2 - m[4, i] ** 2 + 1e-12)
    for i in range(LANES):
        set_lane(batch.gradient, i, whiten(m, i, lane(batch.gradient, i)))


@routine
def _start_points(batch: Batch, num_views: int) -> None:
    """On the first view's ray, at the distance that best suits the others."""
    for i in range(LANES):
        batch.trust[i], batch.gradient[0, i], batch.gradient[1, i] = 1.0, 0.0, TINY
        set_lane(batch.direction, i, (0.0, 0.0, 1.0))
        set_lane(batch.origin, i, row(batch.centre, 0))
    for index in range(num_views - 1, -1, -1):
        centre = row(batch.centre, index)
        _load_view(batch, index)
        for i in range(LANES):
            ray, direction, origin = (
                lane(batch.observed, i),
                lane(batch.direction, i),
                lane(batch.origin, i),
            )
            seen = batch.observed[3, i] > 0.0
            set_lane(batch.direction, i, ray if seen else direction)
            set_lane(batch.origin, i, centre if seen else origin)
    for index in range(num_views):
        centre = row(batch.centre, index)
        _load_view(batch, index)
        for i in range(LANES):
            ray, weight = lane(batch.observed, i), batch.observed[3, i]
            lever = cross(ray, add_scaled(lane(batch.origin, i), -1.0, centre))
            batch.gradient[0, i] -= weight * dot(cross(ray, lane(batch.direction, i)), lever)
            batch.gradient[1, i] += weight * dot(lever, lever)
    for i in range(LANES):
        batch.inverse_distance[i] = batch.gradient[0, i] / (batch.gradient[1, i] + 1e-24)


@routine
def triangulate(batch: Batch, num_views: int, noise_px: float) -> None:
    """Find the points, and lower the `trust` in those that fit badly or lie behind their views."""
    _start_points(batch, num_views)
    m = batch.normal
    for _ in range(tuning.NUM_POINT_ITERATIONS):
        begin_pass(batch)
        for index in range(num_views):
            observe(batch, index)
        factorize(batch)
        for i in range(LANES):
            c = -m[5, i] * batch.gradient[2, i]
            b = -m[2, i] * (batch.gradient[1, i] + m[4, i] * c)
            a = -m[0, i] * (batch.gradient[0, i] + m[1, i] * b + m[3, i] * c)
            moved = add_scaled(lane(batch.direction, i), a, lane(batch.tangents[0], i))
            set_lane(batch.direction, i, unit(add_scaled(moved, b, lane(batch.tangents[1], i))))
            batch.inverse_distance[i] += c
    for i in range(LANES):
        behind = min(batch.inverse_distance[i], 0.0) / (m[5, i] * tuning.BEHIND_RATIO * noise_px)
        variance = batch.misfit[i] / (noise_px * noise_px)
        freedom = max(batch.num_views[i] - 1.5, 0.0)
        precision = (tuning.TRACK_PRIOR_VIEWS + freedom) / (tuning.TRACK_PRIOR_VIEWS + variance)
        batch.trust[i] = precision / (1.0 + behind * behind) ** 2
