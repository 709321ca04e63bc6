"""The solver on plain arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, OptionError
from ..linalg.rotations import exp, inverse, log
from ..options import Options
from ..pipeline.job import running
from ..pipeline.methods import solve
from ..rotations.given_poses import GivenPoses
from ..scene.lenses import Lenses
from ..scene.view_graph import ViewGraph
from ..support.ranges import consecutive_ranges

# The solver's few thresholds in pixels become thresholds in milliradians.
_NOMINAL_FOCAL_PX = 1000.0


def solve_rotations(
    cam_from_world: ArrayLike,
    pairs: ArrayLike,
    bearings: Sequence[ArrayLike],
    matches: Sequence[ArrayLike],
    options: Options | None = None,
) -> NDArray[np.float64]:
    """Refine rotations from matched bearings. The arguments are not changed.

    Args:
        cam_from_world: (images, 3, 3) first rotations, within some degrees of the truth.
        pairs: (pairs, 2) image indices.
        bearings: For each image, (keypoints, 3) directions in its camera frame. Matches with a
            NaN or zero direction are ignored.
        matches: For each pair, (matches, 2) indices into the bearings of its two images.
        options: How to refine. There are no intrinsics to refine here.

    Returns:
        (images, 3, 3) rotations, in the same world frame. An image in no pair keeps its own.

    Raises:
        RobaError: For bad options or arrays.
    """
    with running(options) as job:
        if job.options.refine_intrinsics == 1:
            raise OptionError(
                "refine_intrinsics needs cameras, which solve_rotations does not have"
            )
        if job.options.use_prior_position:
            raise OptionError("use_prior_position needs a database, which solve_rotations lacks")
        if job.options.use_gravity:
            raise OptionError("use_gravity needs a database, which solve_rotations does not have")
        start = _array(cam_from_world, "cam_from_world", (3, 3), np.float64)
        if not (
            np.allclose(start @ inverse(start), np.eye(3), atol=1e-4)
            and np.all(np.linalg.det(start) > 0)
        ):
            raise InputError("cam_from_world must hold rotation matrices")
        graph = _view_graph(len(start), pairs, bearings, matches)
        graph = graph.select(graph.num_matches >= job.options.min_num_matches)
        if not len(graph.pairs):
            raise InputError(
                f"no pair has min_num_matches = {job.options.min_num_matches} usable matches"
            )
        given = GivenPoses(exp(log(start)), suspect=np.zeros(len(start), bool))
        return solve(graph, given.rig_from_world, job.options, given).estimate.rig_from_world


def _array(value: ArrayLike, name: str, item_shape: tuple[int, ...], dtype: type) -> np.ndarray:
    try:
        array = np.asarray(value)
        if not array.size:
            return np.empty((0, *item_shape), dtype)
        if array.shape[1:] == item_shape:
            return array.astype(dtype, casting="same_kind")
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must be an array of {np.dtype(dtype)} with shape {('n', *item_shape)}"
    )


def _view_graph(
    num_images: int, pairs: ArrayLike, bearings: Sequence[ArrayLike], matches: Sequence[ArrayLike]
) -> ViewGraph:
    edges = _array(pairs, "pairs", (2,), np.int64)
    if not len(edges) or len(bearings) != num_images or len(matches) != len(edges):
        raise InputError(
            "there must be pairs, with matches for each pair and bearings for each image"
        )
    if edges.min() < 0 or edges.max() >= num_images or np.any(edges[:, 0] == edges[:, 1]):
        raise InputError(f"each pair must be two different indices from 0 to {num_images - 1}")
    rays = [_array(item, "each item of bearings", (3,), np.float64) for item in bearings]
    runs = [_array(item, "each item of matches", (2,), np.int64) for item in matches]
    num_rays = np.array([len(item) for item in rays])
    counts = np.array([len(item) for item in runs])
    indices = np.vstack(runs)
    directions = np.vstack(rays)
    if np.any((indices < 0) | (indices >= np.repeat(num_rays[edges], counts, axis=0))):
        raise InputError("a match index is out of range for its image's bearings")
    with np.errstate(all="ignore"):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[~np.isfinite(directions).all(axis=1)] = np.nan
    return ViewGraph.of(
        bearings=np.ascontiguousarray(directions, np.float32),
        keypoint_offsets=np.r_[0, np.cumsum(num_rays)],
        pairs=np.ascontiguousarray(edges, np.int32),
        match_ranges=consecutive_ranges(counts),
        matches=np.ascontiguousarray(indices, np.uint32),
        camera_of_image=np.zeros(num_images, np.int32),
        lenses=Lenses.fixed(np.array([[_NOMINAL_FOCAL_PX, 0, 0]]), np.zeros(1, bool)),
    )
