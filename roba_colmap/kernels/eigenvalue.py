"""The paper's cost of a pair: the smallest eigenvalue of M = Σ (a × R b)(a × R b)ᵀ.

M depends on the matches only through their moments F_ik = Σ a_i a_k b bᵀ, six symmetric matrices.
Pairs are stored in tiles, with the same number of all pairs side by side, so that vector
instructions work across pairs.

The paper is Lee and Civera, "Rotation-Only Bundle Adjustment", CVPR 2021. It takes this cost from
Kneip and Lynen, "Direct Optimization of Frame-to-Frame Rotation", ICCV 2013.
"""

import math
from typing import Any

import numpy as np

from .algebra import (
    IDENTITY,
    TINY,
    Mat,
    Vec,
    add_scaled,
    apply,
    cross,
    dot,
    lane,
    matrix,
    scale,
    set_lane,
    set_matrix,
    set_row,
    tangents,
    times_transpose,
    transpose,
    unit,
)
from .compiled import inline, kernel, routine, variable
from .intrinsics import prefetch
from .matches import BLOCK_SIZE, PairArrays, count_blocks, gather

LANES = 32
# Both indices run over xx, xy, xz, yy, yz, zz: the first of `a`, the second of `b`.
MOMENT_TILE = np.dtype([("moments", "f8", (6, 6, LANES))], align=True)
WORK_TILE = np.dtype(
    [
        ("cam1_from_world", "f8", (3, 3, LANES)),
        ("cam2_from_world", "f8", (3, 3, LANES)),
        ("cam1_from_cam2", "f8", (3, 3, LANES)),
        ("m", "f8", (3, 3, LANES)),
        ("eigenvalue", "f8", (LANES,)),
        ("baseline", "f8", (3, LANES)),
        ("gradient", "f8", (3, LANES)),
        ("hessian", "f8", (3, 3, LANES)),
    ],
    align=True,
)
Tile = Any  # One record of either type.

_FIRST = (0, 0, 0, 1, 1, 2)
_SECOND = (0, 1, 2, 1, 2, 2)
Moments = tuple[Mat, Mat, Mat, Mat, Mat, Mat]


@kernel
def sum_moments(
    start: int, stop: int, scratch: np.ndarray, graph: PairArrays, tiles: np.ndarray
) -> None:
    block = scratch[0]
    for pair in range(start, stop):
        moments = tiles[pair // LANES].moments
        num_blocks = count_blocks(graph, pair, variable(BLOCK_SIZE))
        for index in range(num_blocks):
            count = gather(block, graph, pair, index, num_blocks)
            for k in range(6):
                for i in range(count):
                    block.rows[k, i] = block.a[_FIRST[k], i] * block.a[_SECOND[k], i]
                    block.rows[6 + k, i] = block.b[_FIRST[k], i] * block.b[_SECOND[k], i]
            for k in range(6):
                for n in range(6):
                    total = 0.0
                    for i in range(count):
                        total += block.rows[k, i] * block.rows[6 + n, i]
                    moments[k, n, pair % LANES] += total


@inline
def _symmetric(f: np.ndarray, i: int) -> Mat:
    return (f[0, i], f[1, i], f[2, i]), (f[1, i], f[3, i], f[4, i]), (f[2, i], f[4, i], f[5, i])


@inline
def _load_moments(f: np.ndarray, i: int) -> Moments:
    xx = _symmetric(f[0], i)
    xy = _symmetric(f[1], i)
    xz = _symmetric(f[2], i)
    return xx, xy, xz, _symmetric(f[3], i), _symmetric(f[4], i), _symmetric(f[5], i)


@inline
def _load(m: np.ndarray, i: int) -> Mat:
    return lane(m[0], i), lane(m[1], i), lane(m[2], i)


@inline
def _save(m: np.ndarray, i: int, value: Mat) -> None:
    set_lane(m[0], i, value[0])
    set_lane(m[1], i, value[1])
    set_lane(m[2], i, value[2])


@inline
def _form(left: Vec, f: Mat, right: Vec) -> float:
    return dot(left, apply(f, right))


@inline
def _matrix_m(moments: Moments, rotation: Mat) -> Mat:
    """M, from the rows of cam1_from_cam2."""
    xx, xy, xz, yy, yz, zz = moments
    r1, r2, r3 = rotation
    m11 = _form(r3, yy, r3) - 2 * _form(r2, yz, r3) + _form(r2, zz, r2)
    m22 = _form(r1, zz, r1) - 2 * _form(r1, xz, r3) + _form(r3, xx, r3)
    m33 = _form(r2, xx, r2) - 2 * _form(r1, xy, r2) + _form(r1, yy, r1)
    m12 = _form(r1, yz, r3) - _form(r1, zz, r2) - _form(r3, xy, r3) + _form(r2, xz, r3)
    m13 = _form(r3, xy, r2) - _form(r2, xz, r2) - _form(r1, yy, r3) + _form(r2, yz, r1)
    m23 = _form(r1, xz, r2) - _form(r1, yz, r1) - _form(r3, xx, r2) + _form(r1, xy, r3)
    return (m11, m12, m13), (m12, m22, m23), (m13, m23, m33)


@routine
def _edge_cost(tile: Tile, i: int, cam1_from_cam2: Mat, square_root: bool) -> float:
    """The paper's Algorithm 1, with its symbols. Only the clamps against rounding are added."""
    (m11, m12, m13), (_, m22, m23), (_, _, m33) = _matrix_m(
        _load_moments(tile.moments, i), cam1_from_cam2
    )
    b1 = -m11 - m22 - m33
    b2 = -(m13**2) - m23**2 - m12**2 + m11 * m22 + m11 * m33 + m22 * m33
    b3 = m22 * m13**2 + m11 * m23**2 + m33 * m12**2 - m11 * m22 * m33 - 2 * m12 * m23 * m13
    s = 2 * b1**3 - 9 * b1 * b2 + 27 * b3
    root_t = math.sqrt(max(4 * (b1**2 - 3 * b2) ** 3, TINY))
    k = (root_t / 2) ** (1 / 3) * math.cos(math.acos(min(max(s / root_t, -1.0), 1.0)) / 3)
    eigenvalue = max((-b1 - 2 * k) / 3, 0.0)
    return math.sqrt(eigenvalue) if square_root else eigenvalue


@kernel
def evaluate_edge_costs(
    start: int,
    stop: int,
    tiles: np.ndarray,
    pairs: np.ndarray,
    cam_from_world: np.ndarray,
    square_root: bool,
    costs: np.ndarray,
) -> None:
    """The edge costs of the paper's Algorithm 3, given (4, images, 3, 3) rotations.

    Those are as they stand, then perturbed in x, y and z. Columns 0 to 3 of `costs` take each for
    camera 1. If there are seven columns, the last three take the perturbed ones for camera 2.
    """
    for pair in range(start, stop):
        for column in range(costs.shape[1]):
            first = matrix(cam_from_world[column if column < 4 else 0, pairs[pair, 0]])
            second = matrix(cam_from_world[0 if column < 4 else column - 3, pairs[pair, 1]])
            relative = times_transpose(first, second)
            costs[pair, column] = _edge_cost(
                tiles[pair // LANES], pair % LANES, relative, square_root
            )


@inline
def _shifted(m: Mat, shift: float) -> Mat:
    return (
        (m[0][0] - shift, m[0][1], m[0][2]),
        (m[1][0], m[1][1] - shift, m[1][2]),
        (m[2][0], m[2][1], m[2][2] - shift),
    )


@inline
def _smallest_eigenvalue(m: Mat) -> float:
    """The closed form about the mean eigenvalue, free of trigonometry so that it vectorises."""
    mean = (m[0][0] + m[1][1] + m[2][2]) * (1 / 3)
    x, y, z = _shifted(m, mean)
    spread = math.sqrt((dot(x, x) + dot(y, y) + dot(z, z)) * (1 / 6))
    # u = cos(φ / 3) - 1/2 solves 2u³ + 3u² = s². Two Newton steps take the guess to 1e-14.
    s2 = min(max(0.5 - dot(x, cross(y, z)) / (4 * spread**3 + TINY), 0.0), 1.0)
    s = math.sqrt(s2)
    u = s * (0.57735 + s * (-0.1071 + s * (0.0384 - s * 0.00865)))
    u -= (u * u * (2 * u + 3) - s2) / (6 * u * (u + 1) + TINY)
    u -= (u * u * (2 * u + 3) - s2) / (6 * u * (u + 1) + TINY)
    return mean - spread * (2 * u + 1)


@inline
def _null_vector(m: Mat) -> Vec:
    """The longest cross product of two rows. With none, any vector is as good as another."""
    best = cross(m[0], m[1])
    second = cross(m[1], m[2])
    third = cross(m[2], m[0])
    best = second if dot(second, second) > dot(best, best) else best
    best = third if dot(third, third) > dot(best, best) else best
    return unit((best[0] + 1e-140, best[1], best[2]))


@inline
def _essential(t: Vec, cam1_from_cam2: Mat) -> Mat:
    """E with aᵀ E b = t·(a × R b)."""
    r1, r2, r3 = cam1_from_cam2
    return (
        add_scaled(scale(t[2], r2), -t[1], r3),
        add_scaled(scale(t[0], r3), -t[2], r1),
        add_scaled(scale(t[1], r1), -t[0], r2),
    )


@inline
def _sum_products(f0: Mat, f1: Mat, f2: Mat, e: Mat) -> Vec:
    return add_scaled(add_scaled(apply(f0, e[0]), 1.0, apply(f1, e[1])), 1.0, apply(f2, e[2]))


@inline
def _contract(moments: Moments, e: Mat) -> Mat:
    """Σ (aᵀ E b) a bᵀ over the matches."""
    xx, xy, xz, yy, yz, zz = moments
    return _sum_products(xx, xy, xz, e), _sum_products(xy, yy, yz, e), _sum_products(xz, yz, zz, e)


@inline
def _inner(a: Mat, b: Mat) -> float:
    return dot(a[0], b[0]) + dot(a[1], b[1]) + dot(a[2], b[2])


@inline
def _by_rotation(contracted: Mat, e: Mat) -> Vec:
    """The inner products of a matrix with E's derivatives by the three rotations of camera 2."""
    x = cross(contracted[0], e[0])
    y = cross(contracted[1], e[1])
    z = cross(contracted[2], e[2])
    return add_scaled(add_scaled(x, 1.0, y), 1.0, z)


@inline
def _fetch(upcoming: Tile, part: int) -> None:
    """Request a sixth of the next tile. Such small bursts load while the arithmetic goes on."""
    for k in range(6):
        for i in range(0, LANES, 8):
            prefetch(upcoming.moments[part, k, i:])


@routine
def _differentiate(tile: Tile, work: Tile, upcoming: Tile) -> None:
    """λ and half its gradient, from dλ = tᵀ dM t. Short loops let their latencies overlap."""
    _fetch(upcoming, 1)
    for i in range(LANES):
        relative = times_transpose(_load(work.cam1_from_world, i), _load(work.cam2_from_world, i))
        _save(work.cam1_from_cam2, i, relative)
        _save(work.m, i, _matrix_m(_load_moments(tile.moments, i), relative))
    _fetch(upcoming, 2)
    for i in range(LANES):
        work.eigenvalue[i] = _smallest_eigenvalue(_load(work.m, i))
    _fetch(upcoming, 3)
    for i in range(LANES):
        set_lane(work.baseline, i, _null_vector(_shifted(_load(work.m, i), work.eigenvalue[i])))
    _fetch(upcoming, 4)
    for i in range(LANES):
        e = _essential(lane(work.baseline, i), _load(work.cam1_from_cam2, i))
        contracted = _contract(_load_moments(tile.moments, i), e)
        # The Rayleigh quotient keeps the digits that the closed form loses on a tiny eigenvalue.
        work.eigenvalue[i] = max(_inner(contracted, e), 0.0)
        world_from_cam2 = transpose(_load(work.cam2_from_world, i))
        set_lane(work.gradient, i, apply(world_from_cam2, _by_rotation(contracted, e)))


@routine
def _gauss_newton(tile: Tile, work: Tile) -> None:
    """JᵀJ for the rotation, in the world frame, with the baseline eliminated."""
    for axis in range(3):
        for i in range(LANES):
            e = _essential(lane(work.baseline, i), _load(work.cam1_from_cam2, i))
            cam2_from_world = _load(work.cam2_from_world, i)
            k = apply(cam2_from_world, IDENTITY[axis])
            turned = cross(e[0], k), cross(e[1], k), cross(e[2], k)
            products = _by_rotation(_contract(_load_moments(tile.moments, i), turned), e)
            set_lane(work.hessian[axis], i, apply(transpose(cam2_from_world), products))
    for i in range(LANES):
        t = lane(work.baseline, i)
        relative = _load(work.cam1_from_cam2, i)
        m = _load(work.m, i)
        moments = _load_moments(tile.moments, i)
        e = _essential(t, relative)
        world_from_cam2 = transpose(_load(work.cam2_from_world, i))
        # With directions that are conjugate under M, the baseline's unknowns go one at a time.
        u, v = tangents(t)
        damping = 1e-6 * (m[0][0] + m[1][1] + m[2][2]) + 1e-12
        uu = _form(u, m, u) + damping
        v = add_scaled(v, -_form(u, m, v) / uu, u)
        vv = _form(v, m, v) + damping
        by_u = apply(world_from_cam2, _by_rotation(_contract(moments, _essential(u, relative)), e))
        by_v = apply(world_from_cam2, _by_rotation(_contract(moments, _essential(v, relative)), e))
        x, y, z = _load(work.hessian, i)
        x = add_scaled(add_scaled(x, -by_u[0] / uu, by_u), -by_v[0] / vv, by_v)
        y = add_scaled(add_scaled(y, -by_u[1] / uu, by_u), -by_v[1] / vv, by_v)
        z = add_scaled(add_scaled(z, -by_u[2] / uu, by_u), -by_v[2] / vv, by_v)
        _save(work.hessian, i, (x, y, z))


@kernel
def linearize_eigenvalues(
    start: int,
    stop: int,
    scratch: np.ndarray,
    tiles: np.ndarray,
    pairs: np.ndarray,
    cam_from_world: np.ndarray,
    eigenvalues: np.ndarray,
    gradients: np.ndarray,
    hessians: np.ndarray,
) -> None:
    """For a range of tiles: λ, and half its gradient and Gauss-Newton Hessian by δ1 - δ2.

    An empty `hessians` skips those.
    """
    work = scratch[0]
    for index in range(start, stop):
        first = index * LANES
        count = min(LANES, len(pairs) - first)
        upcoming = tiles[min(index + 1, stop - 1)]
        _fetch(upcoming, 0)
        for i in range(count):
            _save(work.cam1_from_world, i, matrix(cam_from_world[pairs[first + i, 0]]))
            _save(work.cam2_from_world, i, matrix(cam_from_world[pairs[first + i, 1]]))
        _differentiate(tiles[index], work, upcoming)
        _fetch(upcoming, 5)
        for i in range(count):
            eigenvalues[first + i] = work.eigenvalue[i]
            set_row(gradients, first + i, lane(work.gradient, i))
        if len(hessians):
            _gauss_newton(tiles[index], work)
            for i in range(count):
                set_matrix(hessians[first + i], _load(work.hessian, i))
