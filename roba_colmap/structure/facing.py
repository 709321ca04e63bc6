"""Turn refined rotations together, until they suit a model's given points or centres."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..linalg.graphs import group_indices
from ..linalg.robust import fit_robustly, robust_weights
from ..linalg.rotations import exp, inverse
from ..linalg.similarity import fit_rotation
from ..scene.observations import Observations
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import warn
from .baselines import signed_directions

# A rotation that ends this far from the given one counts as replaced.
REPLACED_DEG = 10.0
# The centres are wrong if the typical baseline misses them by more.
_MAX_BASELINE_MISS_DEG = 30.0
# A turn towards the centres of fewer standard deviations may be their own error.
MIN_TURN_SIGMAS = 3.0
# A path's bends fix the roll about it if centres and baselines correlate this well on them.
_MIN_BEND_CORRELATION = 0.7
# The points are placeholders if the typical ray misses its point by more.
_MAX_MISS_DEG = 10.0
# More points than this in each image no longer sharpen the one rotation that is fitted.
_MAX_FACING_POINTS = 500


def facing_points(graph: ViewGraph, model: Reconstruction) -> Reconstruction:
    """Turn each component's frames together, about their origins, until they look at their points.

    The old rotations only give the world frame to within the mean of their errors. The points
    give it exactly. Each centre may be wrong too, so it is eliminated image by image.
    """
    seen = Observations.of(model)
    frames = model.frame_of_image
    rotations = model.rig_from_world.copy()
    ranges = seen.ranges
    for images in group_indices(graph.component_of_frame[frames]):
        if not np.ptp(frames[images]):
            continue
        views = [_view(model, seen, image, *ranges[image]) for image in images]
        if views := [(rays, offsets) for rays, offsets in views if len(rays) >= 6]:
            rays, offsets = (np.vstack(arrays) for arrays in zip(*views, strict=True))
            image_of = np.repeat(np.arange(len(views)), [len(view[0]) for view in views])
            rotations[np.unique(frames[images])] @= inverse(_fit_turn(rays, offsets, image_of))
    return replace(model, rig_from_world=rotations)


def facing_centres(graph: ViewGraph, model: Reconstruction) -> Reconstruction:
    """Turn each component's frames together, until their baselines lead from centre to centre."""
    component = graph.component_of_frame
    usable = graph.select(~graph.fitted.is_pure_rotation)
    links = usable.select(usable.sparse_pairs)
    rotations = model.rig_from_world.copy()
    directions, _ = signed_directions(links, model.cam_from_world, links.fitted.baselines)
    steps = np.diff(model.centres[links.pairs], axis=1)[:, 0]
    # Offsets within a rig turn with it, so they must be a negligible part of a step.
    by_offsets = steps - np.diff(model.origins[links.frame_pairs], axis=1)[:, 0]
    across = np.flatnonzero(
        np.linalg.norm(by_offsets, axis=1) < 0.01 * np.linalg.norm(steps, axis=1)
    )
    pairs_by_component = group_indices(component[links.frame_pairs[across, 0]])
    for frames, rows in zip(group_indices(component), pairs_by_component, strict=False):
        if len(rows):
            pairs = across[rows]
            turn, is_open = _fit_turn_to_path(directions[pairs], steps[pairs], len(frames))
            rotations[frames] @= inverse(turn)
            if is_open:
                warn(
                    "the cameras' roll about their path is a guess, as the path is straight and "
                    "the given rotations do not fit it"
                )
    return replace(model, rig_from_world=rotations)


def _view(
    model: Reconstruction, seen: Observations, image: int, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Some of an image's rays, and their points less its centre, both in the world frame."""
    rows = slice(start, stop, 1 + (stop - start) // _MAX_FACING_POINTS)
    rays = model.camera_of(image).unproject(seen.xy[rows]) @ model.cam_from_world[image]
    offsets = model.points.xyz[seen.point[rows]] - model.centres[image]
    usable = np.isfinite(rays[:, 0]) & (np.linalg.norm(offsets, axis=1) > 0.0)
    return rays[usable], offsets[usable]


def _fit_turn(rays: np.ndarray, offsets: np.ndarray, image_of: np.ndarray) -> np.ndarray:
    """The rotation G that best makes G rays ∥ offsets, if each image's centre may shift too."""
    turn, misses_rad = fit_rotation(rays, offsets / np.linalg.norm(offsets, axis=1)[:, None])
    if not np.median(misses_rad) < np.radians(_MAX_MISS_DEG):
        return np.eye(3)
    starts = np.flatnonzero(np.diff(image_of, prepend=-1))

    def misses() -> np.ndarray:
        return np.cross(rays @ turn.T, offsets / np.linalg.norm(offsets, axis=1)[:, None])

    def improve(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take one Gauss-Newton step, with the shifts eliminated."""
        nonlocal turn, offsets
        skew = np.cross(np.eye(3), (rays @ turn.T)[:, None])
        by_shift = skew / np.linalg.norm(offsets, axis=1)[:, None, None]
        rows = np.concatenate([by_shift, -skew @ skew, misses()[..., None]], axis=2)
        gram = np.add.reduceat(inverse(rows) @ (rows * weights[:, None, None]), starts)
        gains = np.linalg.pinv(gram[:, :3, :3]) @ gram[:, :3, 3:]
        reduced = np.sum(gram[:, 3:, 3:] - gram[:, 3:, :3] @ gains, axis=0)
        step = np.linalg.lstsq(reduced[:3, :3], reduced[:3, 3], rcond=1e-9)[0]
        turn = exp(step) @ turn
        offsets = offsets - (gains @ np.append(-step, 1.0))[image_of]
        return turn, np.linalg.norm(misses(), axis=1)

    return fit_robustly(improve, misses_rad)[0]


def _fit_turn_to_path(
    directions: np.ndarray, steps: np.ndarray, num_frames: int
) -> tuple[np.ndarray, bool]:
    """The rotation G that makes G directions ∥ steps, as far as the (n, 3) steps show one.

    Also whether neither the steps nor the directions' old frame fix the roll about the path.
    """
    lengths = np.linalg.norm(steps, axis=1)
    targets = steps / lengths[:, None]
    worth = np.minimum(lengths / np.median(lengths), 1.0) ** 2
    turn, misses_rad = fit_rotation(directions, targets, worth)
    miss_rad = float(np.median(misses_rad))
    if not miss_rad < np.radians(_MAX_BASELINE_MISS_DEG):
        return np.eye(3), False
    weights = (worth * robust_weights(misses_rad))[:, None]
    weights /= weights.sum()
    axis = np.linalg.eigh(targets.T @ (weights * targets))[1][:, -1]
    bends = np.cross(directions @ turn.T, axis)
    target_bends = np.cross(targets, axis)
    products = [
        np.sum(weights * a * b) for a in (bends, target_bends) for b in (bends, target_bends)
    ]
    deviation_rad = MIN_TURN_SIGMAS * miss_rad / np.sqrt(num_frames)

    # Along a straight path, the roll about it stays as it is.
    swing = Rotation.align_vectors(axis, turn.T @ axis)[0]
    roll = Rotation.from_matrix(turn) * swing.inv()
    bent = products[1] > _MIN_BEND_CORRELATION * np.sqrt(products[0] * products[3]) + 1e-9
    if swing.magnitude() > max(np.radians(REPLACED_DEG), deviation_rad):
        return turn, not bent
    if bent and roll.magnitude() * np.sqrt(products[1]) > deviation_rad:
        return turn, False
    return swing.as_matrix() if swing.magnitude() > deviation_rad else np.eye(3), False
