"""The paper's cost Σ √λ, minimised by Levenberg-Marquardt with exact derivatives.

Like the paper, it assumes clean matches.
"""

import numpy as np

from ...linalg.rotations import exp
from ...optim.hessian_blocks import HessianBlocks, Unknowns
from ...optim.layout import plan_layout
from ...optim.normal_equations import MIN_DAMPING, NormalEquations
from ...optim.parameters import Parameters
from ...scene.view_graph import ViewGraph
from ...support.progress import steps
from ..blocks import Rotations
from .moments import Moments

_MIN_STEP_RAD = 1e-7
_MIN_RELATIVE_GAIN = 1e-9
# Per match. Below this, λ is rounding error, and the slope of its root would be unbounded.
_MIN_EIGENVALUE = 1e-15


def solve_lm(
    graph: ViewGraph, rig_from_world: np.ndarray, *, max_num_iterations: int = 100
) -> tuple[np.ndarray, list[float], bool]:
    """The rotations, the cost at the start and after each accepted step, and if it converged."""
    moments = Moments(graph)
    parameters = Parameters(Rotations.of(rig_from_world))
    unknowns = Unknowns.differences(parameters.columns(Rotations), graph.frame_pairs)
    layout = None
    eigenvalues, gradients, hessians = moments.linearize(graph.cam_from_world(rig_from_world))
    costs = [float(np.sqrt(eigenvalues).sum())]
    damping = 1e-6
    for _ in steps("Levenberg-Marquardt", range(max_num_iterations)):
        weights = 1.0 / np.sqrt(eigenvalues + _MIN_EIGENVALUE * graph.num_matches)
        hessian_blocks = [HessianBlocks(unknowns, hessians, gradients, weights)]
        layout = layout or plan_layout(parameters, hessian_blocks)
        equations = NormalEquations(layout, hessian_blocks, damping)
        step = -equations.solve(equations.gradient()).reshape(-1, 3)
        if np.abs(step).max() < _MIN_STEP_RAD:
            return rig_from_world, costs, True
        candidate = rig_from_world @ exp(step)
        linearized = moments.linearize(graph.cam_from_world(candidate))
        cost = float(np.sqrt(linearized[0]).sum())
        if cost >= costs[-1]:
            damping = max(10 * damping, 1e-6)
            continue
        rig_from_world = candidate
        eigenvalues, gradients, hessians = linearized
        costs.append(cost)
        damping = max(damping / 100, MIN_DAMPING)
        if costs[-2] - cost < _MIN_RELATIVE_GAIN * cost:
            return rig_from_world, costs, True
    return rig_from_world, costs, False
