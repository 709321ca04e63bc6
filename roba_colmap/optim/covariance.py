"""How far noise moves a minimum, found by solving for simulated noise.

That needs no inverse matrix, so it works at any size.
"""

from collections.abc import Sequence

import numpy as np

from .hessian_blocks import HessianBlocks
from .layout import plan_layout
from .normal_equations import NormalEquations
from .parameters import Parameters


def draw_errors(
    parameters: Parameters,
    hessian_blocks: Sequence[HessianBlocks],
    count: int,
    rng: np.random.Generator,
    noise: Sequence[HessianBlocks] | None = None,
) -> np.ndarray:
    """(count, columns) plausible errors of the parameters.

    `noise` is the same Hessian blocks with larger weights, where they are noisier than they were
    taken to be.
    """
    layout = plan_layout(parameters, hessian_blocks, num_solves=count)
    equations = NormalEquations(layout, hessian_blocks)
    gradients = np.zeros((count, parameters.num_columns + 1))
    for each in noise or hessian_blocks:
        each.add_noise(gradients, rng)
    tolerance = 0.01 if equations.layout.strategy == "iterative" else 1e-5
    return np.stack([equations.solve(gradient[:-1], tolerance) for gradient in gradients])
