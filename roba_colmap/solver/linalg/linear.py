"""The sparse normal equations, solved in the way that suits the graph.

There is one algorithm: conjugate gradients, preconditioned by the Cholesky factors of groups of
nodes. The grouping makes it three solvers:

| Graph | Groups | In effect |
|---|---|---|
| Small | One | Dense Cholesky |
| Long and thin | One, reordered into a band; shared lenses apart | Sparse Cholesky |
| Large and dense | One for each frame | Block-Jacobi conjugate gradients |
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from ...support.threads import run
from ..kernels.laplacian import assemble_band, multiply_blocks, sum_gradients
from .graphs import adjacency

Strategy = Literal["dense", "banded", "iterative"]

_MAX_DENSE_NODES = 128
_MAX_BAND_BYTES = 2**30
# A pair's share of a product takes as long as about this many flops of a factorisation.
_FLOPS_PER_PAIR = 100
_MAX_ITERATIONS = 2000
# Fixed, so that rounding does not depend on the number of threads.
_NUM_SHARES = 8
_PAIRS_PER_CHUNK = 20_000
# Relative to the diagonal. It holds the free gauge without stiffening a long chain.
MIN_DAMPING = 1e-12


@dataclass(frozen=True)
class Layout:
    """Where a graph's nodes go in the factorisation. Frames come first, then lenses."""

    nodes: np.ndarray  # (pairs, 2 or 4) int32: frame 1, frame 2, and lens 1, lens 2 if refined.
    position: np.ndarray  # (nodes,) int64 permutation.
    group: np.ndarray  # (nodes,) int64.
    width: int  # Of the band, in nodes.
    strategy: Strategy


def plan_layout(
    nodes: np.ndarray, num_frames: int, num_lenses: int = 0, strategy: Strategy | None = None
) -> Layout:
    """Order and group the nodes, by the cheapest strategy unless one is given."""
    num_nodes = num_frames + num_lenses
    if strategy == "dense" or (strategy is None and num_nodes <= _MAX_DENSE_NODES):
        return Layout(
            nodes, np.arange(num_nodes), np.zeros(num_nodes, np.int64), num_nodes, "dense"
        )

    # A lens that only one frame uses sits beside it. A shared one would ruin the band.
    owner = np.arange(num_nodes)
    if num_lenses:
        frames, lenses = nodes[:, :2], nodes[:, 2:]
        owner[lenses] = frames
        shared = lenses[owner[lenses] != frames]
        owner[shared] = shared
    links = adjacency(num_nodes, nodes[:, :2])
    order = csgraph.reverse_cuthill_mckee((links + links.T).tocsr(), symmetric_mode=True)
    position = np.argsort(np.argsort(np.argsort(order)[owner], kind="stable"))

    group = np.where(owner < num_frames, -1, owner)
    in_band = group[nodes] == -1
    places = np.where(in_band, position[nodes], position[nodes[:, :1]])
    width = int(np.ptp(places, axis=1).max(initial=0)) + 1
    if strategy is None:
        # Without a factorisation, each iteration carries information one band width along.
        iterative_flops = (20 + 10 * num_nodes / width) * len(nodes) * _FLOPS_PER_PAIR
        fits = 72 * num_nodes * width <= _MAX_BAND_BYTES
        strategy = "banded" if fits and 27 * num_nodes * width**2 < iterative_flops else "iterative"
    if strategy == "banded":
        return Layout(nodes, position, group, width, strategy)
    return Layout(nodes, position, owner, int(np.bincount(owner).max()), strategy)


class NormalEquations:
    """H = Σ weight · block + diag(stiffness), damped and ready to solve."""

    def __init__(
        self,
        layout: Layout,
        hessians: np.ndarray,
        weights: np.ndarray,
        *,
        stiffness: np.ndarray | float = 0.0,
        damping: float = MIN_DAMPING,
    ) -> None:
        # A pair within one frame says nothing about that frame's rotation.
        weights = np.where(layout.nodes[:, 0] == layout.nodes[:, 1], 0.0, weights)
        self._layout, self._hessians, self._weights = layout, hessians, weights
        self._order = np.argsort(layout.position)
        num_nodes = len(layout.position)
        band = np.zeros((3 * num_nodes, 3 * layout.width))
        assemble_band(layout.nodes, weights, hessians, layout.position, layout.group, band)
        # One damping for a node's three unknowns keeps the step independent of the world frame.
        trace = np.abs(band[:, 0]).reshape(-1, 3).sum(axis=1, keepdims=True)[layout.position]
        trace[trace == 0.0] = 1.0  # A node without pairs has no gradient either, so it stays put.
        diagonal = band[:, 0].copy()
        while True:
            self._diagonal = np.broadcast_to(stiffness + damping * trace / 3, (num_nodes, 3))
            band[:, 0] = diagonal + self._diagonal[self._order].ravel()
            try:
                self._factor = linalg.cholesky_banded(band.T, lower=True, check_finite=False)
                return
            except linalg.LinAlgError:  # Rounding made a free direction slightly negative.
                if damping > 1.0:
                    raise
                damping *= 100

    def sum_by_node(self, pair_vectors: np.ndarray) -> np.ndarray:
        """The (nodes, 3) weighted sum of (pairs, d) gradients."""
        out = np.zeros((len(self._order), 3))
        sum_gradients(self._layout.nodes, self._weights, pair_vectors, out)
        return out

    def add_noise(self, out: np.ndarray, rng: np.random.Generator) -> None:
        """Add to each (nodes, 3) item of `out` a draw whose covariance is the pairs' part of H."""
        for start in range(0, len(self._weights), _PAIRS_PER_CHUNK):
            chunk = slice(start, start + _PAIRS_PER_CHUNK)
            blocks = self._hessians[chunk]
            ridge = 1e-9 * np.abs(np.einsum("pii->p", blocks))[:, None, None] + 1e-9
            roots = np.linalg.cholesky(blocks + ridge * np.eye(blocks.shape[1]))
            signs = (
                rng.integers(0, 2, (len(blocks), blocks.shape[1], len(out)), np.int8) * 2.0 - 1.0
            )
            draws = np.moveaxis(roots @ signs, 2, 0).copy()
            weights = np.sqrt(self._weights[chunk])
            for draw, target in zip(draws, out, strict=True):
                sum_gradients(self._layout.nodes[chunk], weights, draw, target)

    def solve(self, rhs: np.ndarray, tolerance: float = 1e-3) -> np.ndarray:
        """The (nodes, 3) solution of H x = rhs, to a relative residual of `tolerance`."""
        x, residual = np.zeros_like(rhs), rhs.copy()
        direction = self._precondition(residual)
        first_energy = energy = np.sum(residual * direction)
        for _ in range(_MAX_ITERATIONS):
            if energy <= tolerance**2 * first_energy:
                break
            product = self.multiply(direction)
            curvature = np.sum(direction * product)
            if curvature <= 0.0:
                break
            x += energy / curvature * direction
            residual -= energy / curvature * product
            preconditioned = self._precondition(residual)
            previous, energy = energy, np.sum(residual * preconditioned)
            direction = preconditioned + energy / previous * direction
        return x

    def _precondition(self, rhs: np.ndarray) -> np.ndarray:
        x = linalg.cho_solve_banded(
            (self._factor, True), rhs[self._order].ravel(), check_finite=False
        )
        return x.reshape(-1, 3)[self._layout.position]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        partial = np.zeros((_NUM_SHARES, *x.shape))
        args = self._layout.nodes, self._weights, self._hessians, x, partial
        run(multiply_blocks, _NUM_SHARES, *args, work=self._hessians.size // 36)
        return partial.sum(axis=0) + self._diagonal * x
