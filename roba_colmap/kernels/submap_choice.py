"""Choose submaps of images, and the points that each submap is to have."""

from typing import NamedTuple

import numpy as np

from .compiled import kernel


class Neighbours(NamedTuple):
    """Each image's pairs."""

    offsets: np.ndarray  # (images + 1,) into the next two.
    image: np.ndarray  # (2 pairs,) the other image.
    pair: np.ndarray  # (2 pairs,)


@kernel
def grow_submap(
    seed: int,
    neighbours: Neighbours,
    worth: np.ndarray,
    score: np.ndarray,
    members: np.ndarray,
    links: np.ndarray,
) -> int:
    """Keep adding the image whose pairs with the members are worth most, and return how many.

    `links` gets, for each member but the first, the best of those pairs. `score` is (images,)
    zeros, before and after.
    """
    offsets = neighbours.offsets
    count = 0
    newest = seed
    while newest >= 0 and count < len(members):
        members[count] = newest
        score[newest] = -np.inf
        best = 0.0
        for i in range(offsets[newest], offsets[newest + 1]):
            other = neighbours.image[i]
            pair = neighbours.pair[i]
            if score[other] == -np.inf and worth[pair] > best:
                links[count] = pair
                best = worth[pair]
            score[other] += worth[pair]
        count += 1
        newest = -1
        best = 0.0
        for member in members[:count]:
            for other in neighbours.image[offsets[member] : offsets[member + 1]]:
                if score[other] > best:
                    newest = other
                    best = score[other]
    for member in members[:count]:
        score[member] = 0.0
        for other in neighbours.image[offsets[member] : offsets[member + 1]]:
            score[other] = 0.0
    return count


@kernel
def find_views(
    members: np.ndarray,
    keypoint_offsets: np.ndarray,
    track_of_keypoint: np.ndarray,
    views: np.ndarray,
    tracks: np.ndarray,
) -> int:
    """Set a bit in `views[track]` for each member that sees it. List and count those `tracks`."""
    count = 0
    for index, image in enumerate(members):
        for track in track_of_keypoint[keypoint_offsets[image] : keypoint_offsets[image + 1]]:
            if track >= 0:
                tracks[count] = track
                count += views[track] == 0
                views[track] |= 1 << index
    return count


@kernel
def fill_quotas(views: np.ndarray, quotas: np.ndarray, taken: np.ndarray) -> None:
    """Take, in their order, the tracks that one of their members still has room for."""
    for track, seen_by in enumerate(views):
        taken[track] = False
        for member in range(len(quotas)):
            is_seen = (seen_by >> member) & 1
            taken[track] |= is_seen & (quotas[member] > 0)
            quotas[member] -= is_seen


@kernel
def place_keypoints(
    members: np.ndarray,
    keypoint_offsets: np.ndarray,
    track_of_keypoint: np.ndarray,
    place_of_track: np.ndarray,
    keypoints: np.ndarray,
) -> None:
    """Fill (places, members) with the keypoints of the tracks whose place, from 1, is given."""
    for index, image in enumerate(members):
        for keypoint in range(keypoint_offsets[image], keypoint_offsets[image + 1]):
            track = track_of_keypoint[keypoint]
            if track >= 0 and place_of_track[track]:
                keypoints[place_of_track[track] - 1, index] = keypoint
