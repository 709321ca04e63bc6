"""Products with a sum of small dense Hessians, and its entries within a band."""

from typing import NamedTuple

import numpy as np

from .algebra import apply, matrix
from .compiled import inline, kernel


class SummandArrays(NamedTuple):
    """Unknown `i` of a summand is `x[plus[i]] - x[minus[i]]`, so it may be a difference.

    Column -1 stands for nothing. Vectors carry one more entry for it, which is zero in an input
    and is ignored in an output.
    """

    plus: np.ndarray  # (summands, d) int32 columns.
    minus: np.ndarray  # (summands, d) int32 columns.
    hessians: np.ndarray  # (summands, d, d) float64.
    gradients: np.ndarray  # (summands, d) float64.
    weights: np.ndarray  # (summands,) float64.


@inline
def unknown(summands: SummandArrays, item: int, i: int, x: np.ndarray) -> float:
    return x[summands.plus[item, i]] - x[summands.minus[item, i]]


@inline
def _scatter(summands: SummandArrays, item: int, i: int, value: float, out: np.ndarray) -> None:
    out[summands.plus[item, i]] += summands.weights[item] * value
    out[summands.minus[item, i]] -= summands.weights[item] * value


@kernel
def sum_gradients(summands: SummandArrays, out: np.ndarray) -> None:
    for item in range(len(summands.weights)):
        for i in range(summands.plus.shape[1]):
            _scatter(summands, item, i, summands.gradients[item, i], out)


@kernel
def multiply_summands(
    start: int,
    stop: int,
    values: np.ndarray,
    summands: SummandArrays,
    x: np.ndarray,
    partial: np.ndarray,
) -> None:
    """Split the summands into `len(partial)` shares, and add each share's H x to its own row.

    `values` is room for one summand's unknowns.
    """
    count, size = summands.plus.shape
    for share in range(start, stop):
        out = partial[share]
        for item in range(count * share // len(partial), count * (share + 1) // len(partial)):
            if size == 3:  # This is the commonest size, and fits in registers.
                first = unknown(summands, item, 0, x)
                second = unknown(summands, item, 1, x)
                third = unknown(summands, item, 2, x)
                product = apply(matrix(summands.hessians[item]), (first, second, third))
                for i in range(3):
                    _scatter(summands, item, i, product[i], out)
                continue
            for i in range(size):
                values[i] = unknown(summands, item, i, x)
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += summands.hessians[item, i, j] * values[j]
                _scatter(summands, item, i, total, out)


@kernel
def follow_step(
    start: int,
    stop: int,
    summands: SummandArrays,
    gains: np.ndarray,
    step: np.ndarray,
    out: np.ndarray,
) -> None:
    """Back-substitute: a summand's eliminated unknowns move by `gains @ (its unknowns, 1)`."""
    size = summands.plus.shape[1]
    for item in range(start, stop):
        for k in range(gains.shape[1]):
            total = gains[item, k, size]
            for i in range(size):
                total += gains[item, k, i] * unknown(summands, item, i, step)
            out[item, k] = total


@kernel
def assemble_summands(
    start: int,
    stop: int,
    bounds: np.ndarray,
    summands: SummandArrays,
    position: np.ndarray,
    cluster: np.ndarray,
    band: np.ndarray,
) -> None:
    """Add the entries within clusters to `band[column, row - column]`, as `Layout` says.

    The range is of the stretches into which `bounds` divides the band's columns.
    """
    first, last = bounds[start], bounds[stop]
    size = summands.plus.shape[1]
    for item in range(len(summands.weights)):
        for end in range(2 * size):
            j = end // 2
            column = summands.minus[item, j] if end % 2 else summands.plus[item, j]
            left = position[column]
            weight = -summands.weights[item] if end % 2 else summands.weights[item]
            for i in range(size if first <= left < last else 0):
                value = weight * summands.hessians[item, j, i]
                added = summands.plus[item, i]
                subtracted = summands.minus[item, i]
                if position[added] >= left and cluster[added] == cluster[column]:
                    band[left, position[added] - left] += value
                if position[subtracted] >= left and cluster[subtracted] == cluster[column]:
                    band[left, position[subtracted] - left] -= value
