"""The sparse normal equations, solved in the way that suits the graph.

There is one algorithm: conjugate gradients, preconditioned by the Cholesky factors of clusters of
nodes. The clustering makes it three solvers:

| Graph | Clusters | In effect |
|---|---|---|
| Small | One | Dense Cholesky |
| Long and thin | One, reordered into a band; shared lenses apart | Sparse Cholesky |
| Large and dense | One for each frame | Block-Jacobi conjugate gradients |
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from ...support.threads import run
from .. import tuning
from ..kernels.laplacian import Terms, assemble_band, multiply_blocks, sum_gradients
from .graphs import adjacency

Strategy = Literal["dense", "banded", "iterative"]

_MAX_DENSE_NODES = 128
_MAX_BAND_BYTES = 2**30
# A 3x3 tile's share of a product takes as long as about this many flops of a factorisation.
_FLOPS_PER_TILE = 100
_TILES_PER_ITERATION = 100_000  # Python's overhead, and the repeated solves of small problems.
# Fixed, so that rounding does not depend on the number of threads.
NUM_SHARES = 8
_ENTRIES_PER_CHUNK = 1_000_000
# Relative to the diagonal. It holds the free gauge without stiffening a long chain.
MIN_DAMPING = 1e-12


@dataclass(frozen=True)
class Layout:
    """Where a graph's nodes go in the factorisation. Frames come first, then lenses."""

    position: np.ndarray  # (nodes,) int64 permutation.
    cluster: np.ndarray  # (nodes,) int64.
    width: int  # Of the band, in nodes.
    strategy: Strategy


def plan_layout(
    terms: Sequence[Terms], num_frames: int, num_lenses: int = 0, strategy: Strategy | None = None
) -> Layout:
    """Order and cluster the terms' nodes, by the cheapest strategy unless one is given."""
    num_nodes = num_frames + num_lenses
    if strategy == "dense" or (strategy is None and num_nodes <= _MAX_DENSE_NODES):
        return Layout(np.arange(num_nodes), np.zeros(num_nodes, np.int64), num_nodes, "dense")

    # A lens that only one frame uses sits beside it. A shared one would ruin the band.
    owner, pairs = np.arange(num_nodes), terms[0].nodes
    if num_lenses:
        frames, lenses = pairs[:, :2], pairs[:, 2:]
        owner[lenses] = frames
        shared = lenses[owner[lenses] != frames]
        owner[shared] = shared
    places = band_positions(num_nodes, pairs[:, :2])[owner]
    position = np.argsort(np.argsort(places, kind="stable"))

    cluster, width = np.where(owner < num_frames, -1, owner), 1
    for nodes in (each.nodes.T.copy() for each in terms):
        places = np.where(cluster[nodes] == -1, position[nodes], position[nodes[0]])
        width = max(width, int(np.ptp(places, axis=0).max(initial=0)) + 1)
    num_tiles = sum(each.hessians.size for each in terms) / 9
    if strategy == "banded" or (strategy is None and band_pays(num_nodes, width, num_tiles)):
        return Layout(position, cluster, width, "banded")
    return Layout(position, owner, int(np.bincount(owner).max()), "iterative")


def band_positions(num_nodes: int, edges: np.ndarray) -> np.ndarray:
    """(nodes,) a permutation that keeps the ends of the edges near each other."""
    links = adjacency(num_nodes, edges)
    return np.argsort(csgraph.reverse_cuthill_mckee((links + links.T).tocsr(), symmetric_mode=True))


def band_pays(num_nodes: int, width: int, num_tiles: float, num_extra_tiles: float = 0.0) -> bool:
    """Against products of `num_tiles` each, if assembling the band takes this many more."""
    # Without a factorisation, each iteration carries information one band width along.
    num_tiles += _TILES_PER_ITERATION
    saved_flops = ((20 + 10 * num_nodes / width) * num_tiles - num_extra_tiles) * _FLOPS_PER_TILE
    return 72 * num_nodes * width <= _MAX_BAND_BYTES and 27 * num_nodes * width**2 < saved_flops


class Equations(ABC):
    """H + diag(stiffness), damped and ready to solve. A subclass says what H is."""

    max_num_iterations = 2000

    def __init__(self, layout: Layout, stiffness: np.ndarray | float, damping: float) -> None:
        self._layout, self._order = layout, np.argsort(layout.position)
        num_nodes = len(layout.position)
        band = np.zeros((3 * num_nodes, 3 * layout.width))
        self._assemble(band)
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

    @abstractmethod
    def _assemble(self, band: np.ndarray) -> None:
        """Add the entries within clusters to `band[column, row - column]`."""

    @abstractmethod
    def _multiply(self, x: np.ndarray, partial: np.ndarray) -> None:
        """Add shares of H x to the items of `partial`."""

    def solve(self, rhs: np.ndarray, tolerance: float = 1e-3) -> np.ndarray:
        """The (nodes, 3) solution of H x = rhs, to a relative residual of `tolerance`."""
        x, residual = np.zeros_like(rhs), rhs.copy()
        direction = self._precondition(residual)
        first_energy = energy = np.sum(residual * direction)
        for _ in range(self.max_num_iterations):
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

    def solve_roughly(self, rhs: np.ndarray, *, drifts: bool = False) -> np.ndarray:
        """As far as a step needs. A factorisation gets even a barely determined lens cheaply.

        Every unknown adds its noise to the first residual, which can hide the few slow `drifts`.
        """
        tolerance = min(0.3 / np.sqrt(rhs.size), 0.01) if drifts else 0.01
        return self.solve(rhs, tolerance if self._layout.strategy == "iterative" else 1e-5)

    def _precondition(self, rhs: np.ndarray) -> np.ndarray:
        x = linalg.cho_solve_banded(
            (self._factor, True), rhs[self._order].ravel(), check_finite=False
        )
        return x.reshape(-1, 3)[self._layout.position]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        partial = np.zeros((NUM_SHARES, *x.shape))
        self._multiply(x, partial)
        return partial.sum(axis=0) + self._diagonal * x


class NormalEquations(Equations):
    """H = Σ weight · block. Pairs come first."""

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[Terms],
        *,
        stiffness: np.ndarray | float = 0.0,
        damping: float = MIN_DAMPING,
    ) -> None:
        self.terms = terms
        super().__init__(layout, stiffness, damping)

    def _assemble(self, band: np.ndarray) -> None:
        for each in self.terms:
            assemble_band(each, self._layout.position, self._layout.cluster, band)

    def _multiply(self, x: np.ndarray, partial: np.ndarray) -> None:
        for each in self.terms:
            run(multiply_blocks, NUM_SHARES, each, x, partial, work=each.hessians.size // 36)

    def gradient(self) -> np.ndarray:
        """The (nodes, 3) weighted sum of the terms' gradients."""
        out = np.zeros((len(self._order), 3))
        for each in self.terms:
            sum_gradients(each, out)
        return out


def add_noise(terms: Terms, out: np.ndarray, rng: np.random.Generator) -> None:
    """Add to each (nodes, 3) item of `out` a draw whose covariance is these terms' part of H."""
    size = terms.hessians.shape[1]
    count = 1 + _ENTRIES_PER_CHUNK // (size * max(size, len(out)))
    for start in range(0, len(terms.nodes), count):
        nodes, blocks, _, weights = (array[start : start + count] for array in terms[:4])
        ridge = 1e-9 * np.abs(np.einsum("pii->p", blocks))[:, None, None] + 1e-9
        roots = np.linalg.cholesky(blocks + ridge * np.eye(size))
        signs = rng.integers(0, 2, (len(blocks), size, len(out)), np.int8) * 2.0 - 1.0
        for draw, target in zip(np.moveaxis(roots @ signs, 2, 0).copy(), out, strict=True):
            sum_gradients(Terms(nodes, blocks, draw, np.sqrt(weights), terms.num_frames), target)


def fit_differences(
    num_nodes: int, edges: np.ndarray, differences: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """(nodes, 3) values whose first less second on each edge robustly fit the `differences`.

    `information` is their (edges, 3, 3) inverse covariances. Each component's origin is arbitrary.
    """
    values, layout = np.zeros((num_nodes, 3)), None
    for power in tuning.DIFFERENCE_POWERS:
        residuals = values[edges[:, 0]] - values[edges[:, 1]] - differences
        gradients = np.einsum("eij,ej->ei", information, residuals)
        squares = np.einsum("ei,ei->e", gradients, residuals)
        weights = (1.0 + squares / max(4.0 * np.median(squares), 4.0)) ** -power
        terms = [Terms(edges, information, gradients, weights)]
        layout = layout or plan_layout(terms, num_nodes)
        equations = NormalEquations(layout, terms)
        values -= equations.solve(equations.gradient())
    return values
