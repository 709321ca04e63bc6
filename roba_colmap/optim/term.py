"""What the solver asks of a term of the cost.

A term is an immutable value. It holds its measurements, its noise estimate and any eliminated
variables, such as a pair's baseline. It weighs its residuals by their inverse variance, so that all
terms have one unit and can be added.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .parameters import Parameters

# A product is summed in this many shares, so that rounding does not depend on the thread count.
NUM_SHARES = 8


class Quadratic(Protocol):
    """A term's Hessian H and gradient, after the Schur complement of its own variables.

    `HessianBlocks` is the usual form. Vectors have an entry for each column, and one spare at the
    end.
    """

    def cliques(self) -> tuple[np.ndarray, np.ndarray]:
        """Which frames H couples: (cliques + 1,) offsets into an array of frames."""

    def work(self) -> tuple[float, float]:
        """How many multiplications one product takes, and how many filling a band takes."""

    def add_gradient(self, out: np.ndarray) -> None: ...

    def add_product(self, x: np.ndarray, partial: np.ndarray) -> None:
        """Add shares of H x to the `NUM_SHARES` rows of `partial`."""

    def add_to_band(self, position: np.ndarray, cluster: np.ndarray, band: np.ndarray) -> None:
        """Add the entries within clusters to `band[column, row - column]`. See `Layout`."""


@dataclass(frozen=True)
class Linearization:
    # This is the negative log-likelihood. A term that estimates its noise anew at each step gives
    # the logarithm of that noise for each residual.
    cost: float
    num_residuals: int
    quadratic: Quadratic
    # This gives the term after a step of the parameters, which its eliminated variables follow.
    term_after: Callable[[np.ndarray], Term]
    # This is False while the weights still come from a much wider loss scale than the errors need.
    weights_are_current: bool = True


class Term(Protocol):
    def linearize(self, parameters: Parameters) -> Linearization: ...
