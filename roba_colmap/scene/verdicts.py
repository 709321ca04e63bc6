"""One verdict for each image, with one reason."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

Verdict = Literal["confirmed", "wrong", "undecided"]

# A sound model has no wrong image, and at most this share of undecided ones.
MAX_UNDECIDED_SHARE = 0.05


class Reason(NamedTuple):
    verdict: Verdict
    text: str  # Of one image, in plain words.
    remedy: str = ""  # What the user can do about it.


CONFIRMED = Reason("confirmed", "its matches hold it in place")

# The (images,) mask that each reason holds for. The most telling reasons come first.
Doubts = Mapping[Reason, np.ndarray]


def combined(*several: Doubts) -> Doubts:
    masks: dict[Reason, np.ndarray] = {}
    for doubts in several:
        for reason, images in doubts.items():
            masks[reason] = masks[reason] | images if reason in masks else images
    return masks


def are_doubtful(doubts: Doubts, num_images: int) -> np.ndarray:
    """(images,) bool."""
    return np.any([np.zeros(num_images, bool), *doubts.values()], axis=0)


def are_wrong(doubts: Doubts, num_images: int) -> np.ndarray:
    """(images,) bool."""
    return are_doubtful(only_wrong(doubts), num_images)


def only_wrong(doubts: Doubts) -> Doubts:
    return {
        reason: mask for reason, mask in doubts.items() if reason.verdict == "wrong" and mask.any()
    }


def is_sound(reasons: Sequence[Reason]) -> bool:
    counts = Counter(reason.verdict for reason in reasons)
    return not counts["wrong"] and counts["undecided"] <= MAX_UNDECIDED_SHARE * len(reasons)


def reason_of_images(doubts: Doubts, num_images: int) -> list[Reason]:
    """Each image gets its first reason to be wrong, or else its first to be undecided."""
    reasons = [CONFIRMED] * num_images
    by_precedence = sorted(doubts, key=lambda reason: reason.verdict != "wrong")
    for reason in by_precedence[::-1]:
        for image in np.flatnonzero(doubts[reason]).tolist():
            reasons[image] = reason
    return reasons
