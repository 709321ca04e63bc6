"""False matches that pass verification, added to any capture of pinhole-like cameras."""

import copy
import itertools
from dataclasses import replace

import numpy as np

from benchmarks.captures.capture import NO_MATCHES, UNRELATED_FOLDERS, Capture, Pair, pairs_within
from roba_colmap.linalg.rotations import exp

_STATIC_MATCH_SHARE = 0.7
_NOISE_PX = 0.3
_PATTERN_STEPS = 6.0  # How far from the camera a pattern hangs, in steps between photographs.
_PATTERN_SIZE = 0.2  # Over that distance.
_PATTERN_TILT_RAD = 0.3


def add_static_keypoints(
    rng: np.random.Generator, capture: Capture, pixels: np.ndarray, window: int | None = None
) -> Capture:
    """Every photograph has keypoints at these (n, 2) pixels. Those within `window` match them."""
    count = len(capture.photos)
    return capture.with_landmarks(
        dict(enumerate(rng.normal(pixels, _NOISE_PX, (count, *pixels.shape)))),
        {key: rng.random(len(pixels)) < _STATIC_MATCH_SHARE for key in pairs_within(count, window)},
    )


def overlay(
    rng: np.random.Generator,
    capture: Capture,
    *,
    num_keypoints: int = 40,
    size: tuple[float, float] = (0.3, 0.17),
    window: int | None = 10,
) -> Capture:
    """A logo hides the scene near one corner. Its `size` is in shares of the frame's sides."""
    frame = np.array([capture.photos[0].camera.width, capture.photos[0].camera.height])
    half = frame * size / 2
    middle = frame / 2 + rng.choice([-1, 1], 2) * (0.45 * frame - half)
    hidden = [(abs(photo.keypoints - middle) < half).all(axis=1) for photo in capture.photos]
    pixels = middle + half * rng.uniform(-1, 1, (num_keypoints, 2))
    return add_static_keypoints(rng, capture.without_matches_of(hidden), pixels, window)


def shared_poster(
    rng: np.random.Generator,
    first: Capture,
    second: Capture,
    *,
    num_pairs: int = 3,
    num_keypoints: int = 25,
) -> Capture:
    """Two unrelated scenes, `a/` and `b/`, in both of which one poster hangs.

    Up to `num_pairs` consecutive photographs of the first see it, and one of the second.
    """
    both = _side_by_side(first, second)
    return _link(rng, both, len(first.photos), num_pairs, num_keypoints)


def look_alikes(
    rng: np.random.Generator,
    first: Capture,
    second: Capture,
    *,
    num_pairs: int = 3,
    num_keypoints: int = 25,
) -> Capture:
    """Two unrelated scenes, `a/` and `b/`, and false pairs that each match a patch of their own."""
    both = _side_by_side(first, second)
    for _ in range(num_pairs):
        both = _link(rng, both, len(first.photos), 1, num_keypoints)
    return both


def _side_by_side(first: Capture, second: Capture) -> Capture:
    """Every pair across the two was tried in vain. Each keeps its own world frame."""
    if first.rigs or second.rigs:
        raise ValueError("captures with rigs cannot be put side by side")
    photos = []
    for number, (folder, part) in enumerate(zip(UNRELATED_FOLDERS, (first, second), strict=True)):
        for photo in part.photos:
            camera = copy.copy(photo.camera)
            camera.camera_id = 2 * camera.camera_id + number
            photos.append(replace(photo, name=folder + photo.name, camera=camera))
    split = len(first.photos)
    across = itertools.product(range(split), range(split, len(photos)))
    moved = {(split + i, split + j): pair for (i, j), pair in second.pairs.items()}
    return Capture(photos, first.pairs | moved | dict.fromkeys(across, Pair(NO_MATCHES)))


def _link(
    rng: np.random.Generator, both: Capture, split: int, num_viewers: int, num_keypoints: int
) -> Capture:
    """Show one flat pattern to some photographs before `split`, and to one from there on."""
    pattern = rng.uniform(-0.5, 0.5, (num_keypoints, 3)) * (_PATTERN_SIZE, _PATTERN_SIZE, 0)
    sightings = {}
    for scene, count in ((range(split), num_viewers), (range(split, len(both.photos)), 1)):
        start = int(rng.integers(max(len(scene) - count, 0) + 1))
        viewers = scene[start : start + count]
        steps = np.diff([both.photos[index].centre for index in scene], axis=0)
        distance = _PATTERN_STEPS * np.median(np.linalg.norm(steps, axis=1))
        facing = both.photos[viewers[len(viewers) // 2]]
        in_camera = pattern @ exp(rng.normal(0, _PATTERN_TILT_RAD, (1, 3)))[0] + (0, 0, 1)
        xyz = facing.centre + distance * in_camera @ facing.cam_from_world
        for index in viewers:
            noise = rng.normal(0, _NOISE_PX, (num_keypoints, 2))
            sightings[index] = both.photos[index].project(xyz) + noise
    keys = itertools.combinations(sightings, 2)
    return both.with_landmarks(sightings, dict.fromkeys(keys, np.ones(num_keypoints, bool)))
