"""Join new tracks to a model's points, which keep their ids and colours."""

from dataclasses import replace

import numpy as np

from ..scene.observations import keypoint_of_observations
from ..scene.points import Points
from ..scene.reconstruction import Reconstruction


def with_old_points(
    model: Reconstruction, old: Points, *, relinks: bool = False
) -> tuple[Reconstruction, np.ndarray]:
    """The model with both kinds of points, and (observations,) bool: those that are old.

    A new track goes to the old point with which it shares most observations, or else is a point.
    The old points keep all their observations, unless it `relinks` them as the new tracks say. That
    splits a point that joins two alike places, and unites the copies at the ends of an open loop.
    """
    new = model.points
    old_keypoints = keypoint_of_observations(replace(model, points=old))
    new_keypoints = keypoint_of_observations(model)
    owner_of_keypoint = np.full(sum(map(len, model.keypoints)), -1)
    owner_of_keypoint[old_keypoints] = old.point_of_observation
    owner = owner_of_keypoint[new_keypoints]
    track = new.point_of_observation
    is_shared = owner >= 0
    keys, votes = np.unique(track[is_shared] * len(old) + owner[is_shared], return_counts=True)
    tracks, owners = np.divmod(keys[np.argsort(votes, kind="stable")], max(len(old), 1))
    point_of_track = np.full(len(new), -1)
    point_of_track[tracks] = owners  # The last one wins.
    colors = new.colors.copy()
    colors[tracks] = old.colors[owners]
    if relinks:
        track_of_point = np.full(len(old) + 1, -1)
        is_choice = point_of_track[tracks] == owners
        track_of_point[owners[is_choice]] = tracks[is_choice]
        point_of_track[track_of_point[point_of_track] != np.arange(len(new))] = -1
        old = old.keep_observations(~np.isin(old_keypoints, new_keypoints))
        is_shared = np.zeros_like(is_shared)
    is_own = point_of_track < 0
    point_of_track[is_own] = len(old) + np.arange(is_own.sum())

    point = np.r_[old.point_of_observation, point_of_track[track[~is_shared]]]
    observations = np.vstack([old.observations, new.observations[~is_shared]])
    is_old = np.arange(len(point)) < len(old.observations)
    # A point gains no second observation in one image.
    kept = is_old.copy()
    kept[np.unique(point * 2**32 + observations[:, 0], return_index=True)[1]] = True
    rows = np.flatnonzero(kept)[np.argsort(point[kept], kind="stable")]
    added = replace(new, colors=colors).keep_points(is_own)
    points = Points(
        ids=np.r_[old.ids, old.ids.max(initial=0) + np.arange(1, len(added) + 1, dtype=np.uint64)],
        xyz=np.vstack([old.xyz, added.xyz]),
        colors=np.vstack([old.colors, added.colors]),
        errors_px=np.r_[old.errors_px, added.errors_px],
        track_lengths=np.bincount(point[rows], minlength=len(old) + len(added)),
        observations=observations[rows],
    )
    return replace(model, points=points), is_old[rows]
