"""Passes over keypoints and match indices that involve no pose."""

import math

import numpy as np

from .algebra import row, scale
from .compiled import kernel
from .matches import lens_of


@kernel
def drop_unusable_matches(
    start: int,
    stop: int,
    bearings: np.ndarray,
    keypoint_offsets: np.ndarray,
    pairs: np.ndarray,
    match_ranges: np.ndarray,
    matches: np.ndarray,
) -> None:
    """Close up each pair's matches over those with a NaN bearing, and shorten its range."""
    for pair in range(start, stop):
        offset1, offset2 = keypoint_offsets[pairs[pair, 0]], keypoint_offsets[pairs[pair, 1]]
        end = match_ranges[pair, 0]
        for match in range(match_ranges[pair, 0], match_ranges[pair, 1]):
            index1, index2 = matches[match, 0], matches[match, 1]
            x1, x2 = bearings[offset1 + index1, 0], bearings[offset2 + index2, 0]
            if not (math.isnan(x1) or math.isnan(x2)):
                matches[end, 0], matches[end, 1] = index1, index2
                end += 1
        match_ranges[pair, 1] = end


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
