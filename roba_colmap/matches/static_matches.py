"""Take the matches of static keypoints out of a database's pairs.

Where they are many, COLMAP has fitted a pair's geometry to them, and has dropped true matches. So
such pairs are verified again, from their raw matches.
"""

import numpy as np

from ..io.matches import Matches
from ..io.two_view_verification import Reverifier
from ..support.messages import warn
from ..support.progress import steps
from ..support.ranges import rows_in
from .static_keypoints import STATIC_RATIO, Motion, find_static_keypoints

# A match is still if its two keypoints lie this near to each other in the frame.
_STILL_PX = 2.0
# This share of still matches may have decided a pair's verification.
_MIN_MISLEADING_SHARE = 0.2

_NUM_SAMPLES = 16  # Of each pair's matches, to tell whether any are still.


def without_static_matches(matches: Matches, reverifier: Reverifier) -> Matches:
    """A pair that is left with too few matches stays, so that the report can name it."""
    pixels = np.concatenate(matches.keypoints, dtype=np.float32).view(np.complex64)[:, 0]
    suspects = _pairs_of_suspect_images(matches, pixels)
    if not len(suspects):
        return matches
    found = _motion(matches, suspects, pixels)
    still_share = np.bincount(found.pair, found.is_still) / np.bincount(found.pair)
    refitted = _refitted(matches, suspects[still_share >= _MIN_MISLEADING_SHARE], reverifier)
    motion = _motion(refitted, suspects, pixels)
    motion, images = _with_own_numbers(motion, matches.keypoint_offsets)
    is_static = find_static_keypoints(motion, images)
    if not is_static.any():
        return matches

    is_masked = is_static[motion.keypoints].any(axis=1)
    affected = np.bincount(motion.pair, is_masked) > 0
    kept = ~is_masked & affected[motion.pair]
    counts = np.bincount(motion.pair[kept], minlength=len(suspects))[affected]
    indices = refitted.indices[rows_in(refitted.ranges[suspects])[kept]]
    warn(
        f"the matches of {np.count_nonzero(is_static)} keypoints in "
        f"{len(np.unique(images[is_static]))} images are not used, as they stay put in the frame "
        "while the scene moves"
    )
    return matches.with_matches(suspects[affected], counts, indices)


def _are_still(pixels: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
    """For complex pixels, and (..., 2) indices into them."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(pixels[keypoints[..., 0]] - pixels[keypoints[..., 1]]) <= _STILL_PX


def _pairs_of_suspect_images(matches: Matches, pixels: np.ndarray) -> np.ndarray:
    """Indices of all pairs of those images that have still matches in several pairs."""
    ranges = matches.ranges
    rows = ranges[:, :1] + np.arange(_NUM_SAMPLES) * np.diff(ranges) // _NUM_SAMPLES
    keypoints = (
        np.take(matches.indices, rows, axis=0) + matches.keypoint_offsets[matches.pairs][:, None]
    )
    with_still = matches.pairs[_are_still(pixels, keypoints).any(axis=1)]
    counts = np.bincount(with_still.ravel(), minlength=len(matches.keypoints))
    return np.flatnonzero(np.any(counts[matches.pairs] >= STATIC_RATIO, axis=1))


def _motion(matches: Matches, pairs: np.ndarray, pixels: np.ndarray) -> Motion:
    ranges = matches.ranges[pairs]
    pair = np.repeat(np.arange(len(pairs), dtype=np.int32), np.diff(ranges)[:, 0])
    starts = np.take(matches.keypoint_offsets[matches.pairs[pairs]], pair, axis=0)
    keypoints = starts + np.take(matches.indices, rows_in(ranges), axis=0)
    return Motion(matches.pairs[pairs], pair, keypoints, _are_still(pixels, keypoints))


def _with_own_numbers(motion: Motion, keypoint_offsets: np.ndarray) -> tuple[Motion, np.ndarray]:
    """Number only its keypoints, which are mostly few of the scene's, and give their images."""
    is_matched = np.zeros(keypoint_offsets[-1], bool)
    is_matched[motion.keypoints] = True
    matched = np.flatnonzero(is_matched)
    number = np.empty(len(is_matched), np.int64)
    number[matched] = np.arange(len(matched))
    images = np.searchsorted(keypoint_offsets, matched, side="right") - 1
    return motion._replace(keypoints=number[motion.keypoints]), images


def _refitted(matches: Matches, pairs: np.ndarray, reverifier: Reverifier) -> Matches:
    """These pairs get their still matches, and those of the others that fit one geometry."""
    if not len(pairs):
        return matches
    raw_matches = reverifier.raw_matches(matches, pairs)
    runs = []
    for pair, raw in steps("Verifying again", zip(pairs, raw_matches, strict=True)):
        own = matches.indices[slice(*matches.ranges[pair])]
        raw = raw if len(raw) >= len(own) else own
        first, second = (matches.keypoints[i][raw[:, k]] for k, i in enumerate(matches.pairs[pair]))
        kept = np.linalg.norm(first - second, axis=1) <= _STILL_PX
        kept[~kept] = reverifier.inliers(matches, pair, first[~kept], second[~kept])
        runs.append(raw[kept] if kept.any() else own)
    counts = np.array([len(run) for run in runs])
    return matches.with_matches(pairs, counts, np.concatenate(runs))
