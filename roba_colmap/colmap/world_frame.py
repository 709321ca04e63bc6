"""Keep a model's world frame and scale, which neither our costs nor COLMAP's determine."""

from dataclasses import replace

import numpy as np

from ..io.model import Model
from ..solver import tuning
from ..solver.estimate import Estimate
from ..solver.graph.gravity import turn_to_level
from ..solver.linalg.graphs import connected_components, group_indices
from ..solver.linalg.rotations import inverse
from ..solver.linalg.similarity import fit_similarity
from ..solver.positioning.baselines import signed_directions
from ..solver.positioning.world_frame import fit_turn, fit_turn_to_path
from ..support.messages import warn
from .bearings import unproject
from .poses import (
    camera_centres,
    camera_rotations,
    frame_centres,
    frame_of_image,
    frame_rotations,
    with_poses,
)
from .tracks import Observations


def facing_points(model: Model, component_of_frame: np.ndarray) -> Model:
    """Turn each component's frames together, about their centres, until they look at their points.

    The old rotations only give the world frame to within the mean of their errors. The points
    give it exactly. Each centre may be wrong too, so it is eliminated image by image.
    """
    seen = Observations.of(model)
    frames = frame_of_image(model)
    rotations = frame_rotations(model)
    ranges = seen.ranges
    for images in group_indices(component_of_frame[frames]):
        if not np.ptp(frames[images]):
            continue
        views = [_view(model, seen, seen.image_ids[i], *ranges[i]) for i in images]
        if views := [(rays, offsets) for rays, offsets in views if len(rays) >= 6]:
            rays, offsets = (np.vstack(arrays) for arrays in zip(*views, strict=True))
            image_of = np.repeat(np.arange(len(views)), [len(view[0]) for view in views])
            rotations[np.unique(frames[images])] @= inverse(fit_turn(rays, offsets, image_of))
    return with_poses(model, rotations, frame_centres(model))


def facing_centres(model: Model, estimate: Estimate) -> Model:
    """Turn each component's frames together, until their baselines lead from centre to centre."""
    usable = estimate.select(estimate.consistent & ~estimate.fits.concentric)
    links = usable.select(usable.graph.backbone)
    graph = links.graph
    rotations = frame_rotations(model)
    component = estimate.component_of_frame
    directions, _ = signed_directions(graph, graph.cam_from_world(rotations), links.fits.baselines)
    steps = np.diff(camera_centres(model)[graph.pairs], axis=1)[:, 0]
    # Offsets within a rig turn with it, so they must be a negligible part of a step.
    by_offsets = steps - np.diff(frame_centres(model)[graph.frame_pairs], axis=1)[:, 0]
    across = np.flatnonzero(
        np.linalg.norm(by_offsets, axis=1) < 0.01 * np.linalg.norm(steps, axis=1)
    )
    pairs_by_component = group_indices(component[graph.frame_pairs[across, 0]])
    for frames, rows in zip(group_indices(component), pairs_by_component, strict=False):
        if len(rows):
            pairs = across[rows]
            turn, is_open = fit_turn_to_path(directions[pairs], steps[pairs], len(frames))
            rotations[frames] @= inverse(turn)
            if is_open:
                warn(
                    "the cameras' roll about their path is a guess, as the path is straight and "
                    "the given rotations do not fit it"
                )
    return with_poses(model, rotations, frame_centres(model))


def levelled(model: Model, gravity: np.ndarray) -> Model:
    """Tilt it as a whole, until its (images, 3) readings point along +Y."""
    turn = turn_to_level(np.einsum("nji,nj->ni", camera_rotations(model), gravity))
    model = replace(model, points=replace(model.points, xyz=model.points.xyz @ turn.T))
    return with_poses(model, frame_rotations(model) @ turn.T, frame_centres(model) @ turn.T)


def _view(
    model: Model, seen: Observations, image_id: int, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Some of an image's rays, and their points less its centre, both in the world frame."""
    rows = slice(start, stop, 1 + (stop - start) // tuning.MAX_FACING_POINTS)
    cam_from_world = model.cam_from_world(image_id)
    rays = unproject(model.camera_of(image_id), seen.xy[rows]) @ cam_from_world.rotation.matrix()
    offsets = model.points.xyz[seen.point[rows]] - cam_from_world.tgt_origin_in_src()
    usable = np.isfinite(rays[:, 0]) & (np.linalg.norm(offsets, axis=1) > 0.0)
    return rays[usable], offsets[usable]


def in_world_frame_of(
    old: Model, model: Model, *, rotate: bool, is_metric: np.ndarray | bool
) -> Model:
    """Move each connected part of the model back onto its old centres and points.

    Frames that are `is_metric` keep their new scale.
    """
    old_centres = frame_centres(old)
    points = model.points
    placed = old_centres[np.isfinite(old_centres[:, 0])]
    if not (len(placed) and np.ptp(placed, axis=0).any()):
        return model
    old_xyz = np.full_like(points.xyz, np.nan)
    _, rows, old_rows = np.intersect1d(points.ids, old.points.ids, return_indices=True)
    old_xyz[rows] = old.points.xyz[old_rows]
    target = np.vstack([old_centres, old_xyz])
    positions = np.vstack([frame_centres(model), points.xyz])

    num_frames = len(old_centres)
    rotations = frame_rotations(model)
    frames = frame_of_image(model)[model.image_of_observation]
    edges = np.column_stack([frames, num_frames + points.point_of_observation])
    is_metric = np.broadcast_to(is_metric, num_frames)
    for members in group_indices(connected_components(len(target), edges)):
        known = members[np.isfinite(target[members, 0])]
        if len(known) > 1:
            rescale = not is_metric[members[0]]
            fit = fit_similarity(positions[known], target[known], rotate=rotate, rescale=rescale)
            positions[members] = fit.apply(positions[members])
            rotations[members[members < num_frames]] @= fit.rotation.T
    model = replace(model, points=replace(points, xyz=positions[num_frames:]))
    return with_poses(model, rotations, positions[:num_frames])
