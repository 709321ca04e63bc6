"""Work on one block of a pair's matches, vectorised across the matches.

A match is a bearing `a` in camera 1 and a bearing `b` in camera 2. With R = cam1_from_cam2 and t
the direction of the baseline in camera 1, its epipolar error is e = t·(a × R b). Its residual is
e divided by the error that one pixel of keypoint noise would cause: the Sampson distance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .algebra import (
    TINY,
    Mat,
    Vec,
    add_scaled,
    apply,
    cross,
    dot,
    lane,
    row,
    scale,
    set_lane,
    tangents,
    transpose,
)
from .compiled import inline, routine
from .intrinsics import prefetch
from .losses import geman_mcclure_cost, geman_mcclure_weight, improved_soft_median

# The linearisation holds for rotations and for turns of a baseline up to this angle.
MAX_STEP_RAD = 0.3
# The loss scale of a match is this many soft medians, which is 2.75 standard deviations.
CUTOFF_RATIO = 4.5
# The first iterations lower the weight of a match whose parallax is this many deviations off.
_PARALLAX_CUTOFF = 2.5
# The Sampson denominator vanishes at the epipole, so we add the square of half a degree.
_EPIPOLE_FLOOR = 1e-4

# Not a power of two, or all rows of a block would compete for the same cache sets.
BLOCK_SIZE = 248

# Rows of the Jacobian, in triples. The residual rides along, so one Gram matrix holds the
# Hessian, the gradient and the cost.
BASELINE = 0
RESIDUAL = 2
ROTATION = 3
LENS1 = 6
LENS2 = 9
PRINCIPAL_POINT1 = 12  # Each of these has two rows, and a third of zeros.
PRINCIPAL_POINT2 = 15
NUM_ROWS = 18

BLOCK = np.dtype(
    [
        ("match", "i8", (BLOCK_SIZE,)),  # Indices into all matches.
        ("a", "f8", (3, BLOCK_SIZE)),
        ("b", "f8", (3, BLOCK_SIZE)),
        ("rows", "f8", (NUM_ROWS, BLOCK_SIZE)),
        ("weight", "f8", (BLOCK_SIZE,)),
        ("parallax", "f8", (BLOCK_SIZE,)),
        ("move_a", "f8", (3, BLOCK_SIZE)),
        ("move_b", "f8", (3, BLOCK_SIZE)),
        ("turned_b", "f8", (3, BLOCK_SIZE)),
        ("gain", "f8", (BLOCK_SIZE,)),
        ("gram", "f8", (NUM_ROWS, NUM_ROWS)),
    ],
    align=True,
)
Block = Any  # One record of that type.

# Residuals below this are rounding in the float32 keypoints.
MIN_SCALE_PX = 1e-4


class PairArrays(NamedTuple):
    """What kernels need of a view graph, which documents the fields."""

    bearings: np.ndarray
    keypoint_offsets: np.ndarray
    pairs: np.ndarray
    match_ranges: np.ndarray
    matches: np.ndarray
    is_inlier: np.ndarray
    num_matches: np.ndarray
    lenses: np.ndarray  # (images, 4): focal length in pixels, k1, k2, 1 if perspective else 0.


Lens = tuple[float, float, float, float]


class Geometry(NamedTuple):
    """What stays the same for all matches of a pair."""

    cam1_from_cam2: Mat
    baseline: Vec
    lens1: Lens
    lens2: Lens


@inline
def lens_of(lenses: np.ndarray, image: int) -> Lens:
    return lenses[image, 0], lenses[image, 1], lenses[image, 2], lenses[image, 3]


@inline
def count_blocks(graph: PairArrays, pair: int, size: int) -> int:
    return (graph.num_matches[pair] + size - 1) // size


@routine
def gather(block: Block, graph: PairArrays, pair: int, first: int, stride: int) -> int:
    """Load every `stride`-th inlier match, so that each block is a fair sample of its pair."""
    start = graph.match_ranges[pair, 0]
    stop = graph.match_ranges[pair, 1]
    count = (graph.num_matches[pair] - first + stride - 1) // stride
    if graph.num_matches[pair] == stop - start:
        for i in range(count):
            block.match[i] = start + first + i * stride
    else:
        rank = num_found = 0
        for match in range(start, stop):
            if graph.is_inlier[match] and rank == first + num_found * stride:
                block.match[num_found] = match
                num_found += 1
            rank += graph.is_inlier[match]
    bearings1 = graph.bearings[graph.keypoint_offsets[graph.pairs[pair, 0]] :]
    bearings2 = graph.bearings[graph.keypoint_offsets[graph.pairs[pair, 1]] :]
    # Bearings are scattered in memory. A loop this short keeps many more requests in flight.
    for i in range(count):
        index = np.uint64(block.match[i])
        prefetch(bearings1[graph.matches[index, 0]])
        prefetch(bearings2[graph.matches[index, 1]])
    for i in range(count):
        index = np.uint64(block.match[i])
        a = row(bearings1, graph.matches[index, 0])
        b = row(bearings2, graph.matches[index, 1])
        set_lane(block.a, i, a)
        set_lane(block.b, i, b)
    return count


@inline
def padded(count: int) -> int:
    """Round up to whole vectors. The stale matches that this adds get no weight."""
    return (count + 7) & ~7


@inline
def _noise_response(bearing: Vec, normal: Vec, axis: Vec, lens: Lens) -> tuple[Vec, float]:
    """The bearing's covariance for one pixel of noise times `normal`, and its isotropic scale.

    Perspective images are noisy within their plane, all others evenly on the sphere.
    """
    focal_px, _, _, perspective = lens
    depth = 1.0 + perspective * (dot(bearing, axis) - 1.0)
    variance = depth * depth * (1.0 / (focal_px * focal_px))
    return scale(variance, add_scaled(normal, -perspective * dot(normal, axis), axis)), variance


@inline
def _epipolar(a: Vec, b: Vec, geometry: Geometry) -> tuple[float, float, Vec, Vec]:
    """The error, its variance, and the moves of `a` and `b` that change it most cheaply."""
    normal_a = cross(b, geometry.baseline)
    normal_b = cross(geometry.baseline, a)
    axis2 = transpose(geometry.cam1_from_cam2)[2]
    move_a, variance_a = _noise_response(a, normal_a, (0.0, 0.0, 1.0), geometry.lens1)
    move_b, variance_b = _noise_response(b, normal_b, axis2, geometry.lens2)
    floor = _EPIPOLE_FLOOR * (variance_a + variance_b) + 1e-30
    return dot(a, normal_a), dot(move_a, normal_a) + dot(move_b, normal_b) + floor, move_a, move_b


@routine
def evaluate(block: Block, count: int, geometry: Geometry) -> None:
    """Fill the residual row, in pixels. Short loops let their latencies overlap."""
    for i in range(padded(count)):
        set_lane(block.turned_b, i, apply(geometry.cam1_from_cam2, lane(block.b, i)))
    for i in range(padded(count)):
        error, variance, move_a, move_b = _epipolar(
            lane(block.a, i), lane(block.turned_b, i), geometry
        )
        block.rows[RESIDUAL, i] = error
        block.gain[i] = variance
        set_lane(block.move_a, i, move_a)
        set_lane(block.move_b, i, move_b)
    for i in range(padded(count)):
        block.gain[i] = 1.0 / math.sqrt(block.gain[i])
        block.rows[RESIDUAL, i] *= block.gain[i]


@routine
def linearize(block: Block, count: int, geometry: Geometry) -> None:
    """Fill the residual and its derivatives by the baseline and by a rotation in camera 1.

    The derivatives are taken after moving the match onto the epipolar plane. That accounts for
    the changing denominator, which would otherwise bias short baselines and focal lengths.
    """
    evaluate(block, count, geometry)
    for i in range(padded(count)):
        distance = -block.rows[RESIDUAL, i] * block.gain[i]
        set_lane(block.move_a, i, add_scaled(lane(block.a, i), distance, lane(block.move_a, i)))
        set_lane(
            block.move_b, i, add_scaled(lane(block.turned_b, i), distance, lane(block.move_b, i))
        )
    t = geometry.baseline
    u, v = tangents(t)
    for i in range(padded(count)):
        a = lane(block.move_a, i)
        b = lane(block.move_b, i)
        gain = block.gain[i]
        normal = scale(gain, cross(a, b))
        block.rows[BASELINE, i] = dot(normal, u)
        block.rows[BASELINE + 1, i] = dot(normal, v)
        set_lane(block.rows[ROTATION:LENS1], i, scale(gain, cross(b, cross(t, a))))


@inline
def _radial_terms(z: float, lens: Lens) -> tuple[float, float, float, float]:
    """For a ray with z = cos θ: q², θ / sin θ, and the distorted radius over q and its slope."""
    _, k1, k2, perspective = lens
    # q is tan θ or θ. The series for θ² and θ / sin θ hold to 3 % at 90°, and vectorise.
    h = 1.0 - z
    angle2 = h * (2.0 + h * (1 / 3 + h * (4 / 45 + h / 35)))
    stretch = 1.0 + h * (1 / 3 + h * (2 / 15 + h * 2 / 35))
    q2 = 1.0 / max(z * z, 1e-4) - 1.0 if perspective else angle2
    slope = max(1.0 + q2 * (3.0 * k1 + 5.0 * k2 * q2), 0.1)
    return q2, stretch, 1.0 + q2 * (k1 + k2 * q2), slope


@inline
def lens_derivative(by_depth: float, z: float, lens: Lens) -> Vec:
    """By log focal length, k1 and k2, for a pixel radius of f q (1 + k1 q² + k2 q⁴)."""
    q2, stretch, distortion, slope = _radial_terms(z, lens)
    gain = by_depth * (z if lens[3] else stretch) / slope
    return gain * distortion, gain * q2, gain * q2 * q2


@inline
def principal_point_derivative(by_bearing: Vec, bearing: Vec, lens: Lens) -> Vec:
    """By its coordinates in focal lengths, from the derivative by a bearing in its camera.

    A pixel's move turns the ray by different amounts along its radius and across it.
    """
    x, y, z = bearing
    _, stretch, distortion, slope = _radial_terms(z, lens)
    across = (z if lens[3] else 1.0 / stretch) / max(distortion, 0.1)
    along = (z * z if lens[3] else 1.0) / slope
    radial = by_bearing[2] * (along - across * z) / (x * x + y * y + 1e-6)
    return radial * x - across * by_bearing[0], radial * y - across * by_bearing[1], 0.0


@routine
def linearize_lenses(block: Block, count: int, geometry: Geometry) -> None:
    """After `linearize`, fill the derivatives by both lenses."""
    t = geometry.baseline
    axis2 = transpose(geometry.cam1_from_cam2)[2]
    # A radial lens only slides a ray along its optical axis.
    for i in range(padded(count)):
        by_depth = block.gain[i] * cross(lane(block.move_b, i), t)[2]
        set_lane(
            block.rows[LENS1:LENS2],
            i,
            lens_derivative(by_depth, block.move_a[2, i], geometry.lens1),
        )
    for i in range(padded(count)):
        by_depth = block.gain[i] * dot(cross(t, lane(block.move_a, i)), axis2)
        z = dot(lane(block.move_b, i), axis2)
        set_lane(
            block.rows[LENS2:PRINCIPAL_POINT1], i, lens_derivative(by_depth, z, geometry.lens2)
        )


@routine
def linearize_principal_points(block: Block, count: int, geometry: Geometry) -> None:
    """After `linearize`, fill the derivatives by both principal points."""
    t = geometry.baseline
    cam2_from_cam1 = transpose(geometry.cam1_from_cam2)
    for i in range(padded(count)):
        by_a = scale(block.gain[i], cross(lane(block.move_b, i), t))
        derivative = principal_point_derivative(by_a, lane(block.move_a, i), geometry.lens1)
        set_lane(block.rows[PRINCIPAL_POINT1:PRINCIPAL_POINT2], i, derivative)
    for i in range(padded(count)):
        by_b = apply(cam2_from_cam1, scale(block.gain[i], cross(t, lane(block.move_a, i))))
        b = apply(cam2_from_cam1, lane(block.move_b, i))
        derivative = principal_point_derivative(by_b, b, geometry.lens2)
        set_lane(block.rows[PRINCIPAL_POINT2:], i, derivative)


@routine
def share_above(block: Block, count: int, scale_px: float) -> float:
    """A smooth share of the residuals that exceed the scale."""
    gain = 1.0 / (scale_px * scale_px)
    total = 0.0
    for i in range(count):
        total += geman_mcclure_cost(gain * block.rows[RESIDUAL, i] ** 2)
    return total / count


@routine
def soft_median(block: Block, count: int, guess_px: float) -> float:
    """The scale with a smooth share of one half above it."""
    scale_px = max(guess_px, MIN_SCALE_PX) if guess_px < math.inf else 1.0
    for _ in range(20):
        share = share_above(block, count, scale_px)
        scale_px = max(improved_soft_median(scale_px, share), MIN_SCALE_PX)
        if abs(share - 0.5) < 0.01 or (scale_px == MIN_SCALE_PX and share < 0.5):
            break
    return scale_px


@routine
def weigh(block: Block, count: int, cutoff_px: float) -> None:
    """Fill the Geman-McClure weights."""
    gain = 1.0 / (cutoff_px * cutoff_px + TINY)
    for i in range(padded(count)):
        weight = geman_mcclure_weight(gain * block.rows[RESIDUAL, i] ** 2)
        block.weight[i] = weight if i < count else 0.0


@routine
def count_within(block: Block, count: int, max_residual_px: float) -> int:
    total = 0
    for i in range(count):
        total += abs(block.rows[RESIDUAL, i]) <= max_residual_px
    return total


@routine
def favour_typical_parallax(block: Block, count: int, geometry: Geometry) -> None:
    """Lower the weights of matches whose parallax is unusual for the pair.

    A window matched to its neighbour lies almost on its epipolar line, but at a depth all its
    own. That gives it the leverage to pull the line onto itself, where no residual shows it.
    """
    for i in range(padded(count)):
        a = lane(block.a, i)
        b = lane(block.turned_b, i)
        normal = cross(geometry.baseline, a)
        block.parallax[i] = dot(cross(a, b), normal) / (dot(normal, normal) + 1e-2)
    centre = 0.0
    gain = 0.0
    for _ in range(5):
        total = TINY
        first = 0.0
        second = 0.0
        for i in range(padded(count)):
            offset = block.parallax[i] - centre
            weight = block.weight[i] * geman_mcclure_weight(gain * offset * offset)
            total += weight
            first += weight * offset
            second += weight * offset * offset
        centre += first / total
        variance = max(second / total - (first / total) ** 2, 1e-20)
        gain = 1.0 / (_PARALLAX_CUTOFF**2 * variance)
    for i in range(padded(count)):
        block.weight[i] *= geman_mcclure_weight(gain * (block.parallax[i] - centre) ** 2)


@routine
def clear_gram(block: Block, num_rows: int) -> None:
    for i in range(num_rows):
        for j in range(num_rows):
            block.gram[i, j] = 0.0


@routine
def accumulate_gram(block: Block, count: int, num_rows: int) -> None:
    """Add J W Jᵀ to the upper triangle, in 3x3 tiles that fit the vector registers."""
    for top in range(0, num_rows, 3):
        for left in range(top, num_rows, 3):
            above = block.rows[top : top + 3]
            beside = block.rows[left : left + 3]
            x = y = z = (0.0, 0.0, 0.0)
            for i in range(padded(count)):
                weighted = scale(block.weight[i], lane(above, i))
                other = lane(beside, i)
                x = add_scaled(x, weighted[0], other)
                y = add_scaled(y, weighted[1], other)
                z = add_scaled(z, weighted[2], other)
            for j in range(3):
                block.gram[top, left + j] += x[j]
                block.gram[top + 1, left + j] += y[j]
                block.gram[top + 2, left + j] += z[j]
