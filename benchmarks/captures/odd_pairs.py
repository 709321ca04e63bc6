"""A capture's true matches, as unusual inputs and matchers leave them. Rigs are not kept."""

from dataclasses import replace

import numpy as np
import pycolmap

from benchmarks.captures.capture import (
    NO_MATCHES,
    Capture,
    Pair,
    make_camera,
    mismatched,
    pairs_within,
)

_DETECTOR_FREE_NOISE_PX = 0.2


def duplicates(
    rng: np.random.Generator,
    capture: Capture,
    *,
    num_copies: int = 6,
    period: int = 4,
    noise_px: float = 0.0,
) -> Capture:
    """One photograph in every `period` comes several times: as one file, or as a still video."""
    counts = np.ones(len(capture.photos), int)
    counts[rng.integers(min(period, len(counts))) :: period] = num_copies
    sources = np.repeat(np.arange(len(counts)), counts).tolist()
    is_noisy = (counts > 1) & (noise_px > 0)
    photos = []
    for index, source in enumerate(sources):
        photo = capture.photos[source]
        keypoints = rng.normal(photo.keypoints, noise_px * is_noisy[source])
        photos.append(replace(photo, name=f"{index:06d}.jpg", keypoints=keypoints, frame_id=None))

    in_use = [np.zeros(len(photo.keypoints), bool) for photo in capture.photos]
    for key, pair in capture.pairs.items():
        for source, column in zip(key, pair.matches.T, strict=True):
            in_use[source][column] = True
    pairs = {}
    for i, j in pairs_within(len(photos), None):
        key = sources[i], sources[j]
        if key[0] == key[1]:
            pairs[i, j] = Pair(np.argwhere(in_use[key[0]]).repeat(2, axis=1))
        elif key in capture.pairs:
            pair = capture.pairs[key]
            has_changed = is_noisy[list(key)].any() and len(pair.inliers)
            pairs[i, j] = Pair(pair.matches) if has_changed else pair
    return Capture(photos, pairs)


def pairwise_keypoints(rng: np.random.Generator, capture: Capture) -> Capture:
    """Each pair has keypoints of its own, as from a detector-free matcher."""
    blocks = [[np.empty((0, 2))] for _ in capture.photos]
    pairs = {}
    for key, pair in capture.pairs.items():
        matches = pair.matches if len(pair.inliers) else NO_MATCHES
        starts = [sum(map(len, blocks[index])) for index in key]
        pairs[key] = Pair(np.arange(len(matches))[:, None] + starts)
        for index, column in zip(key, matches.T, strict=True):
            pixels = capture.photos[index].keypoints[column]
            blocks[index].append(rng.normal(pixels, _DETECTOR_FREE_NOISE_PX))
    photos = [
        replace(photo, keypoints=np.vstack(own), frame_id=None)
        for photo, own in zip(capture.photos, blocks, strict=True)
    ]
    return Capture(photos, pairs)


def unverified(rng: np.random.Generator, capture: Capture, *, wrong_share: float = 0.2) -> Capture:
    """As hloc imports matches without verifying them.

    Each image has a guessed camera of its own. All raw matches count as inliers, under no geometry,
    and a further `wrong_share` of them is wrong.
    """
    photos = []
    for camera_id, photo in enumerate(capture.photos, start=1):
        camera = make_camera(photo.camera.width, photo.camera.height, camera_id=camera_id)
        photos.append(replace(photo, camera=camera, frame_id=None))
    undefined = Pair(NO_MATCHES, pycolmap.TwoViewGeometry())
    pairs = {}
    for key, pair in capture.pairs.items():
        matches = mismatched(rng, pair.matches, wrong_share)
        pairs[key] = undefined.with_matches(matches, matches)
    return Capture(photos, pairs)
