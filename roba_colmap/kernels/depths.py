"""The lengths of an image's baselines relative to each other, from the depths of its keypoints.

A pair with a unit baseline gives each match an inverse distance. That is the keypoint's true one
times the baseline's true length, so two pairs that share keypoints give the ratio of their lengths.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .algebra import Mat, Vec, apply, cross, dot, matrix, row, scale, times_transpose
from .compiled import inline, kernel, routine
from .matches import PairArrays

# The ratio of two lengths needs this many keypoints, so that their median survives one error.
_MIN_SHARED_KEYPOINTS = 3

_MAX_SAMPLES = 24
SAMPLES = np.dtype([("values", "f8", (_MAX_SAMPLES,))])


class Ends(NamedTuple):
    """Each pair as seen from each of its two images."""

    by_image: np.ndarray  # (2 pairs,) 2 pair + side; image by image, and the best pair first.
    offsets: np.ndarray  # (images + 1,) into `by_image`.
    length: np.ndarray  # (pairs, 2) in units of that image's typical depth; NaN until found.
    variance: np.ndarray  # (pairs, 2) of its logarithm.


@inline
def _cam_from_other(graph: PairArrays, cam_from_world: np.ndarray, pair: int, side: int) -> Mat:
    image = graph.pairs[pair, side]
    other = graph.pairs[pair, 1 - side]
    return times_transpose(matrix(cam_from_world[image]), matrix(cam_from_world[other]))


@inline
def _keypoint(graph: PairArrays, pair: int, side: int, match: int) -> int:
    return graph.keypoint_offsets[graph.pairs[pair, side]] + graph.matches[match, side]


@inline
def _inverse_distance(
    graph: PairArrays, pair: int, side: int, match: int, cam_from_other: Mat, to_other: Vec
) -> tuple[float, float]:
    """From this side, and the squared angle between the rays, which says how well it is known."""
    ray = row(graph.bearings, _keypoint(graph, pair, side, match))
    other_ray = apply(cam_from_other, row(graph.bearings, _keypoint(graph, pair, 1 - side, match)))
    normal = cross(ray, other_ray)
    lever = cross(to_other, other_ray)
    return dot(normal, lever) / (dot(lever, lever) + 1e-4), dot(normal, normal)


@routine
def _insert(values: np.ndarray, count: int, value: float) -> None:
    while count and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@inline
def _strided(graph: PairArrays, pair: int, index: int) -> int:
    """The pair's matches in an order whose every beginning is spread over all of them."""
    start = graph.match_ranges[pair, 0]
    stop = graph.match_ranges[pair, 1]
    return start + index * 10_000_019 % (stop - start)  # A prime above any number of matches.


@kernel
def orient_baselines(
    start: int,
    stop: int,
    scratch: np.ndarray,
    graph: PairArrays,
    cam_from_world: np.ndarray,
    directions: np.ndarray,
    parallax: np.ndarray,
) -> None:
    """Flip the world `directions` so that they lead from camera 1 to 2, with the points in front.

    `parallax` gets each baseline's length over the median distance of its points.
    """
    values = scratch[0].values
    for pair in range(start, stop):
        count = 0
        relative = _cam_from_other(graph, cam_from_world, pair, 0)
        to_other = apply(matrix(cam_from_world[graph.pairs[pair, 0]]), row(directions, pair))
        for index in range(graph.match_ranges[pair, 1] - graph.match_ranges[pair, 0]):
            match = _strided(graph, pair, index)
            if graph.is_inlier[match]:
                inverse, _ = _inverse_distance(graph, pair, 0, match, relative, to_other)
                _insert(values, count, inverse)
                count += 1
                if count == _MAX_SAMPLES:
                    break
        parallax[pair] = abs(values[count // 2])
        # Far points lie on either side, so the near ones decide.
        if values[count // 4] + values[count - 1 - count // 4] < 0.0:
            for axis in range(3):
                directions[pair, axis] = -directions[pair, axis]


@kernel
def compare_baselines(
    start: int,
    stop: int,
    scratch: np.ndarray,
    graph: PairArrays,
    cam_from_world: np.ndarray,
    directions: np.ndarray,
    parallax: np.ndarray,
    noise_rad: np.ndarray,
    depths: np.ndarray,
    ends: Ends,
) -> None:
    """For each image, start from its best pair, and add every pair that shares keypoints.

    `depths` is (keypoints, 2) zeros, for each one's inverse distance and squared parallax.
    """
    values: Any = scratch[0].values
    for image in range(start, stop):
        own = ends.by_image[ends.offsets[image] : ends.offsets[image + 1]]
        num_found = 0
        num_before = -1
        while num_before < num_found < len(own):
            num_before = num_found
            for end in own:
                pair = end // 2
                side = end % 2
                if not math.isnan(ends.length[pair, side]):
                    continue
                relative = _cam_from_other(graph, cam_from_world, pair, side)
                to_other = apply(matrix(cam_from_world[image]), row(directions, pair))
                to_other = scale(1.0 - 2.0 * side, to_other)
                first = graph.match_ranges[pair, 0]
                last = graph.match_ranges[pair, 1]
                length = parallax[pair]
                count = last - first
                spread = 0.0
                if num_found:
                    count = 0
                    for index in range(last - first):
                        match = _strided(graph, pair, index)
                        known = _keypoint(graph, pair, side, match)
                        if graph.is_inlier[match] and depths[known, 1] > 0.0:
                            inverse, _ = _inverse_distance(
                                graph, pair, side, match, relative, to_other
                            )
                            _insert(values, count, inverse / depths[known, 0])
                            count += 1
                            if count == _MAX_SAMPLES:
                                break
                    if count < _MIN_SHARED_KEYPOINTS:
                        continue
                    length = values[count // 2]
                    spread = values[count - 1 - count // 4] - values[count // 4]
                length = max(length, 0.1 * noise_rad[pair])
                ends.length[pair, side] = length
                ends.variance[pair, side] = (spread**2 / count + noise_rad[pair] ** 2) / length**2
                num_found += 1
                for match in range(first, last):
                    if not graph.is_inlier[match]:
                        continue
                    keypoint = _keypoint(graph, pair, side, match)
                    inverse, angle2 = _inverse_distance(
                        graph, pair, side, match, relative, to_other
                    )
                    clear = angle2 > max(depths[keypoint, 1], 9.0 * noise_rad[pair] ** 2)
                    if inverse > 0.0 and clear:
                        depths[keypoint, 0] = inverse / length
                        depths[keypoint, 1] = angle2
