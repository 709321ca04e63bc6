"""Choose how the normal equations are solved.

The columns are clustered, and each cluster gets a Cholesky factor. If there are several clusters,
those factors precondition conjugate gradients. The clustering makes it three solvers:

| Graph | Clusters | In effect |
|---|---|---|
| Small | One | Dense Cholesky |
| Long and thin | One, reordered into a band; shared items apart | Sparse Cholesky |
| Large and dense | One for each frame | Block-Jacobi conjugate gradients |

Block-Jacobi iterations hardly reduce an error that changes slowly along a long graph. So they get a
second, coarse level, on which runs of neighbouring frames move as one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..linalg.graphs import band_order
from .parameters import Parameters
from .term import Quadratic

Strategy = Literal["dense", "banded", "iterative"]

_MAX_DENSE_COLUMNS = 384
_MAX_BAND_SHARE = 0.5  # LAPACK factorises a whole matrix faster than a wider band.
_MAX_BAND_BYTES = 2**30
_MAX_COARSE_COLUMNS = 1000
_MIN_FRAMES_PER_RUN = 16
# A multiplication in a sparse product takes as long as about this many flops of a factorisation.
_FLOPS_PER_MULTIPLICATION = 11
# Python's overhead and the repeated solves of small problems count as this many multiplications.
_OVERHEAD_PER_ITERATION = 500_000


@dataclass(frozen=True)
class Layout:
    """Where the free columns go in the factorisation. The last entry belongs to column -1."""

    position: np.ndarray  # (columns + 1,) int64, or -1 for a fixed column.
    cluster: np.ndarray  # (columns + 1,) int64.
    order: np.ndarray  # (free columns,) the column at each position.
    item: np.ndarray  # (free columns,) labels: which item of a block is at each position.
    width: int  # Of the band. A dense one is one wider than its matrix.
    strategy: Strategy
    coarse: np.ndarray | None = None  # (columns + 1,) positions on the coarse level, or -1.

    @property
    def is_exact(self) -> bool:
        """Whether the factorisation is of the whole matrix."""
        return not self.cluster[self.order].any()


def plan_layout(
    parameters: Parameters,
    quadratics: Sequence[Quadratic],
    strategy: Strategy | None = None,
    num_solves: int = 1,
) -> Layout:
    """Order and cluster the free columns, by the cheapest strategy unless one is given."""
    blocks = parameters.blocks
    columns = np.flatnonzero(np.concatenate([block.free.ravel() for block in blocks]))
    sizes = np.concatenate([np.full(len(block.free), block.free.shape[1]) for block in blocks])
    item = np.repeat(np.arange(len(sizes)), sizes)[columns]

    def layout(place: np.ndarray, cluster: np.ndarray, width: int, chosen: Strategy) -> Layout:
        order = np.argsort(place, kind="stable")
        position_of, cluster_of = np.full((2, parameters.num_columns + 1), -1)
        position_of[columns[order]] = np.arange(len(columns))
        cluster_of[columns] = cluster
        return Layout(position_of, cluster_of, columns[order], item[order], width, chosen)

    if strategy == "dense" or (strategy is None and len(columns) <= _MAX_DENSE_COLUMNS):
        return layout(columns, np.zeros_like(columns), len(columns) + 1, "dense")

    # An item that one frame owns sits beside it. A shared one would ruin the band, so it goes last.
    frame_of_item = np.concatenate([block.frames() for block in blocks])
    frame = frame_of_item[item]
    cliques = [quadratic.cliques() for quadratic in quadratics]
    place_of_frame, span = band_order(frame_of_item.max() + 1, cliques)
    shared = frame < 0
    place = np.where(shared, len(place_of_frame) + item, place_of_frame[frame])
    columns_per_place = int(np.bincount(place).max())
    width = min(span * columns_per_place, len(columns))
    run_length = max(len(columns) // _MAX_COARSE_COLUMNS, _MIN_FRAMES_PER_RUN)
    # Each iteration carries information one span along, and it has to cross a run.
    num_iterations = num_solves * (40 + 10 * run_length / span)
    if strategy is None and _band_pays(len(columns), width, num_iterations, quadratics):
        if width > _MAX_BAND_SHARE * len(columns) and 8 * len(columns) ** 2 <= _MAX_BAND_BYTES:
            return plan_layout(parameters, quadratics, "dense")
        strategy = "banded"
    if strategy == "banded":
        return layout(place, np.where(shared, place, 0), width, "banded")
    coarse = _coarse_positions(parameters, columns[~shared], place[~shared] // run_length)
    return replace(layout(place, place, columns_per_place, "iterative"), coarse=coarse)


def _coarse_positions(
    parameters: Parameters, columns: np.ndarray, run: np.ndarray
) -> np.ndarray | None:
    """Within each run, the items of a block share their positions."""
    if not len(columns):
        return None
    in_first_item = np.empty(parameters.num_columns, np.int64)
    for part in parameters.split(np.arange(parameters.num_columns)):
        in_first_item[part] = part[:1]
    position = np.full(parameters.num_columns + 1, -1)
    keys = run * parameters.num_columns + in_first_item[columns]
    position[columns] = np.unique(keys, return_inverse=True)[1]
    return position


def _band_pays(
    num_columns: int, width: int, num_iterations: float, quadratics: Sequence[Quadratic]
) -> bool:
    per_product, per_band = np.sum([quadratic.work() for quadratic in quadratics], axis=0)
    saved = num_iterations * (per_product + _OVERHEAD_PER_ITERATION) - per_band
    fits = 8 * num_columns * width <= _MAX_BAND_BYTES
    return fits and (num_columns - 2 / 3 * width) * width**2 < _FLOPS_PER_MULTIPLICATION * saved
