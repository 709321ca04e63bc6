"""Add groups of three or more images to an estimate that rests on pairs."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from . import tuning
from .estimate import Estimate
from .graph.blocks import Calibration, Rotations
from .graph.view_graph import ViewGraph
from .positioning.grouping import find_groups
from .problem.levenberg_marquardt import Settings, minimize
from .problem.parameters import Parameters
from .structure.groups import Groups
from .structure.tracks import build_tracks
from .terms.groups import GroupTerm

_NUM_SAMPLES = 16


def add_groups(estimate: Estimate) -> Estimate:
    """Each group starts from its pairs' baselines. Pairs without parallax link no group."""
    links = estimate.links
    if links is None or len(links.graph.pairs) < 2:
        return estimate
    tracks = build_tracks(estimate.inliers.graph)
    first_px = tuning.FIRST_ERROR_RATIO * estimate.noise_px
    groups = find_groups(links.graph, estimate.cam_from_world, links.baselines, tracks, first_px)
    if groups is None:
        return estimate
    groups = fit_group_centres(groups, estimate.graph, estimate.rig_from_world)
    return share_with_groups(replace(estimate, groups=groups, summands=()))


def fit_group_centres(groups: Groups, graph: ViewGraph, rig_from_world: np.ndarray) -> Groups:
    """The rotations and lenses stay fixed."""
    fixed = Parameters(Rotations.of(rig_from_world, free=False), Calibration.of(graph))
    settings = Settings(
        tuning.NUM_CENTRE_ITERATIONS, moves_parameters=False, label="Placing groups"
    )
    return cast(GroupTerm, minimize(fixed, [GroupTerm(groups)], settings).terms[0]).groups


def share_with_groups(estimate: Estimate) -> Estimate:
    """Lower the weights of the pairs within groups, whose matches the groups use too."""
    if estimate.groups is None:
        return estimate
    graph = estimate.graph
    shares = np.where(estimate.fits.concentric, 1.0, _pair_shares(graph, estimate.groups))
    return replace(estimate, pairs=replace(estimate.pairs, shares=shares / graph.overcount))


def _pair_shares(graph: ViewGraph, groups: Groups) -> np.ndarray:
    """(pairs,) It is 1 outside the groups. Within one, it grows with the matches left over."""
    count, size = groups.members.shape
    places = groups.members.ravel(), np.repeat(np.arange(count), size)
    ones = np.ones(count * size, np.float32)
    member_of = sparse.csr_array((ones, places), (graph.num_images, count))
    inside = member_of[graph.pairs[:, 0]].multiply(member_of[graph.pairs[:, 1]]).sum(axis=1) > 0

    used = np.zeros(len(graph.bearings), bool)
    used[groups.reconstruction.tracks.keypoint] = True
    ranges = graph.match_ranges[inside]
    rows = ranges[:, :1] + np.arange(_NUM_SAMPLES) * np.diff(ranges) // _NUM_SAMPLES
    keypoints = graph.matches[rows] + graph.keypoint_offsets[graph.pairs[inside, None]]
    believed = graph.believed[rows]
    num_left_over = np.sum(believed & ~used[keypoints].all(axis=2), axis=1)
    left_over = num_left_over / np.maximum(believed.sum(axis=1), 1)
    shares = np.ones(len(inside))
    shares[inside] = tuning.LEFTOVER_SHARE * left_over + tuning.MIN_PAIR_SHARE
    return shares
