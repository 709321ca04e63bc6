"""From the tracks of a model to the matches of pairs."""

import numpy as np
from scipy import sparse

from ..linalg.graphs import sparsify
from ..scene.observations import Observations
from ..support.ranges import consecutive_ranges
from .matches import Matches

# Tracks vote for pairs at these distances along them: all up to 16, then ever fewer. So the work
# grows with the number of observations, and not with the square of the tracks' lengths.
_DISTANCES = np.unique(np.r_[1:17, 16 * 1.4 ** np.arange(1, 35)].astype(int))
_PAIRS_PER_IMAGE = 12
_OBSERVATIONS_PER_CHUNK = 10_000_000


def matches_from_tracks(
    observations: Observations, image_ids: list[int], min_num_matches: int
) -> Matches:
    """Choose pairs that see common points, and give each all the points that it shares."""
    ranges = observations.ranges
    num_images = observations.num_images
    # We sort by point, then image. A track may hold an image twice, but a match can use only one.
    keys = observations.point * num_images + observations.image
    unique = np.unique(keys, return_index=True)[1]
    image = observations.image[unique]
    point = observations.point[unique]
    pairs = _choose_pairs(image, point, num_images)

    shape = num_images, observations.num_points
    keypoint_plus_one = sparse.csr_array(
        (unique - ranges[image, 0] + 1, (image, point)), shape=shape
    )
    counts = [np.empty(0, np.int64)]
    indices = [np.empty((0, 2), np.uint32)]
    work = np.diff(ranges)[pairs].sum()
    for chunk in np.array_split(pairs, 1 + work // _OBSERVATIONS_PER_CHUNK) if len(pairs) else ():
        first = keypoint_plus_one[chunk[:, 0]]
        second = keypoint_plus_one[chunk[:, 1]]
        first, second = first.multiply(second.sign()), second.multiply(first.sign())
        counts.append(np.diff(first.indptr))
        indices.append((np.column_stack([first.data, second.data]) - 1).astype(np.uint32))
    all_counts = np.concatenate(counts)
    matches = Matches(
        image_ids, observations.keypoints, pairs, consecutive_ranges(all_counts), np.vstack(indices)
    )
    return matches.keep_pairs(all_counts >= min_num_matches)


def _choose_pairs(image: np.ndarray, point: np.ndarray, num_images: int) -> np.ndarray:
    votes = sparse.csr_array((num_images, num_images), dtype=np.int64)
    for distance in _DISTANCES:
        starts = np.flatnonzero(point[:-distance] == point[distance:])
        if not len(starts):
            break
        ends = image[starts], image[starts + distance]
        votes += sparse.csr_array((np.ones(len(starts), np.int64), ends), shape=votes.shape)
    tally = votes.tocoo()
    pairs = np.column_stack([tally.row, tally.col]).astype(np.int32)
    return pairs[sparsify(num_images, pairs, tally.data, _PAIRS_PER_IMAGE)]
