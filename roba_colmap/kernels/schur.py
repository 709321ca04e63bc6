"""The normal equations of a whole model's views, with its points eliminated.

They stay in the form Jᵀ (I - Q Qᵀ) J, so in a product long tracks cost no more than short ones.
Demmel et al., "Square Root Bundle Adjustment for Large-Scale Reconstruction", CVPR 2021, also
eliminate the points by such a projection.

Each view has the same number of unknowns, which zeros pad to a `width` of whole vector registers.
"""

from typing import NamedTuple

import numpy as np

from .algebra import add_scaled, dot, set_row
from .compiled import kernel, unsigned
from .intrinsics import PADDED, add_combination, dot_rows, entry, load_row


class Jacobians(NamedTuple):
    by_view: np.ndarray  # (observations, 2, width) float32: J.
    # (observations, 2, 4) float64: Q, and then the residual with Q projected out. Rounding Q would
    # make the equations indefinite.
    by_point: np.ndarray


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
    slopes, by_point = jacobians
    count = len(offsets) - 1
    width = x.shape[1]
    for share in range(start, stop):
        out = partial[share]
        for track in range(count * share // len(partial), count * (share + 1) // len(partial)):
            first, length = offsets[track], offsets[track + 1] - offsets[track]
            total = (0.0, 0.0, 0.0)
            for k in range(length):
                i = first + k
                at = view[unsigned(i)] * width
                u = v = 0.0
                j = 0
                while j == 0 or j < width:  # One round is usual, which `range` would slow down.
                    own = load_row(x, at + j)
                    u += dot_rows(own, load_row(slopes, 2 * i * width + j))
                    v += dot_rows(own, load_row(slopes, (2 * i + 1) * width + j))
                    j += PADDED
                q = load_row(by_point, PADDED * i)
                total = add_scaled(add_scaled(total, u, (q[0], q[1], q[2])), v, (q[4], q[5], q[6]))
                changes[unsigned(2 * k)], changes[unsigned(2 * k + 1)] = u, v
            set_row(absorbed, track, total)
            for k in range(length):
                i = first + k
                at = view[unsigned(i)] * width
                q = load_row(by_point, PADDED * i)
                u = entry(changes, 2 * k) - dot((q[0], q[1], q[2]), total) + residual_gain * q[3]
                v = (
                    entry(changes, 2 * k + 1)
                    - dot((q[4], q[5], q[6]), total)
                    + residual_gain * q[7]
                )
                j = 0
                while j == 0 or j < width:
                    upper = load_row(slopes, 2 * i * width + j)
                    lower = load_row(slopes, (2 * i + 1) * width + j)
                    add_combination(out, at + j, (u, v), (upper, lower))
                    j += PADDED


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
    slopes, by_point = jacobians
    _, size, width = blocks.shape
    is_diagonal = len(blocks) == len(first_block) - 1
    for track in range(len(offsets) - 1):
        is_wanted = False
        for i in range(offsets[track], offsets[track + 1]):
            is_wanted |= start <= group[unsigned(i)] < stop
        count = 0
        for i in range(offsets[track], offsets[track + 1] * is_wanted):
            own = group[i]
            if own < start:
                continue
            if not (place[own] < count and members[place[own]] == own):
                place[own] = count
                members[count] = own
                for j in range(3 * width):
                    couplings[unsigned(3 * width * count + j)] = 0.0
                count += 1
            q = load_row(by_point, PADDED * i)
            for j in range(0, width, PADDED):
                at = 2 * i * width + j
                rows = load_row(slopes, at), load_row(slopes, at + width)
                at = 3 * width * place[own] + j
                add_combination(couplings, at, (q[0], q[4]), rows)
                add_combination(couplings, at + width, (q[1], q[5]), rows)
                add_combination(couplings, at + 2 * width, (q[2], q[6]), rows)
                at = first_block[own] * size * width + j
                for k in range(size if own < stop else 0):
                    factors = (
                        entry(slopes, 2 * i * width + k),
                        entry(slopes, (2 * i + 1) * width + k),
                    )
                    add_combination(blocks, at + k * width, factors, rows)
        for one in range(count):
            own = members[one]
            for j in range(0, width if own < stop else 0, PADDED):
                at = 3 * width * one + j
                x, y = load_row(couplings, at), load_row(couplings, at + width)
                z = load_row(couplings, at + 2 * width)
                first = (first_block[own] - own) * size * width + j
                for other in range(one, one + 1) if is_diagonal else range(count):
                    block = first + members[unsigned(other)] * size * width
                    for k in range(size if members[unsigned(other)] >= own else 0):
                        at = 3 * width * other + k
                        u, v = entry(couplings, at), entry(couplings, at + width)
                        negated = -u, -v, -entry(couplings, at + 2 * width)
                        add_combination(blocks, block + k * width, negated, (x, y, z))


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
