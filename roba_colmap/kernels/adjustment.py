"""The reprojection errors of joint bundle adjustment, in pixels and under Huber's loss."""

import math
from typing import Any, NamedTuple

import numpy as np

from .algebra import (
    Mat,
    Vec,
    add_scaled,
    apply,
    cross,
    dot,
    matrix,
    row,
    scale,
    set_matrix,
    set_row,
    transpose,
)
from .compiled import inline, kernel, unsigned
from .intrinsics import entry
from .schur import Jacobians

# How a ray becomes a point of the image plane.
PERSPECTIVE, FISHEYE, SPHERICAL = range(3)
# A view's unknowns, in this order: its frame's origin and rotation, its mount's offset and
# rotation, and its camera's log focal length, log aspect ratio, principal point in focal lengths,
# four radial and two tangential terms.
NUM_UNKNOWNS = 22

# An observation, while its point is fitted.
SIGHT = np.dtype(
    [
        ("plane", "f8", 2),  # Before distortion.
        ("distorted", "f8", 2),
        ("weights", "f8", 3),  # A symmetric 2x2 matrix, which turns pixels into weighted errors.
        ("residuals", "f8", 2),  # Weighted, like the next.
        ("by_point", "f8", (2, 3)),
    ]
)
Sight = Any  # One such record.

# Huber's loss has no curvature along a large error. Reweighting pretends that it has the full one,
# and creeps. This share of it takes fewer steps.
_OUTLIER_CURVATURE = 0.3
_MAX_POINT_STEPS = 8
_MIN_POINT_GAIN = 1e-4  # Of its cost.
_POINT_DAMPING = 1e-10  # Of the trace. It holds the depth of a point without parallax.
_MIN_INVERSE_DISTANCE_SHARE = 0.2  # No step takes a point through infinity.
# An observation behind its camera has this cost, so that no step gains by hiding the points. While
# a point alone moves, it has the second.
_UNSEEN_COST = 50.0
_FORBIDDEN_COST = 1e6


class Cameras(NamedTuple):
    """An entry for each view."""

    cam_from_world: np.ndarray  # (views, 3, 3)
    centres: np.ndarray  # (views, 3)
    rig_from_world: np.ndarray  # (views, 3, 3)
    origins: np.ndarray  # (views, 3) of the rigs.
    kinds: np.ndarray  # (views,) int64, such as `PERSPECTIVE`.
    intrinsics: np.ndarray  # (views, 10) fx, fy, cx, cy, k1 to k4, p1, p2.


class Problem(NamedTuple):
    offsets: np.ndarray  # (tracks + 1,) int64 into the observations.
    view_index: np.ndarray  # (observations,) int32.
    pixels: np.ndarray  # (observations, 2) float64.
    unknowns: np.ndarray  # int64: those of the `NUM_UNKNOWNS` that get a derivative.
    unit: float  # The length by which a step of 1 moves an origin or an offset.
    loss_scale_px: float  # Infinite for least squares.


class FittedPoints(NamedTuple):
    rays: np.ndarray  # (tracks, 3) from the first view's centre to the point.
    costs: np.ndarray  # (tracks,)
    whitening: np.ndarray  # (tracks, 3, 3) W, where Q is the derivative by the point times Wᵀ.


@inline
def _to_plane(kind: int, point: Vec) -> tuple[float, float, Vec, Vec]:
    """Both coordinates, and their derivatives by the point in the camera."""
    x, y, z = point
    if kind == SPHERICAL:
        level = x * x + z * z + 1e-300
        root = math.sqrt(level)
        slope = 1.0 / (root * (level + y * y))
        by_v = -x * y * slope, level * slope, -z * y * slope
        return math.atan2(x, z), math.atan2(y, root), (z / level, 0.0, -x / level), by_v
    gain = 1.0 / z
    by_gain = 0.0, 0.0, -gain * gain
    squared = x * x + y * y
    if kind == FISHEYE and squared > 1e-12 * z * z:
        gain = math.atan2(math.sqrt(squared), z) / math.sqrt(squared)
        slope = (z / (squared + z * z) - gain) / squared
        by_gain = x * slope, y * slope, -1.0 / (squared + z * z)
    by_u = add_scaled((gain, 0.0, 0.0), x, by_gain)
    return gain * x, gain * y, by_u, add_scaled((0.0, gain, 0.0), y, by_gain)


@inline
def _observe(
    problem: Problem, cameras: Cameras, i: int, first_centre: Vec, ray: Vec, sight: Sight
) -> float:
    """Fill the record and return twice the cost, or -1 for a point that the view cannot see."""
    view = unsigned(problem.view_index[i])
    kind = cameras.kinds[view]
    rotation = matrix(cameras.cam_from_world[view])
    baseline = add_scaled(first_centre, -1.0, row(cameras.centres, view))
    point = apply(rotation, add_scaled(ray, 1.0, baseline))
    u, v, by_u, by_v = _to_plane(kind, point)

    lens = cameras.intrinsics[view]
    fx, fy, p1, p2 = lens[0], lens[1], lens[8], lens[9]
    q2 = u * u + v * v
    radial = 1.0 + q2 * (lens[4] + q2 * (lens[5] + q2 * (lens[6] + q2 * lens[7])))
    slope = 2.0 * (lens[4] + q2 * (2.0 * lens[5] + q2 * (3.0 * lens[6] + q2 * 4.0 * lens[7])))
    common = radial + 2.0 * (p1 * v + p2 * u)
    x = u * common + p2 * q2
    y = v * common + p1 * q2
    mixed = slope * u * v + 2.0 * (p1 * u + p2 * v)
    by_x = add_scaled(scale(fx * (common + slope * u * u + 4.0 * p2 * u), by_u), fx * mixed, by_v)
    by_y = add_scaled(scale(fy * (common + slope * v * v + 4.0 * p1 * v), by_v), fy * mixed, by_u)
    dx = fx * x + lens[2] - problem.pixels[i, 0]
    dy = fy * y + lens[3] - problem.pixels[i, 1]
    if kind == SPHERICAL:  # Its left and right edges meet.
        dx -= 2.0 * math.pi * fx * np.rint(dx / (2.0 * math.pi * fx))

    cost = dx * dx + dy * dy
    xx, xy, yy, gain = 1.0, 0.0, 1.0, 1.0
    if not (cost < 1e30 and (point[2] > 0.0 or kind == SPHERICAL)):
        u = v = x = y = dx = dy = xx = yy = 0.0
        by_x = by_y = 0.0, 0.0, 0.0
        cost = -1.0
    elif cost > problem.loss_scale_px * problem.loss_scale_px:
        error = math.sqrt(cost)
        root = math.sqrt(problem.loss_scale_px / error)
        flatter = root * (math.sqrt(_OUTLIER_CURVATURE) - 1.0) / cost
        xx, xy, yy = root + flatter * dx * dx, flatter * dx * dy, root + flatter * dy * dy
        gain = root / math.sqrt(_OUTLIER_CURVATURE)
        cost = problem.loss_scale_px * (2.0 * error - problem.loss_scale_px)
    sight.plane[0], sight.plane[1] = u, v
    sight.distorted[0], sight.distorted[1] = x, y
    sight.weights[0], sight.weights[1], sight.weights[2] = xx, xy, yy
    sight.residuals[0], sight.residuals[1] = gain * dx, gain * dy
    rotation = transpose(rotation)
    set_row(sight.by_point, 0, apply(rotation, add_scaled(scale(xx, by_x), xy, by_y)))
    set_row(sight.by_point, 1, apply(rotation, add_scaled(scale(xy, by_x), yy, by_y)))
    return cost


@inline
def _whitening(first: Vec, second: Vec, third: Vec) -> Mat:
    """The inverse of the Cholesky factor of the damped matrix with these rows."""
    damping = _POINT_DAMPING * (first[0] + second[1] + third[2]) + 1e-300
    a = 1.0 / math.sqrt(first[0] + damping)
    b = second[0] * a
    c = third[0] * a
    d = 1.0 / math.sqrt(second[1] + damping - b * b)
    e = (third[1] - b * c) * d
    f = 1.0 / math.sqrt(third[2] + damping - c * c - e * e)
    return (a, 0.0, 0.0), (-a * b * d, d, 0.0), (a * (b * d * e - c) * f, -d * e * f, f)


@inline
def _moved(ray: Vec, step: Vec) -> Vec:
    """The step along the ray is taken in inverse distance, in which a far point is near linear."""
    along = dot(ray, step) / (dot(ray, ray) + 1e-300)
    turned = add_scaled(step, 1.0 - along, ray)
    return scale(1.0 / max(1.0 - along, _MIN_INVERSE_DISTANCE_SHARE), turned)


@inline
def _differentiate(
    cameras: Cameras, view: int, xyz: Vec, unit: float, sight: Sight, out: np.ndarray
) -> None:
    """Write an observation's (2, `NUM_UNKNOWNS`) derivatives."""
    rig_from_world = matrix(cameras.rig_from_world[view])
    from_origin = add_scaled(xyz, -1.0, row(cameras.origins, view))
    from_centre = add_scaled(xyz, -1.0, row(cameras.centres, view))
    fx, fy = cameras.intrinsics[view, 0], cameras.intrinsics[view, 1]
    u, v = sight.plane[0], sight.plane[1]
    q2 = u * u + v * v
    for k in range(2):
        slope = row(sight.by_point, k)
        own = out[k]
        own[0], own[1], own[2] = scale(-unit, slope)
        own[3], own[4], own[5] = cross(from_origin, slope)
        own[6], own[7], own[8] = apply(rig_from_world, scale(-unit, slope))
        own[9], own[10], own[11] = apply(rig_from_world, cross(from_centre, slope))
        by_x, by_y = fx * sight.weights[k], fy * sight.weights[k + 1]
        own[13] = by_y * sight.distorted[1]
        own[12] = by_x * sight.distorted[0] + own[13]
        own[14], own[15] = by_x, by_y
        radial = by_x * u + by_y * v
        own[16], own[17] = radial * q2, radial * q2 * q2
        own[18], own[19] = own[17] * q2, own[17] * q2 * q2
        own[20], own[21] = 2.0 * v * radial + by_y * q2, 2.0 * u * radial + by_x * q2


@kernel
def linearize_tracks(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, np.ndarray],
    problem: Problem,
    cameras: Cameras,
    rays: np.ndarray,
    moves: np.ndarray,
    points: FittedPoints,
    out: Jacobians,
) -> None:
    """Move each point, bring it to its own minimum, and eliminate it there.

    `scratch` is a `SIGHT` for each observation of the longest track, and room for the derivatives
    of one.
    """
    sights, derivatives = scratch
    zero = 0.0, 0.0, 0.0
    for track in range(start, stop):
        begin, end = problem.offsets[track], problem.offsets[track + 1]
        centre = row(cameras.centres, unsigned(problem.view_index[begin]))
        ray = _moved(row(rays, track), row(moves, track))
        step = pull = zero
        whitening = zero, zero, zero
        least = math.inf
        for attempt in range(_MAX_POINT_STEPS + 2):
            trial = _moved(ray, step)
            cost = num_unseen = 0.0
            first = second = third = gradient = zero
            for i in range(begin, end):
                sight = sights[i - begin]
                own = _observe(problem, cameras, i, centre, trial, sight)
                cost += max(own, 0.0)
                num_unseen += own < 0.0
                for k in range(2):
                    slope = row(sight.by_point, k)
                    gradient = add_scaled(gradient, sight.residuals[k], slope)
                    first = add_scaled(first, slope[0], slope)
                    second = add_scaled(second, slope[1], slope)
                    third = add_scaled(third, slope[2], slope)
            penalty = _FORBIDDEN_COST * num_unseen
            if cost + penalty > least and attempt <= _MAX_POINT_STEPS:
                step = scale(0.25 if attempt < _MAX_POINT_STEPS else 0.0, step)
                continue
            ray, least = trial, cost + penalty
            points.costs[track] = cost / 2 + _UNSEEN_COST * num_unseen
            whitening = _whitening(first, second, third)
            pull = apply(whitening, gradient)
            if dot(pull, pull) <= _MIN_POINT_GAIN * cost + 1e-12 or attempt >= _MAX_POINT_STEPS:
                break
            step = apply(transpose(whitening), scale(-1.0, pull))

        set_row(points.rays, track, ray)
        set_matrix(points.whitening[track], whitening)
        xyz = add_scaled(centre, 1.0, ray)
        for i in range(begin, end):
            sight = sights[i - begin]
            _differentiate(
                cameras, unsigned(problem.view_index[i]), xyz, problem.unit, sight, derivatives
            )
            by_view, by_point = out.by_view[i], out.by_point[i]
            for k in range(2):
                basis = apply(whitening, row(sight.by_point, k))
                set_row(by_point, k, basis)
                by_point[k, 3] = sight.residuals[k] - dot(basis, pull)
            for j, unknown in enumerate(problem.unknowns):
                by_view[0, j] = entry(derivatives, unknown)
                by_view[1, j] = entry(derivatives, NUM_UNKNOWNS + unknown)
