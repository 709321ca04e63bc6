"""Cover a view graph with overlapping groups of images, each with centres and points of its own."""

from dataclasses import dataclass, replace

import numpy as np

from ...support.ranges import rows_in
from .. import tuning
from ..graph.view_graph import ViewGraph
from ..kernels.grouping import Neighbours, fill_quotas, find_views, grow_group, place_keypoints
from ..structure.groups import Groups
from ..structure.reconstruction import Reconstruction
from ..structure.tracks import Tracks, longest_first
from .baselines import Baselines, pair_worth


@dataclass(frozen=True)
class _Group:
    members: np.ndarray  # (members,) images.
    centres: np.ndarray  # (members, 3)
    tracks: Tracks  # Their views are indices into the members.


def find_groups(
    graph: ViewGraph,
    cam_from_world: np.ndarray,
    baselines: Baselines,
    tracks: Tracks,
    first_px: float,
) -> Groups | None:
    """Their errors are taken to be `first_px`. There are none if no three images are linked."""
    choices = _choose_members(graph, baselines)
    if not choices:
        return None
    quota = max(tuning.GROUP_BUDGET // sum(len(links) for _, links in choices), tuning.MIN_QUOTA)
    picker = _TrackPicker(graph, tracks, quota)
    groups = [
        _Group(members, _chain_centres(graph, baselines, members, links), picker.pick(members))
        for members, links in choices
    ]
    groups = [group for group in groups if len(group.tracks)]
    return _pack(graph, cam_from_world, groups, first_px) if groups else None


def _choose_members(graph: ViewGraph, baselines: Baselines) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's images, and for each but the first the pair that links it to an earlier one."""
    ends = np.argsort(graph.pairs.ravel(), kind="stable")
    offsets = np.r_[0, np.cumsum(np.bincount(graph.pairs.ravel(), minlength=graph.num_images))]
    neighbours = Neighbours(offsets, graph.pairs.ravel()[ends ^ 1], ends // 2)
    worth = pair_worth(graph, baselines.parallax) + 1e-9
    score = np.zeros(graph.num_images)
    coverage = np.zeros(graph.num_images, int)
    choices = []
    known = set()
    for round_ in range(tuning.GROUPS_PER_IMAGE):
        for seed in range(graph.num_images):
            if coverage[seed] > round_:
                continue
            members, links = np.zeros((2, tuning.GROUP_SIZE), np.int32)
            count = grow_group(seed, neighbours, worth, score, members, links)
            members = members[:count]
            links = links[:count]
            coverage[members] += 1
            # Pairs that have their group count for less, so that the next ones overlap it in part.
            rows = rows_in(np.column_stack([offsets[members], offsets[members + 1]]))
            inside = neighbours.pair[rows[np.isin(neighbours.image[rows], members)]]
            worth[inside] = worth[inside] * tuning.COVERED_PAIR_WORTH + 1e-9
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
    """Takes a group's longest tracks, until each member has its quota."""

    def __init__(self, graph: ViewGraph, tracks: Tracks, quota: int) -> None:
        track_of_keypoint = np.full(len(graph.bearings), -1, np.int32)
        track_of_keypoint[tracks.keypoint] = tracks.of_observations(np.arange(len(tracks)))
        self._keypoints = graph.keypoint_offsets, track_of_keypoint
        self._quota = quota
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
        fill_quotas(views[rows], np.full(len(members), self._quota), taken)
        rows = rows[taken]

        keypoints = np.full((len(rows), len(members)), -1)
        by_track[tracks[rows]] = np.arange(1, len(rows) + 1)
        place_keypoints(members, *self._keypoints, by_track, keypoints)
        by_track[tracks[rows]] = 0
        seen = np.flatnonzero(keypoints >= 0)
        return Tracks.of(lengths[rows], seen % len(members), keypoints.ravel()[seen])


def _pack(
    graph: ViewGraph, cam_from_world: np.ndarray, groups: list[_Group], first_px: float
) -> Groups:
    size = max(len(group.members) for group in groups)
    members = np.empty((len(groups), size), np.int32)
    centres = np.zeros((len(groups), size, 3))
    for index, group in enumerate(groups):
        members[index] = group.members[0]
        members[index, : len(group.members)] = group.members
        centres[index, : len(group.members)] = group.centres

    counts = [len(group.tracks) for group in groups]
    tracks = Tracks.of(
        np.concatenate([group.tracks.lengths for group in groups]),
        np.concatenate([index * size + group.tracks.view for index, group in enumerate(groups)]),
        np.concatenate([group.tracks.keypoint for group in groups]),
        run=np.repeat(np.arange(len(groups)), counts),
    )
    uses = np.zeros(len(graph.bearings), np.float32)
    np.add.at(uses, tracks.keypoint, np.float32(1))
    model = Reconstruction(
        graph,
        cam_from_world,
        replace(tracks, share=1 / uses[tracks.keypoint]),
        image_of_view=members.ravel(),
        centres=centres.reshape(-1, 3),
        median_px=np.full(members.size, first_px),
    )
    return Groups(model, np.cumsum([0, *counts]), size)
