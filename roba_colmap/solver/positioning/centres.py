"""First centres, from the pairs' baselines. With their lengths known, the problem is linear."""

import numpy as np

from .. import tuning
from ..graph.view_graph import ViewGraph
from ..linalg.graphs import connected_components, group_indices, group_means
from ..structure.reconstruction import Reconstruction
from ..terms.differences import fit_differences
from .baselines import Baselines


def fit_centres(graph: ViewGraph, baselines: Baselines, noise_px: float) -> np.ndarray:
    """(images, 3), with an arbitrary origin and unit for each set of images that pairs join."""
    lengths = baselines.lengths
    noise_rad = noise_px / graph.pair_focal_px
    blur = lengths * noise_rad / np.maximum(baselines.parallax, 0.1 * noise_rad)
    across = blur**2 / np.sqrt(graph.num_matches) + (tuning.MIN_DIRECTION_DEVIATION * lengths) ** 2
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


def find_loose_parts(graph: ViewGraph, baselines: Baselines, centres: np.ndarray) -> np.ndarray:
    """(images,) labels of the parts that could grow or slide against the largest; else -1.

    No pair ties their depths to the others', and the baselines that lead to them are not parallel
    rigid: their directions leave a shift or a change of scale open.
    """
    count = graph.num_images
    fixes_scale = baselines.scale_deviation < tuning.MAX_FIXED_SCALE_DEVIATION
    part = connected_components(count, graph.pairs[fixes_scale])
    offsets = normalized(centres, part)

    crossing = np.flatnonzero(part[graph.pairs[:, 0]] != part[graph.pairs[:, 1]])
    ends = graph.pairs[crossing].ravel()
    directions = baselines.directions[crossing].repeat(2, 0)
    moves = np.concatenate([np.tile(np.eye(3), (len(ends), 1, 1)), offsets[ends, None]], axis=1)
    resisted = np.cross(moves, directions[:, None])
    sizes = np.bincount(part)
    stiffness = np.zeros((len(sizes), 4, 4))
    np.add.at(stiffness, part[ends], resisted @ resisted.mT)
    stiffness[sizes == 1, 3, 3] = 1.0  # One image has no size of its own.
    loose = np.linalg.eigvalsh(stiffness)[:, 0] < tuning.MIN_RIGID_ANGLE_RAD**2

    # For one image beside a larger part, a rough scale will do.
    rough = part[graph.pairs[baselines.scale_deviation < tuning.MAX_SCALE_DEVIATION]]
    loose[rough[(sizes[rough] == 1) & (sizes[rough[:, ::-1]] > 1)]] = False

    by_size = np.argsort(-sizes[part], kind="stable")
    component = connected_components(count, graph.pairs)
    loose[part[by_size[np.unique(component[by_size], return_index=True)[1]]]] = False
    return np.where(loose[part], part, -1)


def still_loose(
    part: np.ndarray, frame_of_image: np.ndarray, model: Reconstruction, errors_px: np.ndarray
) -> list[np.ndarray]:
    """The images of those loose parts that neither their frames nor the points of others fix."""
    if np.all(part < 0):
        return []
    fitting = errors_px <= tuning.MAX_ERROR_PX
    track = model.tracks.of_observations(np.arange(len(model.tracks)))[fitting]
    image = model.tracks.view[fitting]
    directions = model.rays(fitting)
    share = np.unique(track * (part.max() + 2) + part[image] + 1, return_inverse=True)[1]
    *sums, counts = (
        np.bincount(track, column)[track] - np.bincount(share, column)[share]
        for column in (*directions.T, np.ones(len(track)))
    )
    # Two unit rays at an angle a have a mean of length 1 - a² / 8.
    placed_by_others = np.linalg.norm(sums, axis=0) < counts * (1 - tuning.MIN_PARALLAX_RAD**2 / 8)
    fixed = np.bincount(image, placed_by_others, len(part)) >= tuning.MIN_TIE_POINTS
    fixed |= np.isin(frame_of_image, frame_of_image[fixed | (part < 0)]) & (part >= 0)
    return [
        images
        for images in group_indices(part + 1)[1:]
        if not _pin_down(model.centres[images], fixed[images])
    ]


def _pin_down(centres: np.ndarray, fixed: np.ndarray) -> bool:
    """Whether the fixed ones of a part's centres fix its scale too. Those at one place do not."""
    if not fixed.any():
        return False
    extent = np.linalg.norm(np.ptp(centres, axis=0))
    return bool(np.linalg.norm(np.ptp(centres[fixed], axis=0)) >= tuning.MIN_FIXED_EXTENT * extent)
