"""Between the tracks of a model and the matches of pairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..io.matches import Matches
from ..io.model import Model
from ..solver.linalg.graphs import backbone, connected_components, spanning_forest
from ..support.ranges import consecutive_ranges, rows_in

# Tracks vote for pairs at these distances along them: all up to 16, then ever fewer. So the work
# grows with the number of observations, and not with the square of the tracks' lengths.
_DISTANCES = np.unique(np.r_[1:17, 16 * 1.4 ** np.arange(1, 35)].astype(int))
_PAIRS_PER_IMAGE = 12
_OBSERVATIONS_PER_CHUNK = 10_000_000
# Positioning needs few tracks, and its cost grows quickly with them. Those of only two views are
# taken just to make up the minimum.
_TRACKS_PER_IMAGE, _MIN_TRACKS = 200, 20


@dataclass(frozen=True)
class Observations:
    """All of a model's, image by image."""

    image_ids: list[int]
    num_points: int
    image: np.ndarray  # (observations,) indices into `image_ids`.
    point: np.ndarray  # (observations,) indices into the model's points.
    xy: np.ndarray  # (observations, 2) pixels.

    @staticmethod
    def of(model: Model) -> Observations:
        point2D = model.point2D_of_observation
        order = np.argsort(point2D)
        xy = np.vstack([image.points2D for image in model.images.values()])[point2D[order]]
        image, point = model.image_of_observation, model.points.point_of_observation
        return Observations(list(model.images), len(model.points), image[order], point[order], xy)

    @property
    def ranges(self) -> np.ndarray:
        """(images, 2) start and stop of each image's."""
        return consecutive_ranges(np.bincount(self.image, minlength=len(self.image_ids)))


def matches_from_tracks(observations: Observations, min_num_matches: int) -> Matches:
    """Choose pairs that see common points, and give each all the points that it shares."""
    ranges, num_images = observations.ranges, len(observations.image_ids)
    # By point, then image. A track may hold an image twice, but a match can use only one.
    keys = observations.point * num_images + observations.image
    unique = np.unique(keys, return_index=True)[1]
    image, point = observations.image[unique], observations.point[unique]
    pairs = _choose_pairs(image, point, num_images)

    shape = num_images, observations.num_points
    keypoint_plus_one = sparse.csr_array(
        (unique - ranges[image, 0] + 1, (image, point)), shape=shape
    )
    counts, indices = [np.empty(0, np.int64)], [np.empty((0, 2), np.uint32)]
    work = np.diff(ranges)[pairs].sum()
    for chunk in np.array_split(pairs, 1 + work // _OBSERVATIONS_PER_CHUNK) if len(pairs) else ():
        first, second = keypoint_plus_one[chunk[:, 0]], keypoint_plus_one[chunk[:, 1]]
        first, second = first.multiply(second.sign()), second.multiply(first.sign())
        counts.append(np.diff(first.indptr))
        indices.append((np.column_stack([first.data, second.data]) - 1).astype(np.uint32))
    all_counts = np.concatenate(counts)
    keypoints = [observations.xy[start:stop] for start, stop in ranges]
    matches = Matches(
        observations.image_ids, keypoints, pairs, consecutive_ranges(all_counts), np.vstack(indices)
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
    return pairs[backbone(num_images, pairs, tally.data, _PAIRS_PER_IMAGE)]


def tracks_from_matches(matches: Matches) -> list[np.ndarray]:
    """Enough long tracks for positioning, as (length, 2) image indices and keypoint indices."""
    if not len(matches.pairs):
        return []
    offsets, counts = matches.keypoint_offsets, np.diff(matches.ranges)[:, 0]
    ends = matches.indices[rows_in(matches.ranges)] + np.repeat(
        offsets[matches.pairs], counts, axis=0
    )
    matched, ends = np.unique(ends, return_inverse=True)
    ends, image = ends.reshape(-1, 2), np.searchsorted(offsets, matched, side="right") - 1
    track = _label_tracks(ends, image)
    # By track, then image, with each image once.
    members = np.unique(track * len(offsets) + image, return_index=True)[1]
    length = np.bincount(track[members])

    place = _place_by_length(image[members], track[members], length)
    wanted = place < np.where(length[track[members]] > 2, _TRACKS_PER_IMAGE, _MIN_TRACKS)
    # Each image's longest tracks may all stay on its own side of a weak link.
    links = spanning_forest(len(matches.image_ids), matches.pairs, counts)
    linking = track[ends[rows_in(consecutive_ranges(counts)[links]), 0]]
    place = _place_by_length(np.repeat(links, counts[links]), linking, length)
    chosen = np.union1d(track[members[wanted]], linking[place < _MIN_TRACKS])

    elements = np.column_stack([image, matched - offsets[image]])[members]
    ranges = consecutive_ranges(length)[chosen]
    return [elements[start:stop] for start, stop in ranges if stop - start > 1]


def _label_tracks(ends: np.ndarray, image: np.ndarray) -> np.ndarray:
    """A label for each keypoint, given the (matches, 2) keypoints that are matched.

    Tracks follow matches transitively. But a few wrong matches can merge most of them into one,
    so where that brings in an image twice, a track is only a keypoint and its direct matches.
    """
    count = len(image)
    track = connected_components(count, ends).astype(np.int64)
    keys, repeats = np.unique(track * (image.max() + 1) + image, return_counts=True)
    merged = np.isin(track, keys[repeats > 1] // (image.max() + 1))
    ends = ends[merged[ends[:, 0]]]
    # Ties are broken at random, or all tracks would be cut at the same images.
    shuffle = np.random.default_rng(0).permutation(count)
    rank = np.bincount(ends.ravel(), minlength=count) * count + shuffle
    centre = rank.copy()
    np.maximum.at(centre, ends[:, 0], rank[ends[:, 1]])
    np.maximum.at(centre, ends[:, 1], rank[ends[:, 0]])
    return np.unique(np.where(merged, count + centre, track), return_inverse=True)[1]


def _place_by_length(group: np.ndarray, track: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Each item's place in its group, longest track first. A hash spreads ties over the image."""
    order = np.lexsort((track * 2654435761 % 2**32, -length[track], group))
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return place
