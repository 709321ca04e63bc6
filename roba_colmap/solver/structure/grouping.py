"""Cover a view graph with overlapping groups of images, each with centres and points of its own."""

from dataclasses import dataclass

import numpy as np

from ...support.ranges import rows_in
from .. import tuning
from ..kernels.grouping import Neighbours, fill_quotas, find_views, grow_group, place_keypoints
from ..kernels.groups import GroupArrays
from ..kernels.points import LANES
from ..view_graph import ViewGraph
from .baselines import Baselines, pair_worth
from .tracks import Tracks


@dataclass(frozen=True)
class _Group:
    members: np.ndarray  # (members,) images.
    centres: np.ndarray  # (members, 3)
    keypoints: np.ndarray  # (batches, members, LANES), or -1.


def find_groups(
    graph: ViewGraph, baselines: Baselines, tracks: Tracks
) -> tuple[GroupArrays, np.ndarray] | None:
    """The groups and their (groups, size, 3) first centres; None if no three images are linked."""
    choices = _choose_members(graph, baselines)
    if not choices:
        return None
    quota = max(tuning.GROUP_BUDGET // sum(len(links) for _, links in choices), tuning.MIN_QUOTA)
    picker = _PointPicker(graph, tracks, quota)
    groups = [
        _Group(members, _chain_centres(graph, baselines, members, links), picker.pick(members))
        for members, links in choices
    ]
    return _pack(graph, groups)


def _choose_members(graph: ViewGraph, baselines: Baselines) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's images, and for each but the first the pair that links it to an earlier one."""
    ends = np.argsort(graph.pairs.ravel(), kind="stable")
    offsets = np.r_[0, np.cumsum(np.bincount(graph.pairs.ravel(), minlength=graph.num_images))]
    neighbours = Neighbours(offsets, graph.pairs.ravel()[ends ^ 1], ends // 2)
    worth = pair_worth(graph, baselines.parallax) + 1e-9
    score, coverage = np.zeros(graph.num_images), np.zeros(graph.num_images, int)
    choices, known = [], set()
    for round_ in range(tuning.GROUPS_PER_IMAGE):
        for seed in range(graph.num_images):
            if coverage[seed] > round_:
                continue
            members, links = np.zeros((2, tuning.GROUP_SIZE), np.int32)
            count = grow_group(seed, neighbours, worth, score, members, links)
            members, links = members[:count], links[:count]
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


class _PointPicker:
    """Takes a group's longest tracks, until each member and each two members have their quota."""

    def __init__(self, graph: ViewGraph, tracks: Tracks, quota: int) -> None:
        self._keypoints = graph.keypoint_offsets, tracks.track_of_keypoint
        self._quota, self._rng = quota, np.random.default_rng(0)
        self._by_track = np.zeros(len(tracks.lengths), np.int64)  # Zero between calls.
        self._seen = np.empty(len(tracks.lengths) + 1, np.int64)

    def pick(self, members: np.ndarray) -> np.ndarray:
        """(batches, members, LANES) keypoints, or -1."""
        by_track = self._by_track
        tracks = self._seen[: find_views(members, *self._keypoints, by_track, self._seen)]
        views, by_track[tracks] = by_track[tracks], 0
        lengths = np.bitwise_count(views)
        rows = np.flatnonzero(lengths > 1)
        rows = rows[np.argsort(self._rng.random(len(rows)) / (lengths[rows] - 1.0) ** 2)]
        taken = np.empty(len(rows), bool)
        quotas = np.where(np.eye(len(members)), self._quota, tuning.PAIR_QUOTA)
        fill_quotas(views[rows], quotas, (2 << np.arange(len(members))) - 1, taken)
        rows = rows[taken]
        tracks = tracks[rows[np.argsort(views[rows], kind="stable")]]  # Like views side by side.

        num_batches = -(-len(tracks) // LANES)
        keypoints = np.full((len(members), num_batches * LANES), -1, self._keypoints[1].dtype)
        by_track[tracks] = np.arange(1, len(tracks) + 1)
        place_keypoints(members, *self._keypoints, by_track, keypoints)
        by_track[tracks] = 0
        return keypoints.reshape(len(members), num_batches, LANES).swapaxes(0, 1)


def _pack(graph: ViewGraph, groups: list[_Group]) -> tuple[GroupArrays, np.ndarray]:
    size = max(len(group.members) for group in groups)
    members, centres = np.empty((len(groups), size), np.int32), np.zeros((len(groups), size, 3))
    lens_slot, present = np.empty_like(members), []
    for index, group in enumerate(groups):
        count = len(group.members)
        members[index], centres[index, :count] = group.members[0], group.centres
        members[index, :count] = group.members
        lens_slot[index] = np.unique(graph.camera_of_image[members[index]], return_inverse=True)[1]
        present.append((group.keypoints >= 0).any(axis=2))
    keypoints = np.vstack([group.keypoints[p] for group, p in zip(groups, present, strict=True)])
    uses = np.zeros(len(graph.bearings) + 1, np.float32)
    np.add.at(uses, keypoints.ravel(), np.float32(1))
    uses[-1] = np.inf
    arrays = GroupArrays(
        members=members,
        lens_slot=lens_slot,
        batch_offsets=np.cumsum([0, *(len(group.keypoints) for group in groups)]),
        view_offsets=np.cumsum(np.concatenate([[0], *(p.sum(axis=1) for p in present)])),
        view_member=np.concatenate([np.nonzero(p)[1] for p in present]).astype(np.int32),
        keypoints=keypoints,
        weights=1 / uses[keypoints],
    )
    return arrays, centres
