"""The pairs' moments: all that the paper's cost needs to know of the matches."""

import numpy as np

from ...kernels import eigenvalue
from ...kernels.eigenvalue import LANES, MOMENT_TILE, WORK_TILE
from ...kernels.matches import BLOCK
from ...scene.view_graph import ViewGraph
from ...support.threads import run


class Moments:
    def __init__(self, graph: ViewGraph) -> None:
        self._pairs = graph.pairs
        self._tiles = np.zeros(-(-len(graph.pairs) // LANES), MOMENT_TILE)
        args = graph.arrays, self._tiles
        run(
            eigenvalue.sum_moments, len(graph.pairs), *args, work=graph.total_matches, scratch=BLOCK
        )

    def edge_costs(
        self, cam_from_world: np.ndarray, *, square_root: bool, both_cameras: bool
    ) -> np.ndarray:
        """(pairs, 4 or 7) costs as published, for plain and perturbed rotations."""
        costs = np.empty((len(self._pairs), 7 if both_cameras else 4))
        args = self._tiles, self._pairs, cam_from_world, square_root, costs
        run(eigenvalue.evaluate_edge_costs, len(costs), *args, work=8 * costs.size)
        return costs

    def linearize(
        self, cam_from_world: np.ndarray, *, with_hessians: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair's λ, and half its (3,) gradient and (3, 3) Hessian by δ1 - δ2."""
        count = len(self._pairs)
        out = np.empty(count), np.empty((count, 3)), np.empty((count * with_hessians, 3, 3))
        args = self._tiles, self._pairs, cam_from_world, *out
        run(
            eigenvalue.linearize_eigenvalues, len(self._tiles), *args, work=count, scratch=WORK_TILE
        )
        return out
