"""Triangulate whole tracks under Cauchy's loss, one point after another.

An observation's error is the chord between its ray and the direction to its point, in pixels. So
rays may point anywhere, and a point behind a camera simply has a huge error.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import tuning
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
    set_row,
    solve,
    transpose,
    unit,
)
from .compiled import inline, kernel, routine

ZERO = (0.0, 0.0, 0.0)


class Rays(NamedTuple):
    """Observations, track by track."""

    offsets: np.ndarray  # (tracks + 1,) int64.
    image: np.ndarray  # (observations,) int32.
    directions: np.ndarray  # (observations, 3) float32 unit vectors in the world.
    px_per_rad: np.ndarray  # (observations,) float32.


class PointFits(NamedTuple):
    xyz: np.ndarray  # (tracks, 3) in the world. A guess to start from, or NaN.
    parallax_rad: np.ndarray  # (tracks,) the widest angle between the rays that fit.
    errors_px: np.ndarray  # (observations,) float32.
    distances: np.ndarray  # (observations,) float32, from the camera to the point.


@kernel
def aim_rays(
    start: int, stop: int, cam_from_world: np.ndarray, lenses: np.ndarray, rays: Rays
) -> None:
    """Turn the `directions` from their cameras into the world, and fill `px_per_rad`."""
    for i in range(start, stop):
        image, bearing = rays.image[i], scale(1.0, row(rays.directions, i))
        # Off its axis a perspective image is stretched by 1 / cos² one way, and 1 / cos the other.
        cosine = max(bearing[2], 0.1) if lenses[image, 3] else 1.0
        rays.px_per_rad[i] = lenses[image, 0] / (cosine * math.sqrt(cosine))
        set_row(rays.directions, i, apply(transpose(matrix(cam_from_world[image])), bearing))


@inline
def across(direction: Vec, a: Vec) -> Vec:
    """The part of `a` at right angles to a unit vector."""
    return add_scaled(a, -dot(direction, a), direction)


@inline
def add_projector(m: Mat, weight: float, d: Vec, ridge: float) -> Mat:
    """M + weight ((1 + ridge) I - d dᵀ)."""
    diagonal = weight * (1.0 + ridge)
    return (
        add_scaled((m[0][0] + diagonal, m[0][1], m[0][2]), -weight * d[0], d),
        add_scaled((m[1][0], m[1][1] + diagonal, m[1][2]), -weight * d[1], d),
        add_scaled((m[2][0], m[2][1], m[2][2] + diagonal), -weight * d[2], d),
    )


@inline
def solve_scaled(m: Mat, rhs: Vec) -> Vec:
    """Whatever the scene's unit, the determinant neither overflows nor vanishes."""
    gain = 1.0 / (m[0][0] + m[1][1] + m[2][2] + 1e-300)
    return solve((scale(gain, m[0]), scale(gain, m[1]), scale(gain, m[2])), scale(gain, rhs))


@inline
def ray_of(rays: Rays, i: int) -> Vec:
    return scale(1.0, row(rays.directions, i))  # In double precision.


@inline
def _sight(rays: Rays, centres: np.ndarray, i: int, point: Vec) -> tuple[Vec, float, float]:
    """The direction and the distance to the point, and the squared error in pixels."""
    towards = add_scaled(point, -1.0, row(centres, rays.image[i]))
    distance = math.sqrt(dot(towards, towards)) + 1e-150
    direction = scale(1.0 / distance, towards)
    miss = add_scaled(direction, -1.0, ray_of(rays, i))
    return direction, distance, dot(miss, miss) * rays.px_per_rad[i] ** 2


@routine
def _evaluate(
    rays: Rays, centres: np.ndarray, cutoffs_px: np.ndarray, track: int, point: Vec
) -> tuple[float, Vec]:
    """The cost, of at most 1 for each observation, and where a Gauss-Newton step leads."""
    cost, normal, rhs = 0.0, (ZERO, ZERO, ZERO), ZERO
    for i in range(rays.offsets[track], rays.offsets[track + 1]):
        direction, distance, squared_px = _sight(rays, centres, i, point)
        ratio = squared_px / cutoffs_px[rays.image[i]] ** 2
        cost += ratio / (ratio + tuning.OUTLIER_RATIO**2)
        weight = (rays.px_per_rad[i] / distance) ** 2 / (1.0 + ratio)
        normal = add_projector(normal, weight, direction, 1e-10)
        rhs = add_scaled(rhs, weight * distance, across(direction, ray_of(rays, i)))
    step = solve_scaled(normal, rhs)
    # The errors are nearly linear in the inverse distance, so the step is taken in that.
    direction, distance, _ = _sight(rays, centres, rays.offsets[track], point)
    stretch = 1.0 / max(1.0 - dot(step, direction) / distance, 0.25)
    moved = add_scaled(point, (stretch - 1.0) * distance, direction)
    return cost, add_scaled(moved, stretch, across(direction, step))


@routine
def _meet(rays: Rays, centres: np.ndarray, first: int, second: int) -> Vec:
    """Where the second ray passes the first; far along the first if they diverge."""
    origin, ray, other = row(centres, rays.image[first]), ray_of(rays, first), ray_of(rays, second)
    baseline = add_scaled(row(centres, rays.image[second]), -1.0, origin)
    lever, length = cross(baseline, other), math.sqrt(dot(baseline, baseline)) or 1.0
    inverse_distance = dot(cross(ray, other), lever) / (dot(lever, lever) + 1e-300)
    return add_scaled(origin, length / max(inverse_distance * length, tuning.FAR_PARALLAX_RAD), ray)


@routine
def _widest(rays: Rays, centres: np.ndarray, track: int, fits: PointFits, a: Vec) -> Vec:
    """Among the views that fit, the direction to the point that differs most from `a`."""
    widest, least, point = a, 2.0, row(fits.xyz, track)
    for i in range(rays.offsets[track], rays.offsets[track + 1]):
        direction = unit(add_scaled(point, -1.0, row(centres, rays.image[i])))
        if fits.errors_px[i] <= tuning.MAX_ERROR_PX and dot(direction, a) < least:
            widest, least = direction, dot(direction, a)
    return widest


@kernel
def triangulate_tracks(
    start: int, stop: int, rays: Rays, centres: np.ndarray, cutoffs_px: np.ndarray, fits: PointFits
) -> None:
    """Start from the guess or from two rays, and try other pairs while an observation is off."""
    for track in range(start, stop):
        first, count = rays.offsets[track], rays.offsets[track + 1] - rays.offsets[track]
        best, least, following = row(fits.xyz, track), math.inf, ZERO
        if not math.isnan(best[0]):
            least, following = _evaluate(rays, centres, cutoffs_px, track, best)
        for sample in range(min(count * (count - 1) // 2, tuning.NUM_POINT_SAMPLES)):
            if least < 0.1 * count + 0.2:
                break
            one = sample * max(count // 5, 1) % count
            other = (one + count // 2) % count if sample else count - 1
            point = _meet(rays, centres, first + one, first + other)
            cost, moved = _evaluate(rays, centres, cutoffs_px, track, point)
            if cost < least:
                best, least, following = point, cost, moved
        for _ in range(tuning.MAX_POINT_STEPS):
            cost, moved = _evaluate(rays, centres, cutoffs_px, track, following)
            if (
                not cost < 1.1 * least
            ):  # The weights change, so a step near the end may add a little.
                break
            gain, best, least, following = least - cost, following, cost, moved
            if gain < 0.01 * cost:
                break
        set_row(fits.xyz, track, best)
        for i in range(first, first + count):
            _, fits.distances[i], squared_px = _sight(rays, centres, i, best)
            fits.errors_px[i] = math.sqrt(squared_px)
        end = _widest(rays, centres, track, fits, ray_of(rays, first))
        chord = add_scaled(_widest(rays, centres, track, fits, end), -1.0, end)
        fits.parallax_rad[track] = math.sqrt(dot(chord, chord))
