"""First centres, from the pairs' baselines. With their lengths known, the problem is linear."""

from typing import NamedTuple

import numpy as np

from ..linalg.graphs import connected_components, group_means
from ..scene.view_graph import ViewGraph
from .baselines import Baselines, measure_baselines
from .terms.differences import fit_differences

# Errors in the rotations leave this standard deviation in a baseline's direction, in radians.
_MIN_DIRECTION_DEVIATION = 0.01
# A model without a scale gets this spread of centres, about as COLMAP's mappers give it.
_SPREAD = 4.0


class FirstCentres(NamedTuple):
    centres: np.ndarray  # (images, 3)
    part: np.ndarray  # (images,) labels of what the pairs join. Each has its own origin and unit.
    links: ViewGraph  # The pairs that they rest on.


def fit_centres(graph: ViewGraph, baselines: Baselines, noise_px: float) -> np.ndarray:
    """(images, 3), with an arbitrary origin and unit for each set of images that pairs join."""
    lengths = baselines.lengths
    noise_rad = noise_px / graph.pair_focal_px
    blur = lengths * noise_rad / np.maximum(baselines.parallax, 0.1 * noise_rad)
    across = blur**2 / np.sqrt(graph.num_matches) + (_MIN_DIRECTION_DEVIATION * lengths) ** 2
    along = across + baselines.variances * lengths**2
    outer = np.einsum("pi,pj->pij", baselines.directions, baselines.directions)
    information = outer / along[:, None, None] + (np.eye(3) - outer) / across[:, None, None]
    return fit_differences(graph.num_images, graph.pairs, -baselines.vectors, information)


def normalized(centres: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Each part about its own mean, with a root mean square distance of 1."""
    ones = np.ones(len(part))
    offsets = centres - group_means(part, centres, ones)
    return offsets / (
        np.sqrt(group_means(part, np.sum(offsets**2, axis=1), ones))[:, None] + 1e-300
    )


def first_centres(graph: ViewGraph, cam_from_world: np.ndarray) -> FirstCentres:
    """The graph has its geometry, and only inliers. Each part gets the same spread."""
    links = graph.select(graph.sparse_pairs)
    noise_px = graph.fitted.noise_px
    baselines = measure_baselines(links, cam_from_world, links.fitted.baselines, noise_px)
    part = connected_components(graph.num_images, links.pairs)
    centres = _SPREAD * normalized(fit_centres(links, baselines, noise_px), part)
    return FirstCentres(centres, part, links)
