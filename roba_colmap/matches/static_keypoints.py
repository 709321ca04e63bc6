"""Static keypoints: a logo, a bonnet or a turntable's background, which stays put in the frame.

A camera that stands still also sees everything stay put. But those points move once the camera
does, and static keypoints never move.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.graphs import connected_components

# A keypoint is static if it stays put in this many pairs for each one in which it moves.
STATIC_RATIO = 3
# A camera stood still if this share of the keypoints that move in other pairs stays put.
_MIN_STILL_SHARE = 0.2
# Fewer static keypoints in an image than this cannot make a pair.
_MIN_STATIC_KEYPOINTS = 8


class Motion(NamedTuple):
    """Matches, and whether each is at the same pixel in both of its images."""

    pairs: np.ndarray  # (pairs, 2) images.
    pair: np.ndarray  # (matches,)
    keypoints: np.ndarray  # (matches, 2) indices over the keypoints of all images.
    is_still: np.ndarray  # (matches,) bool.


def find_static_keypoints(motion: Motion, image_of_keypoint: np.ndarray) -> np.ndarray:
    """(keypoints,) bool."""
    count = len(image_of_keypoint)
    still = motion.keypoints[motion.is_still]
    num_still = np.bincount(still.ravel(), minlength=count)
    num_moving = np.bincount(motion.keypoints[~motion.is_still].ravel(), minlength=count)
    spot = connected_components(count, still)  # The keypoints of one spot in the frame.
    moves = np.bincount(spot, STATIC_RATIO * num_moving >= np.maximum(num_still, 1)) > 0

    camera_moved = ~_cameras_stood_still(motion, moves[spot], image_of_keypoint)
    stayed = motion.keypoints[motion.is_still & camera_moved[motion.pair], 0]
    num_stayed = np.bincount(spot[stayed], minlength=len(moves))
    static = (num_stayed >= STATIC_RATIO * np.maximum(np.bincount(spot, num_moving), 1))[spot]

    # A few may be far points straight ahead, and are too few to mislead a pair if they are not.
    is_common = np.bincount(image_of_keypoint, static) >= _MIN_STATIC_KEYPOINTS
    return static & is_common[image_of_keypoint]


def _cameras_stood_still(motion: Motion, moves: np.ndarray, image: np.ndarray) -> np.ndarray:
    """(pairs,) bool: a fair share of the (keypoints,) that move elsewhere stay put in this pair."""
    scenery = motion.is_still & moves[motion.keypoints[:, 0]]
    num_stayed = np.bincount(motion.pair[scenery], minlength=len(motion.pairs))
    num_moving = np.bincount(image, moves)[motion.pairs].max(axis=1)
    return num_stayed >= _MIN_STILL_SHARE * num_moving
