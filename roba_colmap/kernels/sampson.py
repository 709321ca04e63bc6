"""Each pair's robust normal equations, with its baseline direction eliminated.

The residual is the Sampson error: Hartley and Zisserman, "Multiple View Geometry", section 11.4.
"""

import math
from typing import NamedTuple

import numpy as np

from .algebra import (
    IDENTITY,
    Mat,
    Vec,
    add_scaled,
    apply,
    cross,
    dot,
    lane,
    matrix,
    row,
    scale,
    set_row,
    tangents,
    times_transpose,
    transpose,
    unit,
)
from .compiled import inline, kernel, routine, variable
from .matches import (
    BLOCK_SIZE,
    CUTOFF_RATIO,
    LENS1,
    MAX_STEP_RAD,
    PRINCIPAL_POINT1,
    RESIDUAL,
    ROTATION,
    Block,
    Geometry,
    PairArrays,
    accumulate_gram,
    clear_gram,
    count_blocks,
    count_within,
    evaluate,
    favour_typical_parallax,
    gather,
    lens_of,
    linearize,
    linearize_lenses,
    linearize_principal_points,
    share_above,
    soft_median,
    weigh,
)

# A pair looks for another baseline while its median residual is this many times the noise.
_SEARCH_RATIO = 2.0
# Each sample has two matches. With half of them wrong, one sample is clean 97 % of the time.
_NUM_BASELINE_SAMPLES = 12
# Damping in proportion to a pair's cost keeps a rotation's step below about this angle.
_MAX_ROTATION_STEP_RAD = 0.25


class PairFits(NamedTuple):
    """How each pair fits the current rotations. Kernels start from it and update it."""

    baselines: np.ndarray  # (pairs, 3) unit vectors in camera 1, of either sign.
    median_px: np.ndarray  # (pairs,) soft median of the residuals; infinite before a fit.
    is_pure_rotation: np.ndarray  # (pairs,) bool: both cameras stand at one place.
    num_inliers: np.ndarray  # (pairs,) int64.


class PairEquations(NamedTuple):
    """For δ1 - δ2 in the world frame: d = 3, or 9 with the lenses, or 15 with principal points."""

    hessians: np.ndarray  # (pairs, d, d)
    gradients: np.ndarray  # (pairs, d)
    baseline_gains: np.ndarray  # (pairs, 2, d + 1): the baseline's step is gains @ (step, 1).


@inline
def pair_geometry(graph: PairArrays, pair: int, cam1_from_cam2: Mat, baseline: Vec) -> Geometry:
    lens1 = lens_of(graph.lenses, graph.pairs[pair, 0])
    return Geometry(cam1_from_cam2, baseline, lens1, lens_of(graph.lenses, graph.pairs[pair, 1]))


@inline
def _with_baseline(geometry: Geometry, baseline: Vec) -> Geometry:
    return Geometry(geometry.cam1_from_cam2, baseline, geometry.lens1, geometry.lens2)


@inline
def _epipolar_normal(block: Block, i: int, geometry: Geometry) -> Vec:
    return cross(lane(block.a, i), apply(geometry.cam1_from_cam2, lane(block.b, i)))


@routine
def search_baseline(
    block: Block, count: int, geometry: Geometry, median_px: float, good_px: float
) -> Geometry:
    """Try the baselines through two matches each, until one has a good median residual."""
    if median_px < math.inf:
        evaluate(block, count, geometry)
        median_px = soft_median(block, count, median_px)
    for sample in range(_NUM_BASELINE_SAMPLES):
        if median_px <= good_px:
            break
        first = sample * 5 % _NUM_BASELINE_SAMPLES * count // _NUM_BASELINE_SAMPLES
        second = (first + (6 - sample % 4) * count // 11 + 1) % count
        baseline = cross(
            _epipolar_normal(block, first, geometry), _epipolar_normal(block, second, geometry)
        )
        if dot(baseline, baseline) > 1e-60:
            candidate = _with_baseline(geometry, unit(baseline))
            evaluate(block, count, candidate)
            if share_above(block, count, median_px) < 0.49:
                geometry = candidate
                median_px = soft_median(block, count, median_px)
    return geometry


@routine
def eliminate_baseline(gram: np.ndarray, num_rows: int) -> None:
    """Take the Schur complement in place. Rows 0 and 1 are left holding the baseline's gains."""
    # Without parallax the baseline is free: damping keeps it from absorbing the rotation.
    damping = 1e-6 * (gram[0, 0] + gram[1, 1]) + 1e-12
    uu = gram[0, 0] + damping
    uv = gram[0, 1]
    vv = gram[1, 1] + damping
    inverse = 1.0 / (uu * vv - uv * uv)
    for i in range(RESIDUAL, num_rows):
        gain_u = inverse * (uv * gram[1, i] - vv * gram[0, i])
        gain_v = inverse * (uv * gram[0, i] - uu * gram[1, i])
        for j in range(i, num_rows):
            gram[i, j] += gain_u * gram[0, j] + gain_v * gram[1, j]
            gram[j, i] = gram[i, j]
        gram[0, i] = gain_u
        gram[1, i] = gain_v


@inline
def move_baseline(baseline: Vec, step_u: float, step_v: float) -> Vec:
    u, v = tangents(baseline)
    length = math.sqrt(step_u * step_u + step_v * step_v)
    step = add_scaled(scale(step_u, u), step_v, v)
    return unit(add_scaled(baseline, MAX_STEP_RAD / max(length, MAX_STEP_RAD), step))


@routine
def _store(gram: np.ndarray, cam1_from_world: Mat, out: PairEquations, pair: int) -> None:
    """Turn the rotation's rows and columns into the world frame, and copy them out."""
    size = out.gradients.shape[1]
    world_from_cam1 = transpose(cam1_from_world)
    for i in range(ROTATION, LENS1):
        gram[i, i] += abs(gram[RESIDUAL, RESIDUAL]) / (2 * _MAX_ROTATION_STEP_RAD) ** 2
    for i in range(ROTATION + size):
        turned = apply(world_from_cam1, (gram[i, 3], gram[i, 4], gram[i, 5]))
        gram[i, 3], gram[i, 4], gram[i, 5] = turned
    for j in range(ROTATION, ROTATION + size):
        turned = apply(world_from_cam1, (gram[3, j], gram[4, j], gram[5, j]))
        gram[3, j], gram[4, j], gram[5, j] = turned
    for i in range(size):
        for j in range(size):
            out.hessians[pair, i, j] = gram[ROTATION + i, ROTATION + j]
        out.gradients[pair, i] = gram[RESIDUAL, ROTATION + i]
    for i in range(2):
        for j in range(size):
            out.baseline_gains[pair, i, j] = gram[i, ROTATION + j]
        out.baseline_gains[pair, i, size] = gram[i, RESIDUAL]


@inline
def _current_geometry(
    graph: PairArrays, pair: int, cam_from_world: np.ndarray, baseline: Vec
) -> Geometry:
    image1 = graph.pairs[pair, 0]
    image2 = graph.pairs[pair, 1]
    relative = times_transpose(matrix(cam_from_world[image1]), matrix(cam_from_world[image2]))
    return pair_geometry(graph, pair, relative, baseline)


@routine
def _pure_rotation_median(block: Block, count: int, geometry: Geometry, guess_px: float) -> float:
    total = 0.0
    for axis in range(3):
        evaluate(block, count, _with_baseline(geometry, IDENTITY[axis]))
        total += soft_median(block, count, guess_px) ** 2
    return math.sqrt(total / 3)


@kernel
def linearize_pairs(
    start: int,
    stop: int,
    scratch: np.ndarray,
    graph: PairArrays,
    cam_from_world: np.ndarray,
    noise_px: float,
    inlier_px: float,
    weigh_parallax: bool,
    fits: PairFits,
    out: PairEquations,
) -> None:
    """Weigh each pair's matches and sum up their normal equations.

    The loss scale is a multiple of the pair's median residual, so it shrinks as the pair converges,
    until that median reaches `noise_px`. A pair that fits badly first looks for a better baseline.
    """
    block = scratch[0]
    num_rows = ROTATION + out.gradients.shape[1]
    for pair in range(start, stop):
        geometry = _current_geometry(graph, pair, cam_from_world, row(fits.baselines, pair))
        is_pure_rotation = fits.is_pure_rotation[pair]
        median_px = fits.median_px[pair]
        num_inliers = 0
        # A pure rotation meets the epipolar constraint of any baseline, so of all three axes.
        num_axes = 3 if is_pure_rotation else 1
        clear_gram(block, num_rows)
        num_blocks = count_blocks(graph, pair, variable(BLOCK_SIZE))
        for index in range(num_blocks):
            count = gather(block, graph, pair, index, num_blocks)
            if index == 0 and is_pure_rotation:
                median_px = _pure_rotation_median(block, count, geometry, median_px)
            elif index == 0 and median_px > _SEARCH_RATIO * noise_px:
                geometry = search_baseline(
                    block, count, geometry, median_px, _SEARCH_RATIO * noise_px
                )
                set_row(fits.baselines, pair, geometry.baseline)
            for axis in range(num_axes):
                if is_pure_rotation:
                    geometry = _with_baseline(geometry, IDENTITY[axis])
                linearize(block, count, geometry)
                if num_rows > LENS1:
                    linearize_lenses(block, count, geometry)
                if num_rows > PRINCIPAL_POINT1:
                    linearize_principal_points(block, count, geometry)
                if index == 0 and not is_pure_rotation:
                    median_px = soft_median(block, count, median_px)
                num_inliers += count_within(block, count, inlier_px)
                weigh(block, count, CUTOFF_RATIO * max(median_px, noise_px))
                if weigh_parallax and not is_pure_rotation:
                    favour_typical_parallax(block, count, geometry)
                accumulate_gram(block, count, num_rows)
        if is_pure_rotation:
            for j in range(num_rows):
                block.gram[0, j] = block.gram[1, j] = 0.0
        cost = block.gram[RESIDUAL, RESIDUAL]
        eliminate_baseline(block.gram, num_rows)
        if fits.median_px[pair] == math.inf:  # A first baseline is rough, but about to improve.
            median_px *= math.sqrt(max(block.gram[RESIDUAL, RESIDUAL] / (cost + 1e-300), 0.25))
        fits.median_px[pair] = median_px
        fits.num_inliers[pair] = num_inliers // num_axes
        _store(block.gram, matrix(cam_from_world[graph.pairs[pair, 0]]), out, pair)


@kernel
def move_baselines(start: int, stop: int, steps: np.ndarray, baselines: np.ndarray) -> None:
    """Apply (pairs, 2) steps along the baselines' tangents."""
    for pair in range(start, stop):
        moved = move_baseline(row(baselines, pair), steps[pair, 0], steps[pair, 1])
        set_row(baselines, pair, moved)


@kernel
def mark_inliers(
    start: int,
    stop: int,
    scratch: np.ndarray,
    graph: PairArrays,
    cam_from_world: np.ndarray,
    baselines: np.ndarray,
    max_residual_px: float,
    is_inlier: np.ndarray,
) -> None:
    """Flag the matches near their epipolar lines."""
    block = scratch[0]
    for pair in range(start, stop):
        geometry = _current_geometry(graph, pair, cam_from_world, row(baselines, pair))
        num_blocks = count_blocks(graph, pair, variable(BLOCK_SIZE))
        for index in range(num_blocks):
            count = gather(block, graph, pair, index, num_blocks)
            evaluate(block, count, geometry)
            for i in range(count):
                is_inlier[block.match[i]] = abs(block.rows[RESIDUAL, i]) <= max_residual_px


@kernel
def measure_parallax(
    start: int,
    stop: int,
    scratch: np.ndarray,
    graph: PairArrays,
    cam_from_world: np.ndarray,
    parallax_rad: np.ndarray,
) -> None:
    """The typical angle between a pair's matched rays, from a few of them."""
    block = scratch[0]
    for pair in range(start, stop):
        relative = _current_geometry(graph, pair, cam_from_world, IDENTITY[0]).cam1_from_cam2
        count = gather(block, graph, pair, variable(0), count_blocks(graph, pair, variable(8)))
        for i in range(count):
            gap = add_scaled(lane(block.a, i), -1.0, apply(relative, lane(block.b, i)))
            block.rows[RESIDUAL, i] = 1e3 * math.sqrt(dot(gap, gap))  # As if f were 1000 px.
        parallax_rad[pair] = soft_median(block, count, 1e2) / 1e3
