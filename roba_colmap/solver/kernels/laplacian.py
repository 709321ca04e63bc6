"""The normal matrix, never formed: products and factorable parts from the pairs' own blocks.

Every node, a frame or a lens, has three unknowns. `nodes[pair]` lists frame 1, frame 2 and, where
blocks are 9x9, lens 1 and lens 2. A block's first three unknowns are frame 1's less frame 2's.
"""

import numpy as np

from .algebra import Vec, add_scaled, apply, matrix, row, set_row
from .compiled import inline, kernel


@inline
def _add_row(array: np.ndarray, i: int, factor: float, a: Vec) -> None:
    set_row(array, i, add_scaled(row(array, i), factor, a))


@inline
def _part(x: np.ndarray, nodes: np.ndarray, pair: int, part: int) -> Vec:
    """One triple of a pair's unknowns."""
    value = row(x, nodes[pair, part + 1])
    return add_scaled(row(x, nodes[pair, 0]), -1.0, value) if part == 0 else value


@inline
def _scatter(
    out: np.ndarray, nodes: np.ndarray, pair: int, part: int, weight: float, a: Vec
) -> None:
    if part == 0:
        _add_row(out, nodes[pair, 0], weight, a)
    _add_row(out, nodes[pair, part + 1], -weight if part == 0 else weight, a)


@kernel
def sum_gradients(
    nodes: np.ndarray, weights: np.ndarray, gradients: np.ndarray, out: np.ndarray
) -> None:
    for pair in range(len(nodes)):
        for part in range(gradients.shape[1] // 3):
            g, i = gradients[pair], 3 * part
            _scatter(out, nodes, pair, part, weights[pair], (g[i], g[i + 1], g[i + 2]))


@kernel
def multiply_blocks(
    start: int,
    stop: int,
    nodes: np.ndarray,
    weights: np.ndarray,
    hessians: np.ndarray,
    x: np.ndarray,
    partial: np.ndarray,
) -> None:
    """Split the pairs into `len(partial)` shares, and add each share's H x to its own output."""
    num_parts = hessians.shape[1] // 3
    for share in range(start, stop):
        out = partial[share]
        first = len(nodes) * share // len(partial)
        for pair in range(first, len(nodes) * (share + 1) // len(partial)):
            for i in range(num_parts):
                total = (0.0, 0.0, 0.0)
                for j in range(num_parts):
                    tile = matrix(hessians[pair, 3 * i :, 3 * j :])
                    total = add_scaled(total, 1.0, apply(tile, _part(x, nodes, pair, j)))
                _scatter(out, nodes, pair, i, weights[pair], total)


@kernel
def assemble_band(
    nodes: np.ndarray,
    weights: np.ndarray,
    hessians: np.ndarray,
    position: np.ndarray,
    group: np.ndarray,
    band: np.ndarray,
) -> None:
    """Add the entries within groups to `band[column, row - column]`, with nodes at `position`."""
    num_ends = hessians.shape[1] // 3 + 1
    for pair in range(len(nodes)):
        for end1 in range(num_ends):
            for end2 in range(num_ends):
                node1, node2 = nodes[pair, end1], nodes[pair, end2]
                if group[node1] != group[node2] or position[node1] < position[node2]:
                    continue
                weight = -weights[pair] if (end1 == 1) != (end2 == 1) else weights[pair]
                top, left = 3 * max(end1 - 1, 0), 3 * max(end2 - 1, 0)
                for j in range(3):
                    column = 3 * position[node2] + j
                    for i in range(3):
                        below = 3 * position[node1] + i - column
                        if below >= 0:
                            band[column, below] += weight * hessians[pair, top + i, left + j]
