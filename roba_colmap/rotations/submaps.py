"""Add submaps of three or more images to an estimate that rests on pairs."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from ..optim.levenberg_marquardt import Settings, minimize
from ..optim.parameters import Parameters
from ..scene.view_graph import ViewGraph
from ..structure.submaps import Submaps
from ..structure.tracks import build_tracks
from .blocks import Calibration, Rotations
from .estimate import Estimate
from .submap_choice import find_submaps
from .terms.submaps import SubmapTerm

# A pair within a submap keeps this share of the weight of the matches that the submap lacks,
# and the second share in any case.
_LEFTOVER_SHARE = 0.3
_MIN_PAIR_SHARE = 0.15
# Centres that are chained from baselines reproject about this many times worse than pairs fit.
_FIRST_ERROR_RATIO = 4.0
# These iterations bring chained centres near enough to free the rotations.
_NUM_CENTRE_ITERATIONS = 2

_NUM_SAMPLES = 16


def add_submaps(estimate: Estimate) -> Estimate:
    """Each submap starts from its pairs' baselines. Pairs without parallax link no submap."""
    links = estimate.links
    if links is None or len(links.graph.pairs) < 2:
        return estimate
    tracks = build_tracks(estimate.inliers.graph)
    first_px = _FIRST_ERROR_RATIO * estimate.noise_px
    submaps = find_submaps(links.graph, estimate.cam_from_world, links.baselines, tracks, first_px)
    if submaps is None:
        return estimate
    submaps = fit_submap_centres(submaps, estimate.graph, estimate.rig_from_world)
    return share_with_submaps(replace(estimate, submaps=submaps, hessian_blocks=()))


def fit_submap_centres(submaps: Submaps, graph: ViewGraph, rig_from_world: np.ndarray) -> Submaps:
    """The rotations and lenses stay fixed."""
    fixed = Parameters(Rotations.of(rig_from_world, free=False), Calibration.of(graph))
    settings = Settings(_NUM_CENTRE_ITERATIONS, moves_parameters=False, label="Placing submaps")
    return cast(SubmapTerm, minimize(fixed, [SubmapTerm(submaps)], settings).terms[0]).submaps


def share_with_submaps(estimate: Estimate) -> Estimate:
    """Lower the weights of the pairs within submaps, whose matches the submaps use too."""
    if estimate.submaps is None:
        return estimate
    graph = estimate.graph
    shares = np.where(estimate.fits.is_pure_rotation, 1.0, _pair_shares(graph, estimate.submaps))
    return replace(estimate, pairs=replace(estimate.pairs, shares=shares / graph.overcount))


def _pair_shares(graph: ViewGraph, submaps: Submaps) -> np.ndarray:
    """(pairs,) It is 1 outside the submaps. Within one, it grows with the matches left over."""
    count, size = submaps.members.shape
    places = submaps.members.ravel(), np.repeat(np.arange(count), size)
    ones = np.ones(count * size, np.float32)
    member_of = sparse.csr_array((ones, places), (graph.num_images, count))
    inside = member_of[graph.pairs[:, 0]].multiply(member_of[graph.pairs[:, 1]]).sum(axis=1) > 0

    used = np.zeros(len(graph.bearings), bool)
    used[submaps.bundle.tracks.keypoint] = True
    ranges = graph.match_ranges[inside]
    rows = ranges[:, :1] + np.arange(_NUM_SAMPLES) * np.diff(ranges) // _NUM_SAMPLES
    keypoints = graph.matches[rows] + graph.keypoint_offsets[graph.pairs[inside, None]]
    is_inlier = graph.is_inlier[rows]
    num_left_over = np.sum(is_inlier & ~used[keypoints].all(axis=2), axis=1)
    left_over = num_left_over / np.maximum(is_inlier.sum(axis=1), 1)
    shares = np.ones(len(inside))
    shares[inside] = _LEFTOVER_SHARE * left_over + _MIN_PAIR_SHARE
    return shares
