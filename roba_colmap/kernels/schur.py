"""The normal equations of a whole model's views, with its points eliminated.

They stay in the form Jᵀ (I - Q Qᵀ) J, so in a product long tracks cost no more than short ones.
Demmel et al., "Square Root Bundle Adjustment for Large-Scale Reconstruction", CVPR 2021, also
eliminate the points by such a projection.

Each view has the same number of unknowns, which zeros pad to a `width` of whole vector registers.
"""

from typing import NamedTuple

import numpy as np

from .algebra import add_scaled, dot, row, set_row
from .compiled import kernel
from .intrinsics import PADDED, add_combination, dot_rows, load_row


class Jacobians(NamedTuple):
    """Each observation has two rows, one after the other."""

    by_view: np.ndarray  # (rows, width) float32: J.
    basis: np.ndarray  # (rows, 3) float64: Q. Rounding it would make the equations indefinite.
    residuals: np.ndarray  # (rows,) float32: r, with Q projected out.


@kernel
def multiply_tracks(
    start: int,
    stop: int,
    changes: np.ndarray,
    offsets: np.ndarray,
    view: np.ndarray,
    jacobians: Jacobians,
    x: np.ndarray,
    residual_gain: float,
    absorbed: np.ndarray,
    partial: np.ndarray,
) -> None:
    """Add H x + `residual_gain` Jᵀ r to `partial`, and write Qᵀ J x into (tracks, 3) `absorbed`.

    `x` is (views, width). The tracks are split into shares, each with its own such array in
    `partial`. `changes` is room for the longest track's J x.
    """
    slopes, basis, residuals = jacobians
    count = len(offsets) - 1
    width = x.shape[1]
    for share in range(start, stop):
        out = partial[share]
        for track in range(count * share // len(partial), count * (share + 1) // len(partial)):
            total = (0.0, 0.0, 0.0)
            for i in range(offsets[track], offsets[track + 1]):
                at = view[i] * width
                u = v = 0.0
                for j in range(0, width, PADDED):
                    own = load_row(x, at + j)
                    u += dot_rows(own, load_row(slopes, 2 * i * width + j))
                    v += dot_rows(own, load_row(slopes, (2 * i + 1) * width + j))
                total = add_scaled(total, u, row(basis, np.uint64(2 * i)))
                total = add_scaled(total, v, row(basis, np.uint64(2 * i + 1)))
                changes[2 * (i - offsets[track])] = u
                changes[2 * (i - offsets[track]) + 1] = v
            set_row(absorbed, track, total)
            for i in range(offsets[track], offsets[track + 1]):
                k = 2 * (i - offsets[track])
                u = changes[k] - dot(row(basis, np.uint64(2 * i)), total)
                v = changes[k + 1] - dot(row(basis, np.uint64(2 * i + 1)), total)
                u += residual_gain * residuals[2 * i]
                v += residual_gain * residuals[2 * i + 1]
                for j in range(0, width, PADDED):
                    first = load_row(slopes, 2 * i * width + j)
                    second = load_row(slopes, (2 * i + 1) * width + j)
                    add_combination(out, view[i] * width + j, (u, v), (first, second))


@kernel
def sum_blocks(
    start: int,
    stop: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    offsets: np.ndarray,
    group: np.ndarray,
    jacobians: Jacobians,
    first_block: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Add up H in (blocks, unknowns, width) blocks, for views that are merged into groups.

    Each observation has a `group`, and the range is of those. The blocks of a group with itself and
    with the following ones start at its `first_block`. Any beyond the next group's are left out.

    `scratch` has room for each group's (3, width) Qᵀ J, for a list of groups, and for each one's
    place in that list.
    """
    couplings, members, place = scratch
    slopes, basis, _ = jacobians
    _, size, width = blocks.shape
    is_diagonal = len(blocks) == len(first_block) - 1
    for track in range(len(offsets) - 1):
        is_wanted = False
        for i in range(offsets[track], offsets[track + 1]):
            is_wanted |= start <= group[i] < stop
        count = 0
        for i in range(offsets[track], offsets[track + 1] * is_wanted):
            own = group[i]
            if own < start:
                continue
            if not (place[own] < count and members[place[own]] == own):
                place[own] = count
                members[count] = own
                for j in range(3 * width):
                    couplings[np.uint64(3 * width * count + j)] = 0.0
                count += 1
            at = 3 * width * place[own]
            upper, lower = np.uint64(2 * i), np.uint64(2 * i + 1)
            for j in range(0, width, PADDED):
                rows = load_row(slopes, 2 * i * width + j), load_row(slopes, (2 * i + 1) * width + j)
                for k in range(3):
                    factors = basis[upper, k], basis[lower, k]
                    add_combination(couplings, at + k * width + j, factors, rows)
                for k in range(size if own < stop else 0):
                    factors = np.float64(slopes[upper, k]), np.float64(slopes[lower, k])
                    add_combination(blocks, (first_block[own] * size + k) * width + j, factors, rows)
        for one in range(count):
            own = members[one]
            if own >= stop:
                continue
            first = first_block[own] - own
            for j in range(0, width, PADDED):
                at = 3 * width * one + j
                x = load_row(couplings, at)
                y = load_row(couplings, at + width)
                z = load_row(couplings, at + 2 * width)
                for other in range(one, one + 1) if is_diagonal else range(count):
                    if members[other] >= own:
                        block = (first + members[other]) * size
                        for k in range(size):
                            at = 3 * width * other + k
                            negated = (
                                -couplings[np.uint64(at)],
                                -couplings[np.uint64(at + width)],
                                -couplings[np.uint64(at + 2 * width)],
                            )
                            add_combination(blocks, (block + k) * width + j, negated, (x, y, z))


@kernel
def add_blocks_to_band(
    blocks: np.ndarray,
    first_block: np.ndarray,
    positions: np.ndarray,
    clusters: np.ndarray,
    weight: float,
    band: np.ndarray,
) -> None:
    """Add their entries within clusters to `band[column, row - column]`, as `Layout` says.

    `positions` and `clusters` are (groups, unknowns).
    """
    size = blocks.shape[1]
    for own in range(len(positions)):
        for block in range(first_block[own], first_block[own + 1]):
            other = own + block - first_block[own]
            for k in range(size):
                for j in range(size):
                    left = min(positions[other, k], positions[own, j])
                    below = max(positions[other, k], positions[own, j]) - left
                    if left < 0 or below >= band.shape[1] or clusters[other, k] != clusters[own, j]:
                        continue
                    # A group's own block has each entry twice, and any other's mirror is missing.
                    share = (0.5 if below else 1.0) * (1.0 if other == own else 2.0)
                    band[left, below] += share * weight * blocks[block, k, j]
