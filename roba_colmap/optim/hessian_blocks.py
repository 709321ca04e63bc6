"""The usual form of a term's normal equations: a sum of small dense ones, all of one size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.hessian_blocks import (
    HessianArrays,
    assemble_hessian_blocks,
    follow_step,
    multiply_hessian_blocks,
    sum_gradients,
)
from ..support.threads import run
from .term import NUM_SHARES

_ENTRIES_PER_CHUNK = 1_000_000


@dataclass(frozen=True)
class Unknowns:
    """What each Hessian block depends on: `x[plus] - x[minus]`, where column -1 stands for zero."""

    frames: np.ndarray  # (blocks, n) the frames that it couples. Priors have no rows.
    plus: np.ndarray  # (blocks, d) int32 columns.
    minus: np.ndarray  # (blocks, d) int32 columns.

    @staticmethod
    def items(columns: np.ndarray) -> Unknowns:
        """Each has the entries of one item, in (blocks, size) columns, as in a prior."""
        return Unknowns(np.zeros((0, 1), int), columns, np.full_like(columns, -1))

    @staticmethod
    def differences(columns: np.ndarray, frames: np.ndarray) -> Unknowns:
        """For (blocks, n) frames, the first one's entries less each other one's."""
        minus = columns.take(frames[:, 1:], axis=0)
        plus = columns.take(frames[:, :1], axis=0).repeat(frames.shape[1] - 1, axis=1)
        same = frames[:, 1:] == frames[:, :1]
        plus[same] = minus[same] = -1
        shape = len(frames), minus.shape[1] * minus.shape[2]
        return Unknowns(frames, plus.reshape(shape), minus.reshape(shape))

    def followed_by(self, columns: np.ndarray) -> Unknowns:
        """With further plain unknowns, from (blocks, items, size) columns."""
        plus = columns.reshape(len(columns), columns.shape[1] * columns.shape[2])
        minus = np.full_like(plus, -1)
        return Unknowns(self.frames, np.hstack([self.plus, plus]), np.hstack([self.minus, minus]))


@dataclass(frozen=True)
class HessianBlocks:
    unknowns: Unknowns
    hessians: np.ndarray  # (blocks, d, d)
    gradients: np.ndarray  # (blocks, d)
    weights: np.ndarray  # (blocks,)

    @property
    def arrays(self) -> HessianArrays:
        columns = self.unknowns.plus, self.unknowns.minus
        return HessianArrays(*columns, self.hessians, self.gradients, self.weights)

    @property
    def couples_frames(self) -> bool:
        return bool(self.unknowns.frames.size)

    def cliques(self) -> tuple[np.ndarray, np.ndarray]:
        count, size = self.unknowns.frames.shape
        return size * np.arange(count + 1), self.unknowns.frames.ravel()

    def work(self) -> tuple[float, float]:
        return self.hessians.size, 0.0

    def add_gradient(self, out: np.ndarray) -> None:
        sum_gradients(self.arrays, out)

    def add_product(self, x: np.ndarray, partial: np.ndarray) -> None:
        args = self.arrays, x, partial
        size = self.gradients.shape[1]
        work = self.hessians.size // 36
        run(multiply_hessian_blocks, NUM_SHARES, *args, work=work, scratch=lambda: np.empty(size))

    def add_to_band(self, position: np.ndarray, cluster: np.ndarray, band: np.ndarray) -> None:
        # Each stretch looks through all Hessian blocks, which only pays if they are large.
        count = min(1 + self.gradients.shape[1] // 8, NUM_SHARES)
        args = len(band) * np.arange(count + 1) // count, self.arrays, position, cluster, band
        run(assemble_hessian_blocks, count, *args, work=self.hessians.size // 8)

    def back_substitute(self, gains: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The (blocks, k) steps of eliminated unknowns, from their (blocks, k, d + 1) gains."""
        out = np.empty(gains.shape[:2])
        args = self.arrays, gains, np.append(step, 0.0), out
        run(follow_step, len(out), *args, work=gains.size // 8)
        return out

    def scaled(self, factors: np.ndarray | float) -> HessianBlocks:
        return replace(self, weights=factors * self.weights)

    def add_noise(self, out: np.ndarray, rng: np.random.Generator) -> None:
        """Add to each row of `out` a random gradient whose covariance is H."""
        size = self.gradients.shape[1]
        count = 1 + _ENTRIES_PER_CHUNK // (size * max(size, len(out)))
        for start in range(0, len(self.weights), count):
            chunk = HessianArrays(*(array[start : start + count] for array in self.arrays))
            ridge = 1e-9 * np.abs(np.einsum("pii->p", chunk.hessians))[:, None, None] + 1e-9
            roots = np.linalg.cholesky(chunk.hessians + ridge * np.eye(size))
            signs = rng.integers(0, 2, (len(roots), size, len(out)), np.int8) * 2.0 - 1.0
            chunk = chunk._replace(weights=np.sqrt(chunk.weights))
            for draw, target in zip(np.moveaxis(roots @ signs, 2, 0).copy(), out, strict=True):
                sum_gradients(chunk._replace(gradients=draw), target)
