"""Join new tracks to a model's points, which keep their ids, colours and observations."""

from dataclasses import replace

import numpy as np

from ..scene.observations import keypoint_of_observations
from ..scene.points import Points
from ..scene.reconstruction import Reconstruction


def with_old_points(model: Reconstruction, old: Points) -> tuple[Reconstruction, np.ndarray]:
    """The model with both kinds of points, and (observations,) bool: those that are old.

    A new track goes to the old point with which it shares most observations, or else is a point.
    """
    new = model.points
    owner_of_keypoint = np.full(sum(map(len, model.keypoints)), -1)
    owner_of_keypoint[keypoint_of_observations(replace(model, points=old))] = (
        old.point_of_observation
    )
    owner = owner_of_keypoint[keypoint_of_observations(model)]
    track = new.point_of_observation
    is_shared = owner >= 0
    keys, votes = np.unique(track[is_shared] * len(old) + owner[is_shared], return_counts=True)
    tracks, owners = np.divmod(keys[np.argsort(votes, kind="stable")], max(len(old), 1))
    point_of_track = np.full(len(new), -1)
    point_of_track[tracks] = owners  # The last one wins.
    is_own = point_of_track < 0
    point_of_track[is_own] = len(old) + np.arange(is_own.sum())

    point = np.r_[old.point_of_observation, point_of_track[track[~is_shared]]]
    observations = np.vstack([old.observations, new.observations[~is_shared]])
    is_old = np.arange(len(point)) < len(old.observations)
    # A point gains no second observation in one image.
    kept = is_old.copy()
    kept[np.unique(point * 2**32 + observations[:, 0], return_index=True)[1]] = True
    rows = np.flatnonzero(kept)[np.argsort(point[kept], kind="stable")]
    added = new.keep_points(is_own)
    points = Points(
        ids=np.r_[old.ids, old.ids.max(initial=0) + np.arange(1, len(added) + 1, dtype=np.uint64)],
        xyz=np.vstack([old.xyz, added.xyz]),
        colors=np.vstack([old.colors, added.colors]),
        errors_px=np.r_[old.errors_px, added.errors_px],
        track_lengths=np.bincount(point[rows], minlength=len(old) + len(added)),
        observations=observations[rows],
    )
    return replace(model, points=points), is_old[rows]
