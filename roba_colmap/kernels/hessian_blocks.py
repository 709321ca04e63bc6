"""Products with a sum of small dense Hessians, and its entries within a band."""

from typing import NamedTuple

import numpy as np

from .algebra import apply, matrix
from .compiled import inline, kernel


class HessianArrays(NamedTuple):
    """Unknown `i` of a Hessian block is `x[plus[i]] - x[minus[i]]`, so it may be a difference.

    Column -1 stands for nothing. Vectors carry one more entry for it, which is zero in an input
    and is ignored in an output.
    """

    plus: np.ndarray  # (blocks, d) int32 columns.
    minus: np.ndarray  # (blocks, d) int32 columns.
    hessians: np.ndarray  # (blocks, d, d) float64.
    gradients: np.ndarray  # (blocks, d) float64.
    weights: np.ndarray  # (blocks,) float64.


@inline
def unknown(hessian_blocks: HessianArrays, item: int, i: int, x: np.ndarray) -> float:
    return x[hessian_blocks.plus[item, i]] - x[hessian_blocks.minus[item, i]]


@inline
def _scatter(
    hessian_blocks: HessianArrays, item: int, i: int, value: float, out: np.ndarray
) -> None:
    out[hessian_blocks.plus[item, i]] += hessian_blocks.weights[item] * value
    out[hessian_blocks.minus[item, i]] -= hessian_blocks.weights[item] * value


@kernel
def sum_gradients(hessian_blocks: HessianArrays, out: np.ndarray) -> None:
    for item in range(len(hessian_blocks.weights)):
        for i in range(hessian_blocks.plus.shape[1]):
            _scatter(hessian_blocks, item, i, hessian_blocks.gradients[item, i], out)


@kernel
def multiply_hessian_blocks(
    start: int,
    stop: int,
    values: np.ndarray,
    hessian_blocks: HessianArrays,
    x: np.ndarray,
    partial: np.ndarray,
) -> None:
    """Split the Hessian blocks into `len(partial)` shares, and add each share's H x to its own row.

    `values` is room for one Hessian block's unknowns.
    """
    count, size = hessian_blocks.plus.shape
    for share in range(start, stop):
        out = partial[share]
        for item in range(count * share // len(partial), count * (share + 1) // len(partial)):
            if size == 3:  # This is the commonest size, and fits in registers.
                first = unknown(hessian_blocks, item, 0, x)
                second = unknown(hessian_blocks, item, 1, x)
                third = unknown(hessian_blocks, item, 2, x)
                product = apply(matrix(hessian_blocks.hessians[item]), (first, second, third))
                for i in range(3):
                    _scatter(hessian_blocks, item, i, product[i], out)
                continue
            for i in range(size):
                values[i] = unknown(hessian_blocks, item, i, x)
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += hessian_blocks.hessians[item, i, j] * values[j]
                _scatter(hessian_blocks, item, i, total, out)


@kernel
def follow_step(
    start: int,
    stop: int,
    hessian_blocks: HessianArrays,
    gains: np.ndarray,
    step: np.ndarray,
    out: np.ndarray,
) -> None:
    """Back-substitute: a block's eliminated unknowns move by `gains @ (its unknowns, 1)`."""
    size = hessian_blocks.plus.shape[1]
    for item in range(start, stop):
        for k in range(gains.shape[1]):
            total = gains[item, k, size]
            for i in range(size):
                total += gains[item, k, i] * unknown(hessian_blocks, item, i, step)
            out[item, k] = total


@kernel
def assemble_hessian_blocks(
    start: int,
    stop: int,
    bounds: np.ndarray,
    hessian_blocks: HessianArrays,
    position: np.ndarray,
    cluster: np.ndarray,
    band: np.ndarray,
) -> None:
    """Add the entries within clusters to `band[column, row - column]`, as `Layout` says.

    The range is of the stretches into which `bounds` divides the band's columns.
    """
    first, last = bounds[start], bounds[stop]
    size = hessian_blocks.plus.shape[1]
    for item in range(len(hessian_blocks.weights)):
        for end in range(2 * size):
            j = end // 2
            column = hessian_blocks.minus[item, j] if end % 2 else hessian_blocks.plus[item, j]
            left = position[column]
            weight = -hessian_blocks.weights[item] if end % 2 else hessian_blocks.weights[item]
            for i in range(size if first <= left < last else 0):
                value = weight * hessian_blocks.hessians[item, j, i]
                added = hessian_blocks.plus[item, i]
                subtracted = hessian_blocks.minus[item, i]
                if position[added] >= left and cluster[added] == cluster[column]:
                    band[left, position[added] - left] += value
                if position[subtracted] >= left and cluster[subtracted] == cluster[column]:
                    band[left, position[subtracted] - left] -= value
