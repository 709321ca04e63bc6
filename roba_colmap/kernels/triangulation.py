"""Triangulate a batch of tracks and eliminate their points, vectorised across the tracks.

A point is a unit `direction` from the centre of its first view, and an inverse distance. So far
points do no harm, and noise may even carry them a little beyond infinity. See Civera, Davison and
Montiel, "Inverse Depth Parametrization for Monocular SLAM", IEEE Transactions on Robotics, 2008.

For a vector `d` from a view towards the point, the reprojection error is `A d / (n · d)` pixels.
For a perspective view, `n` is the optical axis. For any other it is the observed ray, so such rays
may point anywhere.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .algebra import (
    TINY,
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
    tangents,
    transpose,
    unit,
)
from .compiled import inline, routine
from .losses import cauchy_weight, geman_mcclure_cost, geman_mcclure_weight

# A point takes these steps from its linear start. After one, wrong observations still have weight.
NUM_POINT_STEPS = 2
# In a submap, a point loses weight if it lies this many standard deviations behind its views.
_BEHIND_RATIO = 5.0
# Some tracks are noisier than others. The common variance counts as this many of a track's views.
_TRACK_PRIOR_VIEWS = 4.0
# When we choose among starts, an observation that is this many loss scales off counts half.
_OUTLIER_RATIO = 2.0
# Each sample has two rays. With a third of a track wrong, one sample is clean 97 % of the time.
_NUM_POINT_SAMPLES = 6
# Rays that diverge give a point as far away as if they met at this angle.
_FAR_PARALLAX_RAD = 1e-3

LANES = 32
UNSEEN_PX = 1e6  # This is the error of a point that lies far outside the view, or behind it.

# One value for each track of a batch.
BATCH = np.dtype(
    [
        ("track", "i8", (LANES,)),
        ("length", "i8", (LANES,)),  # It is zero in the lanes that only fill up the batch.
        ("direction", "f8", (3, LANES)),
        ("inverse_distance", "f8", (LANES,)),
        ("least_inverse_distance", "f8", (LANES,)),
        ("tangents", "f8", (2, 3, LANES)),
        ("normal", "f8", (6, LANES)),  # The normal matrix's lower triangle, or its factor's.
        ("gradient", "f8", (3, LANES)),
        ("cost", "f8", (LANES,)),
        ("root_weight", "f8", (LANES,)),
    ],
    align=True,
)
# Slot k holds the k-th observation of each track.
SLOT = np.dtype(
    [
        ("ray", "f8", (3, LANES)),  # In the world, like the next three.
        ("baseline", "f8", (3, LANES)),  # From this view to the track's first.
        ("rows", "f8", (2, 3, LANES)),  # A.
        ("axis", "f8", (3, LANES)),  # n.
        ("weight", "f8", (LANES,)),  # It is zero where the track has ended.
        ("inverse_scale2", "f8", (LANES,)),  # One over the squared loss scale.
        ("towards", "f8", (3, LANES)),  # d: from the view to the point, over the point's distance.
        ("squared_px", "f8", (LANES,)),
        ("residuals", "f8", (2, LANES)),  # These are weighted, like the derivatives.
        ("slopes", "f8", (2, 3, LANES)),  # The derivatives by d.
        ("by_point", "f8", (2, 3, LANES)),  # The derivatives by the point.
    ],
    align=True,
)
Batch = Any  # One record of each of those types.
Slot = Any


class TrackArrays(NamedTuple):
    """What kernels need of `Tracks`, which documents the fields."""

    offsets: np.ndarray
    view_index: np.ndarray  # numba reserves the name `view`.
    keypoint: np.ndarray
    share: np.ndarray
    order: np.ndarray


class Views(NamedTuple):
    """What the tracks are seen from."""

    image: np.ndarray  # (views,) int32.
    centres: np.ndarray  # (views, 3)
    scale_px: np.ndarray  # (views,) of Cauchy's loss.
    weights: np.ndarray  # (views,)
    noise_px: float  # A typical view's median error.
    cam_from_world: np.ndarray  # (images, 3, 3)
    lenses: np.ndarray  # (images, 4), as in `PairArrays`.
    bearings: np.ndarray  # (keypoints, 3) float32.


@routine
def load_batch(
    batch: Batch, slots: np.ndarray, tracks: TrackArrays, views: Views, start: int, stop: int
) -> int:
    """Load up to `LANES` tracks of `tracks.order[start:stop]`, and return the longest's length."""
    num_slots = 0
    for i in range(LANES):
        track = tracks.order[min(start + i, stop - 1)]
        batch.track[i] = track
        batch.length[i] = tracks.offsets[track + 1] - tracks.offsets[track]
        batch.length[i] *= start + i < stop
        num_slots = max(num_slots, batch.length[i])
    for i in range(LANES):
        first = tracks.offsets[batch.track[i]]
        origin = row(views.centres, tracks.view_index[first])
        for k in range(num_slots):
            slot = slots[k]
            exists = k < batch.length[i]
            observation = first + k * exists
            view = tracks.view_index[observation]
            image = views.image[view]
            rotation = matrix(views.cam_from_world[image])
            focal_px = views.lenses[image, 0]
            bearing = scale(1.0, row(views.bearings, tracks.keypoint[observation]))
            ray = apply(transpose(rotation), bearing)
            if views.lenses[image, 3]:
                axis = rotation[2]
                gain = -1.0 / max(bearing[2], 1e-3)
                u = add_scaled(rotation[0], gain * bearing[0], axis)
                v = add_scaled(rotation[1], gain * bearing[1], axis)
            else:
                axis = ray
                u, v = tangents(ray)
            set_lane(slot.ray, i, ray)
            set_lane(slot.baseline, i, add_scaled(origin, -1.0, row(views.centres, view)))
            set_lane(slot.rows[0], i, scale(focal_px, u))
            set_lane(slot.rows[1], i, scale(focal_px, v))
            set_lane(slot.axis, i, axis)
            slot.weight[i] = exists * views.weights[view] * tracks.share[observation]
            slot.inverse_scale2[i] = 1.0 / views.scale_px[view] ** 2
    return num_slots


@inline
def _project(slot: Slot, i: int, towards: Vec) -> tuple[float, float, float, float]:
    """The error's two coordinates and its squared length, and 1 / (n · d) or 0 if unseen."""
    depth = dot(lane(slot.axis, i), towards)
    along_ray = dot(lane(slot.ray, i), towards)
    within_60_deg = (along_ray > 0.0) & (4.0 * along_ray * along_ray > dot(towards, towards))
    seen = within_60_deg & (depth > 0.1 * along_ray * dot(lane(slot.axis, i), lane(slot.ray, i)))
    gain = 1.0 / depth if seen else 0.0
    x = gain * dot(lane(slot.rows[0], i), towards)
    y = gain * dot(lane(slot.rows[1], i), towards)
    return x, y, x * x + y * y if seen else UNSEEN_PX**2, gain


@inline
def _bounded_cost(slot: Slot, i: int, direction: Vec, inverse_distance: float) -> float:
    """It is at most 1, so that one wrong observation cannot choose the point."""
    towards = add_scaled(direction, inverse_distance, lane(slot.baseline, i))
    squared = _project(slot, i, towards)[2] * slot.inverse_scale2[i]
    return geman_mcclure_cost(squared * (1.0 / _OUTLIER_RATIO**2))


@routine
def start_points(batch: Batch, slots: np.ndarray, num_slots: int, in_front: bool) -> None:
    """Put each point on its first ray, at the distance that best suits the other rays."""
    for i in range(LANES):
        set_lane(batch.direction, i, lane(slots[0].ray, i))
        set_lane(batch.gradient, i, (0.0, TINY, 0.0))
    for k in range(1, num_slots):
        slot = slots[k]
        for i in range(LANES):
            ray = lane(slot.ray, i)
            baseline = lane(slot.baseline, i)
            lever = cross(ray, baseline)
            batch.gradient[0, i] -= slot.weight[i] * dot(
                cross(ray, lane(batch.direction, i)), lever
            )
            batch.gradient[1, i] += slot.weight[i] * dot(lever, lever)
            batch.gradient[2, i] = max(batch.gradient[2, i], dot(baseline, baseline))
    for i in range(LANES):
        longest_baseline = math.sqrt(batch.gradient[2, i]) or 1.0
        least = _FAR_PARALLAX_RAD / longest_baseline if in_front else -math.inf
        batch.least_inverse_distance[i] = least
        batch.inverse_distance[i] = max(
            batch.gradient[0, i] / (batch.gradient[1, i] + 1e-24), least
        )
        batch.root_weight[i] = 1.0


@routine
def try_point(batch: Batch, slots: np.ndarray, i: int, towards: Vec, weight: float) -> None:
    """Take the point at `towards / weight` from the first view, if it has a lower `cost`."""
    gain = 1.0 / math.sqrt(dot(towards, towards) + TINY)
    direction = scale(gain, towards)
    cost = 0.0
    for k in range(batch.length[i]):
        cost += _bounded_cost(slots[k], i, direction, gain * weight)
    if cost < batch.cost[i]:
        set_lane(batch.direction, i, direction)
        batch.inverse_distance[i] = gain * weight
        batch.cost[i] = cost


@routine
def _sample_points(batch: Batch, slots: np.ndarray, i: int) -> None:
    """While an observation of this track is off, try the points where two of its rays meet."""
    count = batch.length[i]
    for sample in range(min(count * (count - 1) // 2 - 1, _NUM_POINT_SAMPLES)):
        if batch.cost[i] < 0.1 * count + 0.2:
            break
        one = (count - 1 + sample * max(count // 5, 1)) % count
        near = slots[one]
        far = slots[(one + (count + 1) // 2) % count]
        ray = lane(near.ray, i)
        other_ray = lane(far.ray, i)
        lever = cross(add_scaled(lane(near.baseline, i), -1.0, lane(far.baseline, i)), other_ray)
        inverse_distance = dot(cross(ray, other_ray), lever) / (dot(lever, lever) + TINY)
        inverse_distance = max(inverse_distance, batch.least_inverse_distance[i], 0.0)
        towards = add_scaled(ray, -inverse_distance, lane(near.baseline, i))
        try_point(batch, slots, i, towards, inverse_distance)


@routine
def resample_points(batch: Batch, slots: np.ndarray, num_slots: int) -> None:
    """After `start_points`, find a better start for the tracks that a wrong observation misled."""
    for i in range(LANES):
        batch.cost[i] = 0.0
    for k in range(num_slots):
        slot = slots[k]
        for i in range(LANES):
            cost = _bounded_cost(slot, i, lane(batch.direction, i), batch.inverse_distance[i])
            batch.cost[i] += cost if slot.weight[i] > 0.0 else 0.0
    for i in range(LANES):
        _sample_points(batch, slots, i)


@routine
def _observe(batch: Batch, slot: Slot) -> None:
    """Linearise one slot's errors under Cauchy's loss, and add them to the points' equations."""
    for i in range(LANES):
        direction = lane(batch.direction, i)
        towards = add_scaled(direction, batch.inverse_distance[i], lane(slot.baseline, i))
        x, y, squared_px, gain = _project(slot, i, towards)
        loss_weight = cauchy_weight(squared_px * slot.inverse_scale2[i])
        root_weight = math.sqrt(slot.weight[i] * loss_weight)
        axis = lane(slot.axis, i)
        set_lane(slot.towards, i, towards)
        slot.squared_px[i] = squared_px
        slot.residuals[0, i] = root_weight * x
        slot.residuals[1, i] = root_weight * y
        gain *= root_weight
        set_lane(slot.slopes[0], i, scale(gain, add_scaled(lane(slot.rows[0], i), -x, axis)))
        set_lane(slot.slopes[1], i, scale(gain, add_scaled(lane(slot.rows[1], i), -y, axis)))
        batch.cost[i] += squared_px * loss_weight if slot.weight[i] > 0.0 else 0.0
    for coordinate in range(2):
        for i in range(LANES):
            slope = lane(slot.slopes[coordinate], i)
            a = dot(slope, lane(batch.tangents[0], i))
            b = dot(slope, lane(batch.tangents[1], i))
            c = dot(slope, lane(slot.baseline, i))
            set_lane(slot.by_point[coordinate], i, (a, b, c))
            batch.normal[0, i] += a * a
            batch.normal[1, i] += b * a
            batch.normal[2, i] += b * b
            batch.normal[3, i] += c * a
            batch.normal[4, i] += c * b
            batch.normal[5, i] += c * c
            residual = slot.residuals[coordinate, i]
            set_lane(batch.gradient, i, add_scaled(lane(batch.gradient, i), residual, (a, b, c)))


@inline
def _whiten(factor: np.ndarray, i: int, a: Vec) -> Vec:
    """L⁻¹ a, for a point's Cholesky factor L."""
    x = factor[0, i] * a[0]
    y = factor[2, i] * (a[1] - factor[1, i] * x)
    return x, y, factor[5, i] * (a[2] - factor[3, i] * x - factor[4, i] * y)


@routine
def _linearize_points(batch: Batch, slots: np.ndarray, num_slots: int) -> None:
    """Leave each point's Cholesky factor, with an inverted diagonal, and its whitened gradient."""
    m = batch.normal
    for i in range(LANES):
        u, v = tangents(lane(batch.direction, i))
        set_lane(batch.tangents[0], i, u)
        set_lane(batch.tangents[1], i, v)
        set_lane(batch.gradient, i, (0.0, 0.0, 0.0))
        batch.cost[i] = 0.0
        for entry in range(6):
            m[entry, i] = 0.0
    for k in range(num_slots):
        _observe(batch, slots[k])
    for i in range(LANES):
        m[0, i] = 1.0 / math.sqrt(m[0, i] * (1 + 1e-9) + 1e-12)
        m[1, i] *= m[0, i]
        m[3, i] *= m[0, i]
        m[2, i] = 1.0 / math.sqrt(m[2, i] * (1 + 1e-9) - m[1, i] ** 2 + 1e-12)
        m[4, i] = (m[4, i] - m[3, i] * m[1, i]) * m[2, i]
        m[5, i] = 1.0 / math.sqrt(m[5, i] * (1 + 1e-9) - m[3, i] ** 2 - m[4, i] ** 2 + 1e-12)
    for i in range(LANES):
        set_lane(batch.gradient, i, _whiten(m, i, lane(batch.gradient, i)))


@routine
def refine_points(batch: Batch, slots: np.ndarray, num_slots: int, num_steps: int) -> None:
    """Take Gauss-Newton steps from the start, and then linearise once more."""
    m = batch.normal
    for _ in range(num_steps):
        _linearize_points(batch, slots, num_slots)
        for i in range(LANES):
            room = batch.least_inverse_distance[i] - batch.inverse_distance[i]
            c = max(-m[5, i] * batch.gradient[2, i], room)
            b = -m[2, i] * (batch.gradient[1, i] + m[4, i] * c)
            a = -m[0, i] * (batch.gradient[0, i] + m[1, i] * b + m[3, i] * c)
            moved = add_scaled(lane(batch.direction, i), a, lane(batch.tangents[0], i))
            set_lane(batch.direction, i, unit(add_scaled(moved, b, lane(batch.tangents[1], i))))
            batch.inverse_distance[i] += c
    _linearize_points(batch, slots, num_slots)


@routine
def weigh_tracks(batch: Batch, noise_px: float) -> None:
    """After `refine_points`, lower the weight of tracks that fit badly or lie behind the views."""
    for i in range(LANES):
        deviation = batch.normal[5, i] * noise_px
        behind = min(batch.inverse_distance[i], 0.0) / (_BEHIND_RATIO * deviation)
        freedom = max(batch.length[i] - 1.5, 0.0)
        squares = batch.cost[i] / (noise_px * noise_px)
        precision = (_TRACK_PRIOR_VIEWS + freedom) / (_TRACK_PRIOR_VIEWS + squares)
        batch.root_weight[i] = math.sqrt(precision * geman_mcclure_weight(behind * behind))


@routine
def eliminate_points(batch: Batch, slots: np.ndarray, num_slots: int) -> None:
    """After `refine_points`, turn `by_point` into an orthonormal basis Q, and project it out of r.

    For the Jacobian J of any other unknowns, the Schur complement is then Jᵀ (I - Q Qᵀ) J, and the
    gradient is Jᵀ r.
    """
    for k in range(num_slots):
        slot = slots[k]
        for coordinate in range(2):
            for i in range(LANES):
                basis = _whiten(batch.normal, i, lane(slot.by_point[coordinate], i))
                residual = slot.residuals[coordinate, i] - dot(basis, lane(batch.gradient, i))
                slope = lane(slot.slopes[coordinate], i)
                set_lane(slot.by_point[coordinate], i, basis)
                slot.residuals[coordinate, i] = batch.root_weight[i] * residual
                set_lane(slot.slopes[coordinate], i, scale(batch.root_weight[i], slope))


@inline
def by_centre(batch: Batch, slot: Slot, i: int, coordinate: int) -> Vec:
    """An error's derivative by its view's centre."""
    return scale(-batch.inverse_distance[i], lane(slot.slopes[coordinate], i))
