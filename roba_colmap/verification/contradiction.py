"""Matches that speak against a model: strong pairs that it does not fit, and missing ones.

The second test is that of Zach, Irschara and Bischof, "What can missing correspondences tell us
about 3D structure and motion?", CVPR 2008.
"""

from dataclasses import replace

import numpy as np

from ..kernels.points import MAX_ERROR_PX
from ..linalg.graphs import connected_components, spanning_forest, sparsify
from ..matches.duplicate_structure.missing_matches import PRIOR_FOUND_SHARE, REFUTED_SHARE, Patches
from ..matches.edge_weights import EdgeWeights
from ..rotations.initialization import START_DEGREE
from ..scene.observations import points_of_keypoints
from ..scene.verdicts import Doubts, Reason
from ..scene.view_graph import MIN_THICK_MATCHES, ViewGraph
from ..structure.rays import MAX_RAY_GAP_RAD, most_rays_meet
from .case import Case

# A fold joins its two sides by a light pair, and each cut costs a pass over the patches.
_NUM_CUTS = 4
# A pair with this share of the matches of its images' best pairs cannot miss most of their patches.
_AMPLE_SHARE = 0.6
# One false pair is rarely this many times as heavy as the best true one between the same parts.
_OUTWEIGHING_RATIO = 2.0

_CONTRADICTED = Reason(
    "undecided",
    "strong pairs join it to the rest in another way than the model does",
    "add photographs that show any repeated structure together with its surroundings",
)
MISSING = Reason(
    "undecided",
    "the model puts it beside other images, yet most points that both should see are not matched",
    "if two places look alike, add photographs that lead from one to the other, or map them apart",
)


def check_strong_pairs(case: Case) -> Doubts:
    """The heaviest pairs that join all images should fit. One may be false, but hardly two."""
    model = case.model
    if not any(
        np.any(each.num_matches >= MIN_THICK_MATCHES)
        for each in case.fitted.rejections
        if each.reason in ("contradicted", "inconsistent")
    ):
        return {}
    graph = replace(case.matched, bearings=case.fitted.bearings)
    # No pair fits an image that was only resected, and that says nothing of the others.
    is_solved = np.isin(range(model.num_images), case.own.pairs)
    distant = graph.are_among(case.fitted.rejected("distant"))
    graph = graph.select(is_solved[graph.pairs].all(axis=1) & (graph.num_matches > 0) & ~distant)
    if not len(graph.pairs):
        return {}
    covering = graph.select(graph.covering_pairs)
    weights = _weights(covering)
    tree = covering.select(spanning_forest(graph.num_images, covering.pairs, weights))
    max_gap_rad = 2 * max(MAX_RAY_GAP_RAD, MAX_ERROR_PX / float(np.median(tree.pair_focal_px)))
    fits = most_rays_meet(tree, model.cam_from_world, model.centres, max_gap_rad)
    contradicted = ~fits & (tree.num_matches >= MIN_THICK_MATCHES)
    if not contradicted.any():
        return {}
    part = connected_components(graph.num_images, tree.pairs[~contradicted])
    across = weights * (np.diff(part[covering.pairs])[:, 0] != 0)
    in_its_place = np.max(across * covering.are_among(case.own.pairs))
    if contradicted.sum() == 1 and across.max() < _OUTWEIGHING_RATIO * in_its_place:
        return {}
    return {_CONTRADICTED: _outside_largest(part, is_solved)}


def check_missing_matches(case: Case) -> Doubts:
    """Across the lightest pairs of that tree, at which a fold would be joined."""
    model = case.model
    graph = case.own.select(~case.own.fitted.is_pure_rotation)
    graph = graph.select(sparsify(graph.num_images, graph.pairs, graph.num_matches, START_DEGREE))
    if len(graph.pairs) < 2:
        return {}
    weights = _weights(graph)
    tree = spanning_forest(graph.num_images, graph.pairs, weights)
    tree = tree[np.argsort(-weights[tree])]
    degree = np.bincount(graph.pairs[tree].ravel())
    inner = tree[degree[graph.pairs[tree]].min(axis=1) > 1]  # One image alone is no fold.
    cuts = inner[-_NUM_CUTS:]
    best = graph.max_by_image(graph.num_matches)[graph.pairs[cuts]].max(axis=1)
    cuts = cuts[graph.num_matches[cuts] < _AMPLE_SHARE * best]
    if not len(cuts):
        return {}
    origin = np.nanmedian(model.centres, axis=0)  # The patches are in single precision.
    points = (points_of_keypoints(model, graph.keypoint_offsets) - origin).astype(np.float32)
    patches = Patches.of(graph, model.cam_from_world, model.centres - origin, points)
    refuted = np.zeros(graph.num_images, bool)
    for cut in cuts:
        part = connected_components(graph.num_images, graph.pairs[tree[tree != cut]])
        side = part == part[graph.pairs[cut, 0]]
        if patches.found_share(side, PRIOR_FOUND_SHARE) < REFUTED_SHARE:
            refuted |= _outside_largest(side.astype(int), model.registered)
    return {MISSING: refuted}


def _weights(graph: ViewGraph) -> np.ndarray:
    """(pairs,) Names have no say in them."""
    return EdgeWeights.of(replace(graph, capture_order=None)).of_pairs


def _outside_largest(part: np.ndarray, registered: np.ndarray) -> np.ndarray:
    return registered & (part != np.bincount(part, registered).argmax())
