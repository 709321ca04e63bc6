"""Passes over keypoints and match indices that involve no pose."""

import math
from typing import Any

import numpy as np

from .algebra import row, set_row
from .compiled import kernel, routine
from .matches import BLOCK_SIZE, Lens, PairArrays, lens_of

# For a block of keypoints, the steps from one bearing to another. `Lenses` defines q.
RADII = np.dtype([(name, "f8", (BLOCK_SIZE,)) for name in ("sine", "z", "q", "distorted", "gain")])
Radii = Any  # One record of that type.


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


@routine
def _undistort(radii: Radii, count: int, k1: float, k2: float) -> None:
    """Solve q (1 + k1 q² + k2 q⁴) = `distorted` by Newton's method, for all of them at once."""
    for i in range(count):
        radii.q[i] = radii.distorted[i]
    for _ in range(10):
        num_moving = 0
        for i in range(count):
            q = radii.q[i]
            slope = 1.0 + q * q * (3.0 * k1 + 5.0 * k2 * q * q)
            step = (q * (1.0 + q * q * (k1 + k2 * q * q)) - radii.distorted[i]) / slope
            step = step if slope > 0.1 else 0.0  # Where the lens folds over, matches are outliers.
            radii.q[i] = q - step
            num_moving += abs(step) > 1e-5  # The next step would be about the square of this one.
        if not num_moving:
            break


@routine
def _change_lens(radii: Radii, old: Lens, new: Lens, source: np.ndarray, out: np.ndarray) -> None:
    """Each loop is short, and free of trigonometry for a perspective lens, so it vectorises."""
    old_focal, old_k1, old_k2, perspective = old
    focal, k1, k2, _ = new
    count = len(source)
    for i in range(count):
        radii.sine[i] = float(source[i, 0]) ** 2 + float(source[i, 1]) ** 2
        radii.z[i] = source[i, 2]
    for i in range(count):
        radii.sine[i] = math.sqrt(radii.sine[i]) + 1e-30
        radii.q[i] = radii.sine[i] / radii.z[i]
    for i in range(0 if perspective else count):
        radii.q[i] = math.atan2(radii.sine[i], radii.z[i])
    for i in range(count):
        q = radii.q[i]
        radii.distorted[i] = old_focal / focal * q * (1.0 + q * q * (old_k1 + old_k2 * q * q))
    _undistort(radii, count, k1, k2)
    for i in range(count):
        radii.z[i] = 1.0 / math.sqrt(1.0 + radii.q[i] ** 2)
        radii.gain[i] = radii.q[i] * radii.z[i] / radii.sine[i]
    for i in range(0 if perspective else count):
        radii.z[i] = math.cos(radii.q[i])
        radii.gain[i] = math.sin(radii.q[i]) / radii.sine[i]
    for i in range(count):
        set_row(out, i, (radii.gain[i] * source[i, 0], radii.gain[i] * source[i, 1], radii.z[i]))


@kernel
def change_lenses(
    start: int,
    stop: int,
    scratch: np.ndarray,
    keypoint_offsets: np.ndarray,
    old_lenses: np.ndarray,
    new_lenses: np.ndarray,
    old_bearings: np.ndarray,
    new_bearings: np.ndarray,
) -> None:
    """Give each image the bearings that its new lens sees at the same pixels."""
    for image in range(start, stop):
        old = lens_of(old_lenses, image)
        new = lens_of(new_lenses, image)
        for first in range(keypoint_offsets[image], keypoint_offsets[image + 1], BLOCK_SIZE):
            last = min(first + BLOCK_SIZE, keypoint_offsets[image + 1])
            if old[0] == new[0] and old[1] == new[1] and old[2] == new[2]:
                for i in range(first, last):
                    set_row(new_bearings, i, row(old_bearings, i))
            else:
                source = old_bearings[first:last]
                _change_lens(scratch[0], old, new, source, new_bearings[first:last])
