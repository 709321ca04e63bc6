"""Passes over keypoints and match indices that involve no pose."""

import math
from typing import Any

import numpy as np

from .algebra import row, set_row
from .compiled import kernel, routine
from .matches import BLOCK_SIZE, Lens, PairArrays, lens_of

# For a block of keypoints, the steps from one bearing to another. `Lenses` defines q.
RADII = np.dtype(
    [(name, "f8", (BLOCK_SIZE,)) for name in ("x", "y", "z", "sine", "q", "distorted", "gain")]
)
Radii = Any  # One record of that type.


@kernel
def mark_matches(
    start: int, stop: int, graph: PairArrays, is_usable: np.ndarray, out: np.ndarray
) -> None:
    """Flag the inlier matches whose two keypoints are both in the mask `is_usable`."""
    for pair in range(start, stop):
        usable1 = is_usable[graph.keypoint_offsets[graph.pairs[pair, 0]] :]
        usable2 = is_usable[graph.keypoint_offsets[graph.pairs[pair, 1]] :]
        for match in range(graph.match_ranges[pair, 0], graph.match_ranges[pair, 1]):
            usable = usable1[graph.matches[match, 0]] & usable2[graph.matches[match, 1]]
            out[match] = graph.is_inlier[match] & usable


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
def _project(radii: Radii, lens: Lens, bearings: np.ndarray) -> None:
    """Fill `x` and `y`, in pixels from the principal point.

    Each loop is short, and free of trigonometry for a perspective lens, so it vectorises.
    """
    focal_px, k1, k2, perspective = lens
    count = len(bearings)
    for i in range(count):
        radii.x[i] = bearings[i, 0]
        radii.y[i] = bearings[i, 1]
        radii.z[i] = bearings[i, 2]
    for i in range(count):
        radii.sine[i] = math.sqrt(radii.x[i] ** 2 + radii.y[i] ** 2) + 1e-30
        radii.q[i] = radii.sine[i] / radii.z[i]
    for i in range(0 if perspective else count):
        radii.q[i] = math.atan2(radii.sine[i], radii.z[i])
    for i in range(count):
        q = radii.q[i]
        gain = focal_px * q * (1.0 + q * q * (k1 + k2 * q * q)) / radii.sine[i]
        radii.x[i] *= gain
        radii.y[i] *= gain


@routine
def _unproject(radii: Radii, lens: Lens, shift_px: np.ndarray, out: np.ndarray) -> None:
    """From `x` and `y`, after the principal point has shifted."""
    focal_px, k1, k2, perspective = lens
    shift_x = shift_px[0]
    shift_y = shift_px[1]
    count = len(out)
    for i in range(count):
        radii.x[i] = (radii.x[i] - shift_x) * (1.0 / focal_px)
        radii.y[i] = (radii.y[i] - shift_y) * (1.0 / focal_px)
        radii.distorted[i] = math.sqrt(radii.x[i] ** 2 + radii.y[i] ** 2) + 1e-30
    _undistort(radii, count, k1, k2)
    for i in range(count):
        radii.z[i] = 1.0 / math.sqrt(1.0 + radii.q[i] ** 2)
        radii.gain[i] = radii.q[i] * radii.z[i] / radii.distorted[i]
    for i in range(0 if perspective else count):
        radii.z[i] = math.cos(radii.q[i])
        radii.gain[i] = math.sin(radii.q[i]) / radii.distorted[i]
    for i in range(count):
        set_row(out, i, (radii.gain[i] * radii.x[i], radii.gain[i] * radii.y[i], radii.z[i]))


@kernel
def change_lenses(
    start: int,
    stop: int,
    scratch: np.ndarray,
    keypoint_offsets: np.ndarray,
    old_lenses: np.ndarray,
    new_lenses: np.ndarray,
    shift_px: np.ndarray,
    old_bearings: np.ndarray,
    new_bearings: np.ndarray,
) -> None:
    """Give each image the bearings that its new lens sees at the same pixels."""
    for image in range(start, stop):
        old = lens_of(old_lenses, image)
        new = lens_of(new_lenses, image)
        is_same = old[0] == new[0] and old[1] == new[1] and old[2] == new[2] and old[3] == new[3]
        is_same &= shift_px[image, 0] == 0.0 and shift_px[image, 1] == 0.0
        for first in range(keypoint_offsets[image], keypoint_offsets[image + 1], BLOCK_SIZE):
            last = min(first + BLOCK_SIZE, keypoint_offsets[image + 1])
            if is_same:
                for i in range(first, last):
                    set_row(new_bearings, i, row(old_bearings, i))
            else:
                _project(scratch[0], old, old_bearings[first:last])
                _unproject(scratch[0], new, shift_px[image], new_bearings[first:last])
