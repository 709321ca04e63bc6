"""The damped normal equations of several terms, solved by preconditioned conjugate gradients."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dpbtrs, dpotrf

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
                self._factor = _factorize(band)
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

        The residual is measured in the norm of the factorised blocks, which does not depend on
        their units.
        """
        order = self.layout.order
        x = np.zeros_like(rhs)
        residual = rhs[order]
        smoothed = _substitute(self._factor, residual)
        if self.layout.is_exact:
            x[order] = smoothed
            return x

        goal = tolerance**2 * (residual @ smoothed)
        solution, direction = np.zeros((2, len(order)))
        previous = 1.0
        for _ in range(max_num_iterations):
            if not residual @ smoothed > goal:
                break
            smoothed += self._coarse_correction(residual)
            size = residual @ smoothed
            x[order] = direction = smoothed + size / previous * direction
            product = self.multiply(x)[order] + self._damping * direction
            length = size / (direction @ product)
            solution += length * direction
            residual -= length * product
            smoothed = _substitute(self._factor, residual)
            previous = size
        x[order] = solution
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
        return _factorize(band)

    def _coarse_correction(self, residual: np.ndarray) -> np.ndarray | float:
        if self.layout.coarse is None or self._coarse_factor is None:
            return 0.0
        position = self.layout.coarse[self.layout.order] + 1
        x = np.bincount(position, residual)
        x[0], x[1:] = 0.0, _substitute(self._coarse_factor, x[1:])
        return x[position]


def _factorize(band: np.ndarray) -> np.ndarray:
    """The Cholesky factor, in LAPACK's band storage."""
    size, width = band.shape
    if width <= size or not size:
        return np.asarray(linalg.cholesky_banded(band.T, lower=True, check_finite=False))
    # With one more entry for each column, the same memory is also the whole matrix.
    factor = band.copy()
    whole = factor.ravel()[: size * size].reshape(size, size).T
    if dpotrf(whole, lower=1, clean=0, overwrite_a=1)[1]:
        raise linalg.LinAlgError("the normal equations are not positive definite")
    return factor.T


def _substitute(factor: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return np.asarray(dpbtrs(factor, rhs, lower=1)[0]) if len(rhs) else rhs


def multiply(quadratics: Sequence[Quadratic], x: np.ndarray) -> np.ndarray:
    partial = np.zeros((NUM_SHARES, len(x) + 1))
    padded = np.append(x, 0.0)
    for quadratic in quadratics:
        quadratic.add_product(padded, partial)
    return partial.sum(axis=0)[:-1]
