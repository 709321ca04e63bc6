"""Three-vectors and 3x3 matrices as tuples, which live in registers and vectorise across a loop."""

import math

import numpy as np

from .compiled import inline

Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]  # Rows.

TINY = 1e-300  # Added to a denominator so that 0 / 0 gives 0 without a branch.
IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@inline
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def scale(factor: float, a: Vec) -> Vec:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def add_scaled(a: Vec, factor: float, b: Vec) -> Vec:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def unit(a: Vec) -> Vec:
    return scale(1.0 / math.sqrt(dot(a, a) + TINY), a)


@inline
def tangents(a: Vec) -> tuple[Vec, Vec]:
    """Two vectors that complete the unit vector `a` to a right-handed basis."""
    least_aligned = (1.0, 0.0, 0.0) if abs(a[0]) < 0.6 else (0.0, 1.0, 0.0)
    u = unit(cross(a, least_aligned))
    return u, cross(a, u)


@inline
def apply(m: Mat, a: Vec) -> Vec:
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@inline
def transpose(m: Mat) -> Mat:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inline
def times_transpose(a: Mat, b: Mat) -> Mat:
    """A Bᵀ."""
    return apply(b, a[0]), apply(b, a[1]), apply(b, a[2])


@inline
def solve(m: Mat, rhs: Vec) -> Vec:
    """Cramer's rule for a symmetric matrix."""
    adjugate = cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])
    return scale(1.0 / (dot(m[0], adjugate[0]) + TINY), apply(adjugate, rhs))


@inline
def turn(rotvec_rad: Vec, m: Mat) -> Mat:
    """Exp(rotvec) M to second order, by the Cayley map: an exact rotation without trigonometry."""
    half = scale(0.5, rotvec_rad)
    gain = 2.0 / (1.0 + dot(half, half))
    x, y, z = transpose(m)
    hx = cross(half, x)
    hy = cross(half, y)
    hz = cross(half, z)
    x = add_scaled(x, gain, add_scaled(hx, 1.0, cross(half, hx)))
    y = add_scaled(y, gain, add_scaled(hy, 1.0, cross(half, hy)))
    z = add_scaled(z, gain, add_scaled(hz, 1.0, cross(half, hz)))
    return transpose((x, y, z))


@inline
def row(array: np.ndarray, i: int) -> Vec:
    return array[i, 0], array[i, 1], array[i, 2]


@inline
def set_row(array: np.ndarray, i: int, a: Vec) -> None:
    array[i, 0], array[i, 1], array[i, 2] = a


@inline
def lane(array: np.ndarray, i: int) -> Vec:
    """Column `i` of a (3, n) array, the layout that vector instructions load from."""
    return array[0, i], array[1, i], array[2, i]


@inline
def set_lane(array: np.ndarray, i: int, a: Vec) -> None:
    array[0, i], array[1, i], array[2, i] = a


@inline
def matrix(array: np.ndarray) -> Mat:
    return (
        (array[0, 0], array[0, 1], array[0, 2]),
        (array[1, 0], array[1, 1], array[1, 2]),
        (array[2, 0], array[2, 1], array[2, 2]),
    )


@inline
def set_matrix(array: np.ndarray, m: Mat) -> None:
    array[0, 0], array[0, 1], array[0, 2] = m[0]
    array[1, 0], array[1, 1], array[1, 2] = m[1]
    array[2, 0], array[2, 1], array[2, 2] = m[2]
