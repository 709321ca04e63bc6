"""The one place where the world frame is decided. None of the costs determines it.

Position priors come first, then a given model, then gravity. Without those it is arbitrary.
"""

from dataclasses import replace

import numpy as np

from ..linalg.graphs import connected_components, group_indices
from ..linalg.poses import fit_poses
from ..linalg.similarity import Similarity, fit_similarity
from ..scene.constraints import Constraints, Hold
from ..scene.gravity import level, turn_to_level
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from .facing import facing_centres, facing_points
from .prior_alignment import align_all_to_priors


def orient(graph: ViewGraph, model: Reconstruction, constraints: Constraints) -> Reconstruction:
    """Turn each component's refined rotations together, to suit points, centres or gravity."""
    if not constraints.start:
        return replace(
            model, rig_from_world=level(graph, model.rig_from_world, graph.component_of_frame)
        )
    if not model.has_centres:
        return model
    return facing_points(graph, model) if model.has_tracks else facing_centres(graph, model)


def align(
    graph: ViewGraph, models: list[Reconstruction], constraints: Constraints
) -> list[Reconstruction]:
    """Move finished models into their world frame. One that is refined has never left it."""
    if constraints.priors:
        return [each.model for each in align_all_to_priors(graph, models, constraints)]
    if constraints.given:
        is_free = constraints.hold in (Hold.GUIDE, Hold.FRAME)
        return [_onto_its_part(model, constraints) if is_free else model for model in models]
    if constraints.gravity is not None:
        return [_onto_gravity(model, constraints.gravity) for model in models]
    return models


def _onto_its_part(model: Reconstruction, constraints: Constraints) -> Reconstruction:
    frames = model.rigs.any_in_frame(model.registered)
    given = next((part for part in constraints.parts if np.any(part.is_placed & frames)), None)
    return onto_given(model, given) if given else model


def onto_given(model: Reconstruction, given: Reconstruction) -> Reconstruction:
    """By the frames that both have. Offsets that we estimated are scaled along."""
    both = model.rigs.any_in_frame(model.registered) & given.is_placed
    fit = fit_poses(
        model.poses.select(both), given.poses.select(both), rescale=not model.is_metric.any()
    )
    return replace(model.moved([fit]), rigs=model.rigs.scaled(~model.rigs.is_given, fit.scale))


def _onto_gravity(model: Reconstruction, gravity: np.ndarray) -> Reconstruction:
    downs = np.einsum("nji,nj->ni", model.cam_from_world, gravity)[model.registered]
    return model.moved([Similarity(1.0, turn_to_level(downs), np.zeros(3))])


def onto_centres(given: np.ndarray, centres: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The (images, 3) given centres, but each part in its new shape."""
    moved = given.copy()
    for images in group_indices(part):
        known = images[np.isfinite(given[images, 0])]
        if len(known) > 1:
            fit = fit_similarity(centres[known], given[known], rotate=False, rescale=True)
            moved[images] = fit.apply(centres[images])
    return moved


def in_frame_of(
    old: Reconstruction,
    model: Reconstruction,
    *,
    rotate: bool,
    keeps_scale: np.ndarray | bool,
    held: np.ndarray | None = None,
) -> Reconstruction:
    """Move each connected part of the model back onto its old centres and points, if it had any.

    Frames in the mask `keeps_scale` keep their new scale. A part with a `held` frame stays.
    """
    placed = old.origins[old.is_placed]
    if not (len(placed) and np.ptp(placed, axis=0).any()):
        return model
    points = model.points
    old_xyz = np.full_like(points.xyz, np.nan)
    _, rows, old_rows = np.intersect1d(points.ids, old.points.ids, return_indices=True)
    old_xyz[rows] = old.points.xyz[old_rows]
    target = np.vstack([old.origins, old_xyz])
    positions = np.vstack([model.origins, points.xyz])
    num_frames = len(old.origins)
    rotations = model.rig_from_world.copy()

    frames = model.frame_of_image[model.image_of_observation]
    edges = np.column_stack([frames, num_frames + points.point_of_observation])
    keeps_scale = np.broadcast_to(keeps_scale, num_frames)
    for members in group_indices(connected_components(len(target), edges)):
        known = members[np.isfinite(target[members, 0])]
        is_held = held is not None and held[members[members < num_frames]].any()
        if len(known) > 1 and not is_held:
            rescale = not keeps_scale[members[0]]
            fit = fit_similarity(positions[known], target[known], rotate=rotate, rescale=rescale)
            positions[members] = fit.apply(positions[members])
            rotations[members[members < num_frames]] @= fit.rotation.T
    model = model.with_xyz(positions[num_frames:])
    return replace(model, rig_from_world=rotations, origins=positions[:num_frames])
