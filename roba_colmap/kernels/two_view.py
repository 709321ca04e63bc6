"""Relative rotations from the matches alone.

Verified matches are mostly inliers, so no sampling is needed. Gauss-Newton descends the robust
Sampson cost from the rotation that overlays both views, once for each of a few baselines. Unlike
the linear solvers, that treats planes, panoramas and rays behind the camera like any other case.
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
    set_matrix,
    set_row,
    solve,
    tangents,
    times_transpose,
    transpose,
    turn,
    unit,
)
from .compiled import inline, kernel, routine, variable
from .matches import (
    CUTOFF_RATIO,
    LENS1,
    MAX_STEP_RAD,
    RESIDUAL,
    ROTATION,
    Block,
    Geometry,
    PairArrays,
    accumulate_gram,
    clear_gram,
    count_blocks,
    evaluate,
    favour_typical_parallax,
    gather,
    linearize,
    soft_median,
    weigh,
)
from .sampson import eliminate_baseline, move_baseline, pair_geometry, search_baseline

# A relative pose is fitted to this many matches. The refinement later uses all of them.
_POSE_SAMPLE_SIZE = 64
# A fit that needs more iterations has started near a wrong minimum.
_MAX_POSE_ITERATIONS = 15
# Two baselines that are nearer to each other than this belong to one minimum.
_SAME_BASELINE_COSINE = np.cos(np.radians(15.0))
# The fits start from these baselines, given as (along the mean bearing, across, across).
_BASELINE_SEEDS = np.array(
    [[0, 1, 0], [0, 0, 1], [1, 0, 0], [0.5, 1, 1], [0.5, 1, -1], [0.5, -1, 1], [0.5, -1, -1]]
)
# Of two poses that fit alike, the one that turns less is likelier. Beyond a small turn, a pose
# pays the cost of `_TURN_PENALTY` matches for each factor of e in its angle.
_SMALL_TURN_RAD = np.radians(2.0)
_TURN_PENALTY = 8.0


class RelativePoses(NamedTuple):
    """Each pair's best pose, and the best that differs from it. A plane can fit both."""

    cam1_from_cam2: np.ndarray  # (pairs, 2, 3, 3)
    baselines: np.ndarray  # (pairs, 2, 3) unit vectors in camera 1, of either sign.
    misfit_px: np.ndarray  # (pairs, 2); infinite where no pose was found.
    score: np.ndarray  # (pairs, 2) the logarithm of the misfit, plus a penalty for turning.


@routine
def _overlay(block: Block, count: int) -> tuple[Mat, Vec]:
    """The rotation that aligns the mean bearings and the roll about them, and the mean of `a`."""
    rotation = IDENTITY
    mean_a = IDENTITY[2]
    for i in range(count):
        block.weight[i] = 1.0
    spread = 1.0
    for _ in range(4):
        mean_a = mean_b = (0.0, 0.0, 1e-12)
        for i in range(count):
            mean_a = add_scaled(mean_a, block.weight[i], lane(block.a, i))
            mean_b = add_scaled(mean_b, block.weight[i], lane(block.b, i))
        mean_a = unit(mean_a)
        mean_b = unit(mean_b)
        (ua, va) = tangents(mean_a)
        (ub, vb) = tangents(mean_b)
        cosine = 1e-30
        sine = 0.0
        for i in range(count):
            a = lane(block.a, i)
            b = lane(block.b, i)
            cosine += block.weight[i] * (dot(a, ua) * dot(b, ub) + dot(a, va) * dot(b, vb))
            sine += block.weight[i] * (dot(a, va) * dot(b, ub) - dot(a, ua) * dot(b, vb))
        ua = unit(add_scaled(scale(cosine, ua), sine, va))
        basis_a = (mean_a, ua, cross(mean_a, ua))
        basis_b = (mean_b, ub, vb)
        rotation = times_transpose(transpose(basis_a), transpose(basis_b))
        for i in range(count):
            gap = add_scaled(lane(block.a, i), -1.0, apply(rotation, lane(block.b, i)))
            block.rows[RESIDUAL, i] = math.sqrt(dot(gap, gap))
        spread = soft_median(block, count, spread)
        weigh(block, count, 2.0 * spread)
    return rotation, mean_a


@routine
def _refine_pose(block: Block, count: int, geometry: Geometry, weigh_parallax: bool) -> Geometry:
    gram = block.gram
    num_rows = variable(LENS1)
    median_px = 10.0
    for _ in range(_MAX_POSE_ITERATIONS):
        linearize(block, count, geometry)
        median_px = soft_median(block, count, median_px)
        weigh(block, count, CUTOFF_RATIO * median_px)
        if weigh_parallax:
            favour_typical_parallax(block, count, geometry)
        clear_gram(block, num_rows)
        accumulate_gram(block, count, num_rows)
        eliminate_baseline(gram, num_rows)
        damping = 1e-9 * (gram[3, 3] + gram[4, 4] + gram[5, 5]) + 1e-9
        for i in range(ROTATION, LENS1):
            gram[i, i] += damping
        hessian = matrix(gram[ROTATION:LENS1, ROTATION:LENS1])
        gradient = gram[RESIDUAL, 3], gram[RESIDUAL, 4], gram[RESIDUAL, 5]
        step = scale(-1.0, solve(hessian, gradient))
        length = math.sqrt(dot(step, step))
        step = scale(MAX_STEP_RAD / max(length, MAX_STEP_RAD), step)
        step_u = gram[0, RESIDUAL] + dot((gram[0, 3], gram[0, 4], gram[0, 5]), step)
        step_v = gram[1, RESIDUAL] + dot((gram[1, 3], gram[1, 4], gram[1, 5]), step)
        rotation = turn(step, geometry.cam1_from_cam2)
        baseline = move_baseline(geometry.baseline, step_u, step_v)
        geometry = Geometry(rotation, baseline, geometry.lens1, geometry.lens2)
        if length < 3e-4 and abs(step_u) + abs(step_v) < 0.02:
            break
    return geometry


@routine
def _misfit_px(block: Block, count: int, geometry: Geometry) -> float:
    """The median residual, where a point behind a camera counts with its whole parallax."""
    best_px = math.inf
    for sign in (1.0, -1.0):
        evaluate(block, count, geometry)
        t = scale(sign, geometry.baseline)
        for i in range(count):
            a = lane(block.a, i)
            b = lane(block.turned_b, i)
            normal = cross(a, b)
            if min(dot(normal, cross(t, a)), dot(normal, cross(t, b))) < 0.0:
                block.rows[RESIDUAL, i] = geometry.lens1[0] * math.sqrt(1.0 - min(dot(a, b), 1.0))
        best_px = min(best_px, soft_median(block, count, 1.0))
    return best_px


@inline
def _angle_rad(a: Mat, b: Mat) -> float:
    trace = dot(a[0], b[0]) + dot(a[1], b[1]) + dot(a[2], b[2])
    return math.acos(min(max(0.5 * (trace - 1.0), -1.0), 1.0))


@kernel
def estimate_relative_poses(
    start: int,
    stop: int,
    scratch: np.ndarray,
    graph: PairArrays,
    favour_small_turns: bool,
    out: RelativePoses,
) -> None:
    """Few matches often fit a wrong pose with a large turn as well as the right one."""
    block = scratch[0]
    for pair in range(start, stop):
        stride = count_blocks(graph, pair, variable(_POSE_SAMPLE_SIZE))
        count = gather(block, graph, pair, variable(0), stride)
        overlay, forward = _overlay(block, count)
        u, v = tangents(forward)
        cam1_from_seed = transpose((forward, u, v))
        best = other = pair_geometry(graph, pair, overlay, forward)
        best_score = other_score = best_px = other_px = math.inf
        for seed in range(len(_BASELINE_SEEDS) + favour_small_turns):
            if seed < len(_BASELINE_SEEDS):
                baseline = unit(apply(cam1_from_seed, row(_BASELINE_SEEDS, seed)))
                found = pair_geometry(graph, pair, overlay, baseline)
            else:  # The overlay explains all parallax by turning, so also try not to turn at all.
                found = pair_geometry(graph, pair, IDENTITY, forward)
                found = search_baseline(block, count, found, math.inf, 0.0)
            # Weighing by parallax pays among repeated structure only, so every other seed does it.
            found = _refine_pose(block, count, found, seed % 2 == 0)
            found_px = _misfit_px(block, count, found)
            score = math.log(found_px)
            distinct = abs(dot(found.baseline, best.baseline)) < _SAME_BASELINE_COSINE
            if favour_small_turns:
                rotation = found.cam1_from_cam2
                small_rad = _SMALL_TURN_RAD
                penalty = math.log(_angle_rad(rotation, IDENTITY) + small_rad)
                score += _TURN_PENALTY / count * penalty
                distinct |= _angle_rad(rotation, best.cam1_from_cam2) > small_rad
            if score < best_score:
                best, found, best_px, found_px = found, best, found_px, best_px
                best_score, score = score, best_score
            if distinct and score < other_score:
                other = found
                other_px = found_px
                other_score = score
        for rank, pose in enumerate((best, other)):
            set_matrix(out.cam1_from_cam2[pair, rank], pose.cam1_from_cam2)
            set_row(out.baselines[pair], rank, pose.baseline)
        out.misfit_px[pair, 0] = best_px
        out.misfit_px[pair, 1] = other_px
        out.score[pair, 0] = best_score
        out.score[pair, 1] = other_score
