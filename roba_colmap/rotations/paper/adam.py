"""Algorithms 2 and 3 of Lee and Civera, "Rotation-Only Bundle Adjustment", as published.

They assume clean matches. The approximate gradient also assumes that the two cameras of a pair
have similar rotation vectors.
"""

import numpy as np

from ...linalg.rotations import exp, log
from ...scene.view_graph import ViewGraph
from ...support.progress import steps
from .moments import Moments

_BETA1 = 0.9
_BETA2 = 0.999
_EPSILON = 1e-8
_FIRST_STEP_RAD = 0.01
_LATE_STEP_RAD = 0.001
_RISES_BEFORE_SWITCH = 5
_DELTA_RAD = 1e-4


def solve_adam(
    graph: ViewGraph,
    rig_from_world: np.ndarray,
    *,
    num_iterations: int = 100,
    square_root: bool = True,
    switch_step_size: bool = True,
    approximate_gradient: bool = True,
) -> tuple[np.ndarray, list[float]]:
    """The rotations, and the cost before each iteration. The flags undo the paper's choices."""
    moments = Moments(graph)
    state = log(rig_from_world)
    mean = np.zeros_like(state)
    mean_square = np.zeros_like(state)
    step_rad = _FIRST_STEP_RAD
    rises = 0
    costs: list[float] = []
    for iteration in steps("Adam", range(1, num_iterations + 1)):
        cost, gradient = cost_and_gradient(graph, moments, state, square_root, approximate_gradient)
        mean = _BETA1 * mean + (1 - _BETA1) * gradient
        mean_square = _BETA2 * mean_square + (1 - _BETA2) * gradient**2
        spread = np.sqrt(mean_square / (1 - _BETA2**iteration))
        state = state - step_rad * mean / (1 - _BETA1**iteration) / (spread + _EPSILON)
        rises = rises + 1 if costs and cost > costs[-1] else 0
        if switch_step_size and rises >= _RISES_BEFORE_SWITCH:
            step_rad = _LATE_STEP_RAD
        costs.append(cost)
    return exp(state), costs


def cost_and_gradient(
    graph: ViewGraph, moments: Moments, rotvecs: np.ndarray, square_root: bool, approximate: bool
) -> tuple[float, np.ndarray]:
    """The total cost, and its (frames, 3) forward differences by the rotation vectors."""
    offsets = _DELTA_RAD * np.eye(4, 3, k=-1)
    cam_from_world = np.stack([graph.cam_from_world(exp(rotvecs + offset)) for offset in offsets])
    costs = moments.edge_costs(
        cam_from_world, square_root=square_root, both_cameras=not approximate
    )
    changes = costs[:, 1:] - costs[:, :1]
    by_first = changes[:, :3]
    by_second = -by_first if approximate else changes[:, 3:]
    first, second = graph.frame_pairs.T
    gradient = [
        np.bincount(first, by_first[:, axis], graph.num_frames)
        + np.bincount(second, by_second[:, axis], graph.num_frames)
        for axis in range(3)
    ]
    return float(costs[:, 0].sum()), np.column_stack(gradient) / _DELTA_RAD
