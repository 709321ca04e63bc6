"""The normal matrix, never formed: products and factorable parts from the terms' own blocks."""

from typing import NamedTuple

import numpy as np

from .algebra import Vec, add_scaled, apply, matrix, row, set_row
from .compiled import inline, kernel


class Terms(NamedTuple):
    """Summands of a cost, all of one shape. Every node, a frame or a lens, has three unknowns.

    A term has `num_frames` frames, then any lenses. Its d unknowns are the first frame's less each
    other frame's, then those of the lenses.
    """

    nodes: np.ndarray  # (terms, d / 3 + 1) int32.
    hessians: np.ndarray  # (terms, d, d)
    gradients: np.ndarray  # (terms, d)
    weights: np.ndarray  # (terms,)
    num_frames: int = 2


@inline
def _add_row(array: np.ndarray, i: int, factor: float, a: Vec) -> None:
    set_row(array, i, add_scaled(row(array, i), factor, a))


@inline
def _part(x: np.ndarray, terms: Terms, term: int, part: int) -> Vec:
    """One triple of a term's unknowns."""
    value = row(x, terms.nodes[term, part + 1])
    if part + 1 < terms.num_frames:
        return add_scaled(row(x, terms.nodes[term, 0]), -1.0, value)
    return value


@inline
def _scatter(out: np.ndarray, terms: Terms, term: int, part: int, a: Vec) -> None:
    weight, first, own = terms.weights[term], terms.nodes[term, 0], terms.nodes[term, part + 1]
    if part + 1 >= terms.num_frames:
        _add_row(out, own, weight, a)
    elif own != first:
        _add_row(out, first, weight, a)
        _add_row(out, own, -weight, a)


@kernel
def sum_gradients(terms: Terms, out: np.ndarray) -> None:
    for term in range(len(terms.nodes)):
        for part in range(terms.nodes.shape[1] - 1):
            g, i = terms.gradients[term], 3 * part
            _scatter(out, terms, term, part, (g[i], g[i + 1], g[i + 2]))


@kernel
def multiply_blocks(
    start: int, stop: int, terms: Terms, x: np.ndarray, partial: np.ndarray
) -> None:
    """Split the terms into `len(partial)` shares, and add each share's H x to its own output."""
    count, num_parts = len(terms.nodes), terms.nodes.shape[1] - 1
    for share in range(start, stop):
        out = partial[share]
        for term in range(count * share // len(partial), count * (share + 1) // len(partial)):
            for i in range(num_parts):
                total = (0.0, 0.0, 0.0)
                for j in range(num_parts):
                    tile = matrix(terms.hessians[term, 3 * i :, 3 * j :])
                    total = add_scaled(total, 1.0, apply(tile, _part(x, terms, term, j)))
                _scatter(out, terms, term, i, total)


@inline
def _end(terms: Terms, term: int, part: int, end: int) -> tuple[int, float]:
    """One of the two nodes of a triple of unknowns, and its sign, which is 0 if there is none."""
    first, own = terms.nodes[term, 0], terms.nodes[term, part + 1]
    if part + 1 >= terms.num_frames:
        return own, float(end)
    return (own if end else first), (0.0 if own == first else 1.0 - 2.0 * end)


@kernel
def assemble_band(
    terms: Terms, position: np.ndarray, cluster: np.ndarray, band: np.ndarray
) -> None:
    """Add the entries within clusters to `band[column, row - column]`, with nodes at `position`."""
    num_ends = 2 * (terms.nodes.shape[1] - 1)
    for term in range(len(terms.nodes)):
        for end1 in range(num_ends):
            node1, sign1 = _end(terms, term, end1 // 2, end1 % 2)
            for end2 in range(num_ends if sign1 else 0):
                node2, sign2 = _end(terms, term, end2 // 2, end2 % 2)
                if (
                    not sign2
                    or cluster[node1] != cluster[node2]
                    or position[node1] < position[node2]
                ):
                    continue
                weight, top, left = (
                    sign1 * sign2 * terms.weights[term],
                    end1 // 2 * 3,
                    end2 // 2 * 3,
                )
                for j in range(3):
                    column = 3 * position[node2] + j
                    for i in range(3):
                        below = 3 * position[node1] + i - column
                        if below >= 0:
                            band[column, below] += weight * terms.hessians[term, top + i, left + j]
