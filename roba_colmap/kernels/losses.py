"""The robust losses. They work on numbers in kernels, and on arrays in NumPy code.

Each takes a squared residual in units of the loss scale. A weight is its cost's derivative, and is
1 for a small residual.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .compiled import shared

Values = Any  # A number or an array.


@shared
def cauchy_weight(squared: Values) -> Values:
    return 1.0 / (1.0 + squared)


@shared
def geman_mcclure_weight(squared: Values) -> Values:
    return 1.0 / (1.0 + squared) ** 2


@shared
def geman_mcclure_cost(squared: Values) -> Values:
    """It is bounded by 1, so its mean is a smooth share of the residuals above the scale."""
    return squared / (1.0 + squared)


@shared
def improved_soft_median(scale: Values, share_above: Values) -> Values:
    """One step towards the scale at which the mean Geman-McClure cost is one half.

    That soft median is as robust as the median, and needs no sorting.
    """
    return scale * np.sqrt((share_above + 1e-9) / (1.0 - share_above + 1e-9))


class Loss(NamedTuple):
    cost: Callable[[Values], Values]
    weight: Callable[[Values], Values]


SQUARED = Loss(lambda squared: squared, np.ones_like)
SOFT_L1 = Loss(
    lambda squared: 2.0 * np.sqrt(1.0 + squared) - 2.0, lambda squared: (1.0 + squared) ** -0.5
)
CAUCHY = Loss(np.log1p, cauchy_weight)
GEMAN_MCCLURE = Loss(geman_mcclure_cost, geman_mcclure_weight)
