"""Give the pairs' baselines their signs and lengths, from the depths of shared keypoints.

Each image compares its own baselines. A pair is measured from both of its images, which ties
their scales together, so straight paths need no special care.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.depths import SAMPLES, Ends, compare_baselines, orient_baselines
from ..scene.view_graph import ViewGraph
from ..support.threads import run
from .terms.differences import fit_differences

# Errors in the rotations leave about this standard deviation in the logarithm of a length.
_MIN_LENGTH_DEVIATION = 0.02
# If the log ratio of two lengths is less certain than this, equal depths are the better guess.
MAX_SCALE_DEVIATION = 0.2
# A baseline that is longer than this share of its points' distance tells no more about depth.
_AMPLE_PARALLAX = 0.2


@dataclass(frozen=True)
class Baselines:
    """The arrays are by pair. Lengths share one arbitrary unit in each connected part."""

    directions: np.ndarray  # (pairs, 3) unit vectors in the world, from camera 1 to camera 2.
    lengths: np.ndarray
    variances: np.ndarray  # Of the lengths' logarithms.
    parallax: np.ndarray  # The length over the typical distance of the pair's points.
    scale_deviation: np.ndarray  # Of the log ratio that it gives between its two images' scales.

    @property
    def vectors(self) -> np.ndarray:
        return self.lengths[:, None] * self.directions


def signed_directions(
    graph: ViewGraph, cam_from_world: np.ndarray, baselines_in_cam1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `directions` and the `parallax` of `Baselines`."""
    directions = np.einsum("pji,pj->pi", cam_from_world[graph.pairs[:, 0]], baselines_in_cam1)
    parallax = np.empty(len(directions))
    args = graph.arrays, cam_from_world, directions, parallax
    run(orient_baselines, len(directions), *args, work=50 * len(directions), scratch=SAMPLES)
    return directions, parallax


def measure_baselines(
    graph: ViewGraph,
    cam_from_world: np.ndarray,
    baselines_in_cam1: np.ndarray,
    noise_px: float,
) -> Baselines:
    """The (pairs, 3) unit baselines may have either sign. The graph should have only inliers."""
    count = len(graph.pairs)
    noise_rad = noise_px / graph.pair_focal_px
    directions, parallax = signed_directions(graph, cam_from_world, baselines_in_cam1)

    worth = np.repeat(pair_worth(graph, parallax), 2)
    offsets = np.r_[0, np.cumsum(np.bincount(graph.pairs.ravel(), minlength=graph.num_images))]
    by_image = np.lexsort((-worth, graph.pairs.ravel()))
    ends = Ends(by_image, offsets, np.full((count, 2), np.nan), np.empty((count, 2)))
    depths = np.zeros((len(graph.bearings), 2), np.float32)
    inputs = graph.arrays, cam_from_world, directions, parallax, noise_rad, depths, ends
    run(compare_baselines, graph.num_images, *inputs, work=graph.total_matches, scratch=SAMPLES)

    # Without shared keypoints or parallax, both images' depths are taken to be alike.
    found = np.isfinite(ends.length)
    guess = np.maximum(parallax, 0.1 * noise_rad)[:, None]
    log_lengths = np.log(np.where(found, ends.length, guess))
    variances = np.where(found, np.minimum(ends.variance, 1.0), 1.0) + _MIN_LENGTH_DEVIATION**2
    scale_deviation = np.sqrt(variances.sum(axis=1))
    carries_scale = scale_deviation < MAX_SCALE_DEVIATION
    differences = carries_scale[:, None] * np.diff(log_lengths)
    information = 1.0 / variances.sum(axis=1)[:, None, None]
    log_scales = fit_differences(graph.num_images, graph.pairs, differences, information)[:, 0]

    log_lengths += log_scales[graph.pairs]
    variance = 1.0 / np.sum(1.0 / variances, axis=1)
    lengths = np.exp(variance * np.sum(log_lengths / variances, axis=1))
    return Baselines(directions, lengths, variance, parallax, scale_deviation)


def pair_worth(graph: ViewGraph, parallax: np.ndarray) -> np.ndarray:
    """(pairs,) how much each tells of depth."""
    return graph.num_matches * np.minimum(parallax, _AMPLE_PARALLAX)
