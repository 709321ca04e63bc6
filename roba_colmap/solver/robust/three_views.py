"""Add groups of three or more images to an estimate that rests on pairs."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...support.threads import meanwhile
from .. import tuning
from ..kernels.groups import GroupArrays, GroupFits
from ..structure.baselines import measure_baselines
from ..structure.grouping import find_groups
from ..structure.tracks import build_tracks
from ..view_graph import ViewGraph
from .estimate import Estimate, find_inliers
from .groups import Groups, fit_centres

_NUM_SAMPLES = 16


def with_groups(estimate: Estimate) -> Estimate:
    """Each group starts from its pairs' baselines. Pairs without parallax link no group."""
    graph, usable = estimate.graph, estimate.consistent & ~estimate.fits.concentric
    links = estimate.select(graph.backbone[usable[graph.backbone]])
    if len(links.graph.pairs) < 2:
        return estimate
    cam_from_world = graph.cam_from_world(estimate.rig_from_world)
    is_inlier, _ = find_inliers(estimate, estimate.inlier_px)
    tracks = meanwhile(build_tracks, graph, is_inlier)
    baselines = measure_baselines(
        links.graph, cam_from_world, links.fits.baselines, is_inlier, estimate.noise_px
    )
    found = find_groups(links.graph, baselines, tracks())
    if found is None:
        return estimate
    arrays, centres = found
    first_px = tuning.FIRST_ERROR_RATIO * estimate.noise_px
    fits = GroupFits(centres, np.full(centres.shape[:2], first_px))
    groups = fit_centres(Groups(arrays, fits, first_px, np.empty(0)), graph, cam_from_world)
    return sharing_with_pairs(estimate, groups)


def sharing_with_pairs(estimate: Estimate, groups: Groups | None) -> Estimate:
    """With these groups, and with the pairs' weights lowered so that no match counts twice."""
    if groups is None:
        return estimate
    graph = estimate.graph
    shares = np.where(estimate.fits.concentric, 1.0, _pair_shares(graph, groups.arrays))
    groups = replace(groups, pair_shares=shares / graph.overcount)
    return replace(estimate, groups=groups, linearization=None)


def _pair_shares(graph: ViewGraph, groups: GroupArrays) -> np.ndarray:
    """(pairs,) 1 outside the groups. Within one, a pair only speaks for the matches left over."""
    count, size = groups.members.shape
    places = groups.members.ravel(), np.repeat(np.arange(count), size)
    member_of = sparse.csr_array(
        (np.ones(count * size, np.float32), places), (graph.num_images, count)
    )
    inside = member_of[graph.pairs[:, 0]].multiply(member_of[graph.pairs[:, 1]]).sum(axis=1) > 0

    used = np.zeros(len(graph.bearings) + 1, bool)
    used[groups.keypoints] = True
    steps = np.arange(_NUM_SAMPLES) * graph.num_matches[inside, None] // _NUM_SAMPLES
    samples = graph.matches[graph.match_ranges[inside, :1] + steps]
    both_used = used[samples + graph.keypoint_offsets[graph.pairs[inside, None]]].all(axis=2)
    shares = np.ones(len(inside))
    shares[inside] = tuning.LEFTOVER_SHARE * (1.0 - both_used.mean(axis=1)) + tuning.MIN_PAIR_SHARE
    return shares
