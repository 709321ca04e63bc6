"""How far noise in the keypoints moves the solution, found by solving for simulated noise.

That needs no inverse, so it works at any size. It knows nothing of systematic errors, such as a
wrong principal point.
"""

import numpy as np

from ...support.ranges import rows_in
from .. import tuning
from ..linalg.graphs import group_indices
from ..view_graph import ViewGraph
from .descent import SIGMA_PER_MEDIAN, Estimate


def deviations(estimate: Estimate, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Root mean square errors: (frames,) angles in radians, and (cameras, 3) for free lenses."""
    graph, linearization = estimate.graph, estimate.linearization
    assert linearization is not None, "the estimate must come from a descent or a fit"
    equations = linearization.equations(estimate)

    rng = np.random.default_rng(seed if seed >= 0 else None)
    num_draws = (
        tuning.NUM_DRAWS_SMALL
        if len(graph.pairs) <= tuning.MAX_SMALL_PAIRS
        else tuning.NUM_DRAWS_LARGE
    )
    stiffness = linearization.stiffness(estimate)
    gradients = np.sqrt(stiffness) * rng.standard_normal((num_draws, *stiffness.shape))
    equations.add_noise(gradients, rng)
    draws = np.stack([equations.solve(gradient, tolerance=0.01) for gradient in gradients])
    draws *= SIGMA_PER_MEDIAN * estimate.noise_px * np.sqrt(_reuse_factor(graph))

    frames, lenses = draws[:, : graph.num_frames], draws[:, graph.num_frames :]
    for members in group_indices(graph.component_of_frame):
        frames[:, members] -= np.median(frames[:, members], axis=1, keepdims=True)  # The gauge.
    return np.sqrt(np.mean(np.sum(frames**2, axis=2), axis=0)), np.sqrt(np.mean(lenses**2, axis=0))


def _reuse_factor(graph: ViewGraph) -> float:
    """How much the pairs overcount their evidence: by L / 2 for a point seen L times."""
    matched = np.unique(graph.pairs[:: max(len(graph.pairs) // 1000, 1)])
    uses = []
    for image in matched[:: -(-len(matched) // tuning.NUM_SAMPLED_IMAGES)]:
        pairs, sides = np.divmod(np.flatnonzero(graph.pairs.ravel() == image), 2)
        rows, counts = rows_in(graph.match_ranges[pairs]), graph.num_matches[pairs]
        uses.append(np.bincount(graph.matches[rows, np.repeat(sides, counts)]))
    all_uses = np.concatenate(uses).astype(float)
    return float(1 + np.sum(all_uses**2) / all_uses.sum()) / 2
