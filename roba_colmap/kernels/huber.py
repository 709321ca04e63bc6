"""Many small linear problems under Huber's loss, each with three unknowns."""

import math

import numpy as np

from .algebra import IDENTITY, add_scaled, dot, row, scale, set_row, solve
from .compiled import kernel

_MAX_STEPS = 100
_MIN_GAIN = 1e-4  # Of one step, in squared loss scales.
_OVERRELAXATION = 1.5  # Reweighting overstates the curvature, and converges for any factor below 2.
_DAMPING = 1e-3


@kernel
def minimize_huber(
    start: int,
    stop: int,
    offsets: np.ndarray,
    jacobians: np.ndarray,
    residuals: np.ndarray,
    solutions: np.ndarray,
) -> None:
    """Each problem has a range of the (n, 2, 3) Jacobians and (n, 2) residuals, in loss scales."""
    for problem in range(start, stop):
        x = (0.0, 0.0, 0.0)
        for _ in range(_MAX_STEPS):
            gradient = (0.0, 0.0, 0.0)
            first = scale(_DAMPING, IDENTITY[0])
            second = scale(_DAMPING, IDENTITY[1])
            third = scale(_DAMPING, IDENTITY[2])
            for i in range(offsets[problem], offsets[problem + 1]):
                u = residuals[i, 0] + dot(row(jacobians[i], 0), x)
                v = residuals[i, 1] + dot(row(jacobians[i], 1), x)
                weight = 1.0 / math.sqrt(max(u * u + v * v, 1.0))
                for coordinate in range(2):
                    slope = row(jacobians[i], coordinate)
                    gradient = add_scaled(gradient, weight * (v if coordinate else u), slope)
                    first = add_scaled(first, weight * slope[0], slope)
                    second = add_scaled(second, weight * slope[1], slope)
                    third = add_scaled(third, weight * slope[2], slope)
            step = solve((first, second, third), gradient)
            if not dot(step, gradient) > _MIN_GAIN:
                break
            x = add_scaled(x, -_OVERRELAXATION, step)
        set_row(solutions, problem, x)
