"""A capture with fewer images, pairs or tracks, or in another order.

What remains keeps its raw matches, its stored geometries, its rigs and the pairs tried in vain.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from benchmarks.captures.capture import Capture, unrelated_folder

_MIN_NUM_THINNED_FRAMES = 5
_MIN_BRIDGE_MATCHES = 40  # What `thin_tracks` leaves to the pairs that hold a capture together.


def thin_images(rng: np.random.Generator, capture: Capture, *, share: float = 0.5) -> Capture:
    """An evenly spaced share of the frames."""
    frames = _frames(capture)
    count = min(max(round(share * len(frames)), _MIN_NUM_THINNED_FRAMES), len(frames))
    kept = ((np.arange(count) + rng.random()) * len(frames) / count).astype(int)
    return capture.select(sorted(index for frame in kept for index in frames[frame]))


def random_subset(rng: np.random.Generator, capture: Capture, *, count: int = 16) -> Capture:
    """So many frames from anywhere, but at most three quarters. The gaps between them vary."""
    frames = _frames(capture)
    kept = rng.permutation(len(frames))[: min(count, 3 * len(frames) // 4)]
    return capture.select(sorted(index for frame in kept for index in frames[frame]))


def stretch(rng: np.random.Generator, capture: Capture, *, count: int) -> Capture:
    """At most this many consecutive frames, from anywhere."""
    frames = _frames(capture)
    start = int(rng.integers(max(len(frames) - count, 0) + 1))
    return capture.select(sorted(i for frame in frames[start : start + count] for i in frame))


def _frames(capture: Capture) -> list[list[int]]:
    """The indices of the photographs that were taken at once."""
    frames: dict[int | str, list[int]] = {}
    for index, photo in enumerate(capture.photos):
        key = photo.name if photo.frame_id is None else photo.frame_id
        frames.setdefault(key, []).append(index)
    return list(frames.values())


def drop_pairs(rng: np.random.Generator, capture: Capture, *, share: float = 0.5) -> Capture:
    """As if the matcher had never tried a random share of the pairs."""
    kept = {key: pair for key, pair in capture.pairs.items() if rng.random() >= share}
    return replace(capture, pairs=kept)


def short_overlap(rng: np.random.Generator, capture: Capture, *, window: int = 1) -> Capture:
    """As if each photograph had been matched to the next few only."""
    kept = {(i, j): pair for (i, j), pair in capture.pairs.items() if j - i <= window}
    return replace(capture, pairs=kept)


def shuffle(rng: np.random.Generator, capture: Capture) -> Capture:
    """Neither names nor ids tell the order of capture."""
    mixed = capture.select(rng.permutation(len(capture.photos)))
    frame_ids: dict[int, int] = {}
    photos = []
    for number, photo in zip(rng.permutation(len(mixed.photos)), mixed.photos, strict=True):
        frame_id = photo.frame_id
        if frame_id is not None:
            frame_id = frame_ids.setdefault(frame_id, len(frame_ids) + 1)
        name = f"{unrelated_folder(photo.name)}{number:06d}.jpg"
        photos.append(replace(photo, name=name, frame_id=frame_id))
    return replace(mixed, photos=photos)


def thin_tracks(rng: np.random.Generator, capture: Capture, *, num_matches: int) -> Capture:
    """Drop whole tracks at random, until about this many inliers remain.

    The pairs of a maximum spanning tree keep enough of theirs, so the capture does not fall apart.
    """
    inliers = {key: pair.inliers for key, pair in capture.pairs.items()}
    total = sum(map(len, inliers.values()))
    if total <= num_matches:
        return capture
    offsets = np.cumsum([0, *(len(photo.keypoints) for photo in capture.photos)])
    links = np.vstack([rows + offsets[list(key)] for key, rows in inliers.items()])
    graph = coo_array((np.ones(total, bool), tuple(links.T)), shape=(offsets[-1], offsets[-1]))
    num_tracks, track_of = connected_components(graph, directed=False)
    tracks = np.split(track_of, offsets[1:-1])  # Of each photograph's keypoints.

    lot = rng.random(num_tracks)
    kept = lot < num_matches / total
    for i, j in _strongest_tree(capture):
        own = tracks[i][inliers[i, j][:, 0]]
        kept[own[np.argsort(lot[own])[:_MIN_BRIDGE_MATCHES]]] = True

    pairs = {}
    for (i, j), pair in capture.pairs.items():
        # An outlier joins two tracks. It follows the first, so that outliers keep their share.
        both = pair.matches, inliers[i, j]
        pairs[i, j] = pair.with_matches(*(rows[kept[tracks[i][rows[:, 0]]]] for rows in both))
    return replace(capture, pairs=pairs)


def _strongest_tree(capture: Capture) -> list[tuple[int, int]]:
    costs = np.zeros((len(capture.photos),) * 2)
    for key, pair in capture.pairs.items():
        costs[key] = -len(pair.inliers)
    edges = np.sort(np.column_stack(minimum_spanning_tree(costs).nonzero()), axis=1)
    return [(i, j) for i, j in edges.tolist()]
