"""The paper's cost Σ √λ, minimised by Levenberg-Marquardt with exact derivatives.

Like the paper, it assumes clean matches.
"""

import numpy as np

from ...support.progress import steps
from ..linalg.linear import MIN_DAMPING, NormalEquations, plan_layout
from ..linalg.rotations import exp
from ..view_graph import ViewGraph
from .moments import Moments

_MIN_STEP_RAD = 1e-7
_MIN_RELATIVE_GAIN = 1e-9
# Per match. Below this, λ is rounding error, and the slope of its root would be unbounded.
_MIN_EIGENVALUE = 1e-15


def solve_lm(
    graph: ViewGraph, rig_from_world: np.ndarray, *, max_num_iterations: int = 100
) -> tuple[np.ndarray, list[float]]:
    """The rotations, and the cost at the start and after each accepted step."""
    moments = Moments(graph)
    layout = plan_layout(graph.frame_pairs, graph.num_frames)
    eigenvalues, gradients, hessians = moments.linearize(graph.cam_from_world(rig_from_world))
    costs, damping = [float(np.sqrt(eigenvalues).sum())], 1e-6
    for _ in steps("Levenberg-Marquardt", range(max_num_iterations)):
        weights = 1.0 / np.sqrt(eigenvalues + _MIN_EIGENVALUE * graph.num_matches)
        equations = NormalEquations(layout, hessians, weights, damping=damping)
        step = -equations.solve(equations.sum_by_node(gradients))
        if np.abs(step).max() < _MIN_STEP_RAD:
            break
        candidate = rig_from_world @ exp(step)
        linearized = moments.linearize(graph.cam_from_world(candidate))
        cost = float(np.sqrt(linearized[0]).sum())
        if cost >= costs[-1]:
            damping = max(10 * damping, 1e-6)
            continue
        rig_from_world, (eigenvalues, gradients, hessians) = candidate, linearized
        costs.append(cost)
        damping = max(damping / 100, MIN_DAMPING)
        if costs[-2] - cost < _MIN_RELATIVE_GAIN * cost:
            break
    return rig_from_world, costs
