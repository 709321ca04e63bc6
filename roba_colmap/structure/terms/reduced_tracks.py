"""The normal equations of a whole model's reprojection errors, with its points eliminated."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.intrinsics import PADDED
from ...kernels.schur import Jacobians, add_blocks_to_band, multiply_tracks, sum_blocks
from ...optim.term import NUM_SHARES
from ...support.threads import run


class _Groups(NamedTuple):
    """Views whose unknowns have the same positions in a band count as one."""

    view: np.ndarray  # (groups,) one of each.
    of_observation: np.ndarray  # (observations,) int32.
    first_block: np.ndarray  # (groups + 1,) see `sum_blocks`.


@dataclass(frozen=True)
class Sparsity:
    """Which unknowns the observations depend on. It lasts through all steps."""

    offsets: np.ndarray  # (tracks + 1,) int64 into the observations.
    view: np.ndarray  # (observations,) int32.
    frame_of_view: np.ndarray  # (views,)
    columns: np.ndarray  # (views, unknowns). The first three are those of a centre.
    _groups: dict[bytes, _Groups] = field(default_factory=dict, init=False)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def max_length(self) -> int:
        return int(self.lengths.max(initial=0))

    @cached_property
    def padded_columns(self) -> np.ndarray:
        """(views, width), where -1 stands for none."""
        padding = (0, 0), (0, -self.columns.shape[1] % PADDED)
        return np.pad(self.columns.astype(np.int64), padding, constant_values=-1)

    def new_jacobians(self) -> Jacobians:
        by_view = np.zeros((len(self.view), 2, self.padded_columns.shape[1]), np.float32)
        return Jacobians(by_view, np.empty((len(self.view), 2, 4)))

    def groups(self, position: np.ndarray, cluster: np.ndarray) -> _Groups:
        positions = position[self.columns]
        is_diagonal = len(np.unique(cluster[self.columns[positions[:, 0] >= 0, 0]])) > 1
        key = positions.tobytes() + bytes([is_diagonal])
        if key not in self._groups:
            _, view, group = np.unique(positions, axis=0, return_index=True, return_inverse=True)
            group = group.astype(np.int32)[self.view]
            own = np.arange(len(view), dtype=np.int32)
            last = own.copy()
            if not is_diagonal:
                last_of_track = np.maximum.reduceat(group, self.offsets[:-1])
                np.maximum.at(last, group, np.repeat(last_of_track, self.lengths))
            self._groups[key] = _Groups(view, group, np.r_[0, np.cumsum(last - own + 1)])
        return self._groups[key]


@dataclass(frozen=True)
class ReducedTracks:
    """A `Quadratic` that keeps the observations' Jacobians."""

    sparsity: Sparsity
    jacobians: Jacobians
    weight: float = 1.0

    def cliques(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sparsity.offsets, self.sparsity.frame_of_view[self.sparsity.view]

    def work(self) -> tuple[float, float]:
        lengths = self.sparsity.lengths
        size, width = self.sparsity.columns.shape[1], self.sparsity.padded_columns.shape[1]
        return (4.0 * width + 12.0) * lengths.sum(), size * width * float(lengths @ lengths) / 4

    def add_gradient(self, out: np.ndarray) -> None:
        self._add_product(np.zeros(len(out)), out, residual_gain=1.0)

    def add_product(self, x: np.ndarray, partial: np.ndarray) -> None:
        self._add_product(x, partial[0])

    def absorbed(self, step: np.ndarray) -> np.ndarray:
        """(tracks, 3) Qᵀ J step: what the points can take up of the change in their errors."""
        return self._add_product(np.append(step, 0.0), np.zeros(len(step) + 1))

    def add_to_band(self, position: np.ndarray, cluster: np.ndarray, band: np.ndarray) -> None:
        sparsity = self.sparsity
        groups = sparsity.groups(position, cluster)
        count = len(groups.view)
        width = sparsity.padded_columns.shape[1]
        blocks = np.zeros((groups.first_block[-1], sparsity.columns.shape[1], width))
        args = sparsity.offsets, groups.of_observation, self.jacobians, groups.first_block, blocks
        lengths = sparsity.lengths
        run(
            sum_blocks,
            count,
            *args,
            work=0 if len(blocks) == count else int(lengths @ lengths) // 20,
            scratch=lambda: (np.empty(3 * width * count), *np.zeros((2, count), np.int32)),
        )
        columns = sparsity.columns[groups.view]
        places = position[columns], cluster[columns]
        add_blocks_to_band(blocks, groups.first_block, *places, self.weight, band)

    def _add_product(
        self, x: np.ndarray, out: np.ndarray, residual_gain: float = 0.0
    ) -> np.ndarray:
        sparsity = self.sparsity
        columns = sparsity.padded_columns
        absorbed = np.empty((len(sparsity.lengths), 3))
        partial = np.zeros((NUM_SHARES, *columns.shape))
        tracks = sparsity.offsets, sparsity.view, self.jacobians
        run(
            multiply_tracks,
            NUM_SHARES,
            *(*tracks, x[columns], residual_gain, absorbed, partial),
            work=len(sparsity.view) // 4,
            scratch=lambda: np.empty(2 * sparsity.max_length),
        )
        by_view = self.weight * partial.sum(axis=0)
        out[:-1] += np.bincount(columns.ravel() + 1, by_view.ravel(), len(out))[1:]
        return absorbed
