"""Cover a view graph with overlapping submaps, each with centres and points of its own."""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.submap_choice import (
    Neighbours,
    fill_quotas,
    find_views,
    grow_submap,
    place_keypoints,
)
from ..kernels.submaps import SUBMAP_SIZE
from ..scene.view_graph import ViewGraph
from ..structure.baselines import Baselines, pair_worth
from ..structure.bundle import Bundle
from ..structure.submaps import Submaps
from ..structure.tracks import Tracks, longest_first
from ..support.ranges import rows_in

# With two submaps for each image, the rim of each submap lies inside another.
_SUBMAPS_PER_IMAGE = 2
# A pair that is inside a submap keeps this share of its pull on the next submaps.
_COVERED_PAIR_WORTH = 0.5
# All submaps together have about this many observations, but each member has `_MIN_QUOTA`.
_SUBMAP_BUDGET = 60_000
_MIN_QUOTA = 100
_FULL_QUOTAS = 6  # An image in more submaps shares this many among them.


@dataclass(frozen=True)
class _Submap:
    members: np.ndarray  # (members,) images.
    centres: np.ndarray  # (members, 3)
    tracks: Tracks  # Their views are indices into the members.


def find_submaps(
    graph: ViewGraph,
    cam_from_world: np.ndarray,
    baselines: Baselines,
    tracks: Tracks,
    first_px: float,
) -> Submaps | None:
    """Their errors are taken to be `first_px`. There are none if no three images are linked."""
    choices = _choose_members(graph, baselines)
    if not choices:
        return None
    quota = max(_SUBMAP_BUDGET // sum(len(links) for _, links in choices), _MIN_QUOTA)
    # A much photographed view is in many submaps, and needs no more observations for that.
    coverage = np.bincount(np.concatenate([members for members, _ in choices]))
    quotas = quota * _FULL_QUOTAS // np.maximum(coverage, _FULL_QUOTAS)
    picker = _TrackPicker(graph, tracks, quotas)
    submaps = [
        _Submap(members, _chain_centres(graph, baselines, members, links), picker.pick(members))
        for members, links in choices
    ]
    submaps = [submap for submap in submaps if len(submap.tracks)]
    return _pack(graph, cam_from_world, submaps, first_px) if submaps else None


def _choose_members(graph: ViewGraph, baselines: Baselines) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each submap's images, and for each but the first the pair that links it to an earlier one."""
    ends = np.argsort(graph.pairs.ravel(), kind="stable")
    offsets = np.r_[0, np.cumsum(np.bincount(graph.pairs.ravel(), minlength=graph.num_images))]
    neighbours = Neighbours(offsets, graph.pairs.ravel()[ends ^ 1], ends // 2)
    worth = pair_worth(graph, baselines.parallax) + 1e-9
    score = np.zeros(graph.num_images)
    coverage = np.zeros(graph.num_images, int)
    choices = []
    known = set()
    for round_ in range(_SUBMAPS_PER_IMAGE):
        for seed in range(graph.num_images):
            if coverage[seed] > round_:
                continue
            members, links = np.zeros((2, SUBMAP_SIZE), np.int32)
            count = grow_submap(seed, neighbours, worth, score, members, links)
            members = members[:count]
            links = links[:count]
            coverage[members] += 1
            # Pairs that have their submap count for less, so that the next ones overlap it in part.
            rows = rows_in(np.column_stack([offsets[members], offsets[members + 1]]))
            inside = neighbours.pair[rows[np.isin(neighbours.image[rows], members)]]
            worth[inside] = worth[inside] * _COVERED_PAIR_WORTH + 1e-9
            key = frozenset(members.tolist())
            if count >= 3 and np.ptp(graph.frame_of_image[members]) and key not in known:
                choices.append((members, links))
                known.add(key)
    return choices


def _chain_centres(
    graph: ViewGraph, baselines: Baselines, members: np.ndarray, links: np.ndarray
) -> np.ndarray:
    """(members, 3), in units of the points' typical distance."""
    links = links[1:]
    steps = baselines.lengths[links, None] * baselines.directions[links]
    centres = {members[0]: np.zeros(3)}
    for (first, second), step in zip(graph.pairs[links].tolist(), steps, strict=True):
        if first in centres:
            centres[second] = centres[first] + step
        else:
            centres[first] = centres[second] - step
    distance = baselines.lengths[links].sum() / (baselines.parallax[links].sum() + 1e-12)
    return np.array([centres[member] for member in members]) / distance


class _TrackPicker:
    """Takes a submap's longest tracks, until each member has its quota."""

    def __init__(self, graph: ViewGraph, tracks: Tracks, quotas: np.ndarray) -> None:
        track_of_keypoint = np.full(len(graph.bearings), -1, np.int32)
        track_of_keypoint[tracks.keypoint] = tracks.of_observations(np.arange(len(tracks)))
        self._keypoints = graph.keypoint_offsets, track_of_keypoint
        self._quotas = quotas  # (images,)
        self._rng = np.random.default_rng(0)
        self._by_track = np.zeros(len(tracks), np.int64)  # It is zero between calls.
        self._seen = np.empty(len(tracks) + 1, np.int64)

    def pick(self, members: np.ndarray) -> Tracks:
        by_track = self._by_track
        tracks = self._seen[: find_views(members, *self._keypoints, by_track, self._seen)]
        views = by_track[tracks]
        by_track[tracks] = 0
        lengths = np.bitwise_count(views).astype(np.int64)
        rows = np.flatnonzero(lengths > 1)
        rows = rows[longest_first(lengths[rows], self._rng)]
        taken = np.empty(len(rows), bool)
        fill_quotas(views[rows], self._quotas[members], taken)
        rows = rows[taken]

        keypoints = np.full((len(rows), len(members)), -1)
        by_track[tracks[rows]] = np.arange(1, len(rows) + 1)
        place_keypoints(members, *self._keypoints, by_track, keypoints)
        by_track[tracks[rows]] = 0
        seen = np.flatnonzero(keypoints >= 0)
        return Tracks.of(lengths[rows], seen % len(members), keypoints.ravel()[seen])


def _keypoint_shares(graph: ViewGraph, tracks: Tracks) -> np.ndarray:
    """(observations,) A keypoint's weight is divided among the submaps that use it."""
    uses = np.zeros(len(graph.bearings), np.float32)
    np.add.at(uses, tracks.keypoint, np.float32(1))
    return 1 / uses[tracks.keypoint]


def _pack(
    graph: ViewGraph, cam_from_world: np.ndarray, submaps: list[_Submap], first_px: float
) -> Submaps:
    size = max(len(submap.members) for submap in submaps)
    members = np.empty((len(submaps), size), np.int32)
    centres = np.zeros((len(submaps), size, 3))
    for index, submap in enumerate(submaps):
        members[index] = submap.members[0]
        members[index, : len(submap.members)] = submap.members
        centres[index, : len(submap.members)] = submap.centres

    counts = [len(submap.tracks) for submap in submaps]
    tracks = Tracks.of(
        np.concatenate([submap.tracks.lengths for submap in submaps]),
        np.concatenate([index * size + submap.tracks.view for index, submap in enumerate(submaps)]),
        np.concatenate([submap.tracks.keypoint for submap in submaps]),
        run=np.repeat(np.arange(len(submaps)), counts),
    )
    model = Bundle(
        graph,
        cam_from_world,
        replace(tracks, share=_keypoint_shares(graph, tracks)),
        image_of_view=members.ravel(),
        centres=centres.reshape(-1, 3),
        median_px=np.full(members.size, first_px),
    )
    return Submaps(model, np.cumsum([0, *counts]), size)
