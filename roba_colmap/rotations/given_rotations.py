"""Check given rotations against a start from the matches alone.

Either may be wrong, and the given ones may know more, as across a weak link. So they stay wherever
they fit their pairs, and the matches only join what is left.
"""

from dataclasses import replace

import numpy as np

from ..linalg.graphs import connected_components, group_means
from ..linalg.rotations import angles_deg, inverse, restore_gauge
from ..scene.gravity import level
from .averaging import chain_along_tree
from .estimate import Estimate
from .initialization import average_rotations
from .refinement import fit_baselines, solve_roughly

# They fit a pair unless its residual is this many times that of a start from the matches.
_GIVEN_FIT_RATIO = 1.5
# Half a turn about the baseline fits too, but with the points behind a camera. So the two relative
# rotations must also lie within this angle.
_MAX_GAP_DEG = 90.0
# Good rotations fail under 1 % of the pairs, and placeholders over 15 %.
_MAX_FAILING_SHARE = 0.1


def replace_contradicted_rotations(given: Estimate, suspect: np.ndarray) -> Estimate:
    """Only the frames in the mask `suspect` may be at fault. If none is, `given` comes back."""
    if not suspect.any():
        return given
    graph = given.graph
    matched = solve_roughly(Estimate.start(graph, average_rotations(graph)))
    refined = solve_roughly(replace(given, max_num_iterations=matched.max_num_iterations))
    matched_1from2 = _rig1_from_rig2(matched)
    given_1from2 = _rig1_from_rig2(refined)

    limit_px = _GIVEN_FIT_RATIO * np.maximum(matched.fits.median_px, matched.noise_px)
    agrees = refined.fits.median_px <= np.minimum(limit_px, matched.consistent_px)
    agrees &= angles_deg(matched_1from2, given_1from2) < _MAX_GAP_DEG
    # Where many pairs fail, the others may only fit a wrong minimum.
    component = graph.component_of_frame[graph.frame_pairs[:, 0]]
    agrees &= group_means(component, ~agrees, matched.consistent) < _MAX_FAILING_SHARE
    agrees |= ~suspect[graph.frame_pairs].any(axis=1)
    part = connected_components(graph.num_frames, graph.frame_pairs[agrees])
    bridges = matched.consistent & (np.diff(part[graph.frame_pairs])[:, 0] != 0)
    if not bridges.any():
        return given

    relative = np.where(agrees[:, None, None], given_1from2, matched_1from2)
    tie_break = graph.num_matches / (graph.num_matches.max() + 1)
    rank = np.where(agrees, 2, matched.consistent) + tie_break
    rotations = chain_along_tree(graph, relative, rank)
    rotations = restore_gauge(rotations, given.rig_from_world, graph.component_of_frame)
    rotations = level(graph, rotations, graph.component_of_frame)
    # The report's first residual is that of the given rotations.
    given = replace(given, pairs=replace(given.pairs, history_px=(given.noise_px,)))
    return fit_baselines(given.restarted(rotations), 2)


def _rig1_from_rig2(estimate: Estimate) -> np.ndarray:
    first, second = estimate.rig_from_world[estimate.graph.frame_pairs.T]
    return first @ inverse(second)
