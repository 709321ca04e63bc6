"""A coarse search for a guessed focal length.

If the guess is several times off, the first rotations are wrong, and no descent from them finds the
lens. Single pairs need no rotations, so they are fitted at a few focal lengths instead.
"""

from dataclasses import replace

import numpy as np

from ..rotations.blocks import Calibration
from ..rotations.initialization import relative_poses
from ..scene.lenses import FOCAL_LENGTH
from ..scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ..support.ranges import consecutive_ranges

# A guessed focal length is first tried at these multiples, on this many pairs. The best must leave
# at most this share of their residuals.
_FOCAL_FACTORS = (0.25, 0.4, 0.63, 1.6, 2.5, 4.0)
_NUM_FOCAL_PAIRS = 24
_BETTER_FOCAL_FIT = 0.9


def search_focal_lengths(calibration: Calibration, graph: ViewGraph) -> Calibration | None:
    """The guessed ones times one factor, if the graph's pairs fit that clearly better."""
    lenses = graph.lenses
    guessed = lenses.guessed & lenses.refinable[:, 0]
    pairs = np.flatnonzero(guessed[graph.camera_of_image[graph.pairs]].all(axis=1))
    pairs = pairs[graph.num_matches[pairs] >= MIN_THICK_MATCHES]
    if not len(pairs):
        return None
    sample = _compact(graph.select(pairs[:: -(-len(pairs) // _NUM_FOCAL_PAIRS)]))

    def changes_by(factor: float) -> np.ndarray:
        return np.log(factor) * np.outer(guessed, FOCAL_LENGTH)

    def log_misfit(factor: float) -> float:
        changed = Calibration(sample, changes_by(factor), lenses.refinable).graph
        return float(np.log(relative_poses(changed).misfit_px.min(axis=1)).mean())

    misfit, factor = min((log_misfit(factor), factor) for factor in _FOCAL_FACTORS)
    if not misfit < log_misfit(1.0) + np.log(_BETTER_FOCAL_FIT):
        return None
    return replace(calibration, changes=calibration.changes + changes_by(factor))


def _compact(graph: ViewGraph) -> ViewGraph:
    """Only the bearings that its matches use, as each trial lens has to turn all of them."""
    used, keypoints = np.unique(graph.matched_keypoints(), return_inverse=True)
    offsets = np.searchsorted(used, graph.keypoint_offsets)
    matches = keypoints - np.repeat(offsets[graph.pairs], graph.num_matches, axis=0)
    return replace(
        graph,
        bearings=graph.bearings[used],
        keypoint_offsets=offsets,
        match_ranges=consecutive_ranges(graph.num_matches),
        matches=matches.astype(np.uint32),
        is_inlier=np.ones(len(matches), bool),
    )
