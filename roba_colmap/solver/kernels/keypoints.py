"""Passes over keypoints and match indices that involve no pose."""

import math

import numpy as np

from .algebra import row, scale
from .compiled import kernel
from .matches import PairArrays, lens_of


@kernel
def mark_matches(
    start: int, stop: int, graph: PairArrays, is_usable: np.ndarray, out: np.ndarray
) -> None:
    """Flag the believed matches whose two keypoints are both in the mask `is_usable`."""
    for pair in range(start, stop):
        usable1 = is_usable[graph.keypoint_offsets[graph.pairs[pair, 0]] :]
        usable2 = is_usable[graph.keypoint_offsets[graph.pairs[pair, 1]] :]
        for match in range(graph.match_ranges[pair, 0], graph.match_ranges[pair, 1]):
            usable = usable1[graph.matches[match, 0]] & usable2[graph.matches[match, 1]]
            out[match] = graph.believed[match] & usable


@kernel
def count_matches(
    start: int, stop: int, match_ranges: np.ndarray, mask: np.ndarray, counts: np.ndarray
) -> None:
    for pair in range(start, stop):
        count = 0
        for flag in mask[match_ranges[pair, 0] : match_ranges[pair, 1]]:
            count += flag
        counts[pair] = count


@kernel
def change_lenses(
    start: int,
    stop: int,
    keypoint_offsets: np.ndarray,
    old_lenses: np.ndarray,
    new_lenses: np.ndarray,
    old_bearings: np.ndarray,
    new_bearings: np.ndarray,
) -> None:
    """Give each image the bearings that its new lens sees at the same pixels."""
    for image in range(start, stop):
        old_focal, old_k1, old_k2, perspective = lens_of(old_lenses, image)
        focal, k1, k2, _ = lens_of(new_lenses, image)
        unchanged = focal == old_focal and k1 == old_k1 and k2 == old_k2
        for i in range(keypoint_offsets[image], keypoint_offsets[image + 1]):
            x, y, z = scale(1.0, row(old_bearings, i))  # In double precision.
            if not unchanged:
                sine = math.sqrt(x * x + y * y) + 1e-30
                q = sine / z if perspective else math.atan2(sine, z)
                radius = old_focal / focal * q * (1.0 + q * q * (old_k1 + old_k2 * q * q))
                q = radius
                for _ in range(10):
                    slope = 1.0 + q * q * (3.0 * k1 + 5.0 * k2 * q * q)
                    if slope < 0.1:  # The lens folds over here, so these matches become outliers.
                        break
                    step = (q * (1.0 + q * q * (k1 + k2 * q * q)) - radius) / slope
                    q -= step
                    if abs(step) < 1e-5:  # Newton's method has squared that already.
                        break
                z = 1.0 / math.sqrt(1.0 + q * q) if perspective else math.cos(q)
                gain = (q * z if perspective else math.sin(q)) / sine
                x, y = gain * x, gain * y
            new_bearings[i, 0], new_bearings[i, 1], new_bearings[i, 2] = x, y, z
