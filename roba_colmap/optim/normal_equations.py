"""The damped normal equations of several terms, solved by preconditioned conjugate gradients."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dtbmv, dtbsv
from scipy.sparse.linalg import LinearOperator, cg

from .layout import Layout
from .term import NUM_SHARES, Quadratic

# This share of the diagonal holds the free gauge without stiffening a long chain.
MIN_DAMPING = 1e-12


class NormalEquations:
    """Vectors have an entry for each column. A solution is zero in the fixed ones."""

    def __init__(
        self, layout: Layout, quadratics: Sequence[Quadratic], damping: float = MIN_DAMPING
    ) -> None:
        self.layout = layout
        self._quadratics = quadratics
        band = np.zeros((len(layout.order), layout.width))
        for quadratic in quadratics:
            quadratic.add_to_band(layout.position, layout.cluster, band)
        diagonal = band[:, 0].copy()
        # One damping for all entries of an item keeps the step independent of the world frame.
        totals = np.bincount(layout.item, np.abs(diagonal))
        mean = totals[layout.item] / np.bincount(layout.item)[layout.item]
        mean[mean == 0.0] = 1.0  # An item that no term touches has no gradient, so it stays put.
        while True:
            self._damping = damping * mean
            band[:, 0] = diagonal + self._damping
            try:
                self._factor = linalg.cholesky_banded(band.T, lower=True, check_finite=False)
                self._coarse_factor = self._factorize_coarse_level()
                return
            except linalg.LinAlgError:  # Rounding made a free direction slightly negative.
                if damping > 1.0:
                    raise
                damping *= 100

    def gradient(self) -> np.ndarray:
        out = np.zeros(len(self.layout.position))
        for quadratic in self._quadratics:
            quadratic.add_gradient(out)
        return out[:-1]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """H x, without the damping."""
        return multiply(self._quadratics, x)

    def solve(
        self, rhs: np.ndarray, tolerance: float = 1e-3, max_num_iterations: int = 2000
    ) -> np.ndarray:
        """Solve H x = rhs, to a relative residual of `tolerance`.

        With the preconditioner L Lᵀ, this solves L⁻¹ H L⁻ᵀ y = L⁻¹ rhs. SciPy then measures the
        residual in a norm that does not depend on the units of the blocks.
        """
        order = self.layout.order
        x = np.zeros_like(rhs)

        def product(y: np.ndarray) -> np.ndarray:
            x[order] = self._substitute(y, transposed=True)
            return self._substitute(self.multiply(x)[order] + self._damping * x[order])

        y = self._substitute(rhs[order])
        if not self.layout.is_exact:
            matrix = LinearOperator((len(order), len(order)), product, dtype=float)
            coarse = LinearOperator(matrix.shape, self._with_coarse_correction, dtype=float)
            y, _ = cg(matrix, y, rtol=tolerance, maxiter=max_num_iterations, M=coarse)
        x[order] = self._substitute(y, transposed=True)
        return x

    def _factorize_coarse_level(self) -> np.ndarray | None:
        position = self.layout.coarse
        if position is None:
            return None
        band = np.zeros((position.max() + 1,) * 2)
        for quadratic in self._quadratics:
            quadratic.add_to_band(position, np.zeros_like(position), band)
        band[:, 0] += np.bincount(position[self.layout.order] + 1, self._damping)[1:]
        band = band[:, : np.flatnonzero(band.any(axis=0))[-1] + 1]
        return np.asarray(linalg.cholesky_banded(band.T, lower=True, check_finite=False))

    def _with_coarse_correction(self, y: np.ndarray) -> np.ndarray:
        """Add the coarse level's solution for a residual of the equations in y."""
        if self.layout.coarse is None:
            return y
        position = self.layout.coarse[self.layout.order]
        width = len(self._factor) - 1
        rhs = np.bincount(position + 1, dtbmv(width, self._factor, y, lower=1))[1:]
        x = linalg.cho_solve_banded((self._coarse_factor, True), rhs, check_finite=False)
        return np.asarray(
            y + dtbmv(width, self._factor, np.append(x, 0.0)[position], lower=1, trans=1)
        )

    def _substitute(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        return dtbsv(len(self._factor) - 1, self._factor, x, lower=1, trans=int(transposed))


def multiply(quadratics: Sequence[Quadratic], x: np.ndarray) -> np.ndarray:
    partial = np.zeros((NUM_SHARES, len(x) + 1))
    padded = np.append(x, 0.0)
    for quadratic in quadratics:
        quadratic.add_product(padded, partial)
    return partial.sum(axis=0)[:-1]
