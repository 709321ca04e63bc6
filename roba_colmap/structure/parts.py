"""Which images a result has, and into how many models they fall."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..kernels.points import MIN_PARALLAX_RAD
from ..linalg.graphs import connected_components, group_means
from ..scene.constraints import Constraints, ModelLimits
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..support.messages import listing, warn
from .panoramas import at_origin, panoramic_frames
from .rigidity import MIN_TIE_POINTS

_MIN_DOUBTFUL_FRAMES = 3  # Fewer have no third view among themselves.


def register_positioned(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints, is_guess: np.ndarray
) -> Reconstruction:
    """The images with a real position, and panoramas. A model that is refined keeps all."""
    component = graph.component_of_frame
    panoramic = _without_baseline(graph, model)
    if not constraints.start:
        images = panoramic[model.frame_of_image]
        model = replace(model, points=without_images(model, images).points).without_positions(
            images
        )
    seeing = model.rigs.any_in_frame(model.num_observations > 0)
    has_points = np.isin(component, component[seeing])
    panoramic &= ~has_points
    if not (seeing.any() or panoramic.any()):
        raise InputError(
            f"{graph.label}: no point could be triangulated, as the images have too little "
            "parallax or their rotations do not fit the matches; --stop_after rotations needs none"
        )
    model = at_origin(model, panoramic)
    if constraints.start:
        if names := model.names_of(np.isnan(model.origins[model.frame_of_image, 0])):
            warn(f"these images see no point, so they get no position: {listing(names)}")
        return model

    beside = np.isin(range(graph.num_frames), graph.frame_pairs[graph.fitted.is_pure_rotation])
    kept = seeing | (beside & has_points) | panoramic
    if constraints.omits_guesses:
        kept &= ~_guessed_frames(graph, model.rigs.any_in_frame(is_guess))
    return without_images(model, ~kept[model.frame_of_image])


def _without_baseline(graph: ViewGraph, model: Reconstruction) -> np.ndarray:
    """(frames,) bool. A camera that is turned by hand sways, but only chance gives it points."""
    counts = np.bincount(model.frame_of_image, model.num_observations)
    typical = group_means(graph.component_of_frame, counts, np.ones(len(counts)))
    is_bare = typical < MIN_TIE_POINTS
    if not is_bare.any():
        return is_bare
    is_short = graph.parallax_rad(model.cam_from_world) < MIN_PARALLAX_RAD
    return is_bare & panoramic_frames(graph, is_short)


def _guessed_frames(graph: ViewGraph, guessed: np.ndarray) -> np.ndarray:
    """(frames,) bool: those in the mask, where they are few among firm ones.

    A larger doubtful part has a right shape of its own, so it stays, and the report marks it.
    """
    ends = graph.frame_pairs
    part = connected_components(graph.num_frames, ends[guessed[ends].all(axis=1)])
    firm_share = group_means(graph.component_of_frame, ~guessed, np.ones(len(guessed)))
    return guessed & (np.bincount(part)[part] < _MIN_DOUBTFUL_FRAMES) & (firm_share > 0.5)


def without_images(model: Reconstruction, images: np.ndarray) -> Reconstruction:
    """Nor with the points that only one of the others sees."""
    points = model.points
    if np.any(dropped := images[model.image_of_observation]):
        points = points.keep_observations(~dropped)
        points = points.keep_points(points.track_lengths > 1)
    return model.keep_images(model.registered & ~images, points)


def split_into_models(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints
) -> list[Reconstruction]:
    """One for each component, largest first. A model that is refined stays one."""
    if constraints.start:
        return [model]
    pairs = graph.pairs
    if np.isnan(model.origins).all():  # Only positions need pairs that fit the rotations.
        pairs = np.vstack([pairs, graph.rejected("inconsistent")])
        frames = model.rigs.any_in_frame(np.isin(range(model.num_images), pairs))
        model = replace(model, registered=frames[model.frame_of_image])
    component = connected_components(graph.num_frames, model.frame_of_image[pairs])
    part = np.full(model.num_images, -1)
    labels = component[model.frame_of_image[model.registered]]
    part[model.registered] = np.unique(labels, return_inverse=True)[1]
    lengths = model.points.track_lengths
    part_of_point = part[model.image_of_observation[np.cumsum(lengths) - lengths]]
    by_part = enumerate(model.points.split(part_of_point, part.max() + 1))
    return largest_first([model.keep_images(part == label, points) for label, points in by_part])


def largest_first(models: list[Reconstruction]) -> list[Reconstruction]:
    return sorted(models, key=lambda model: -model.registered.sum())


def choose_models(models: list[Reconstruction], limits: ModelLimits) -> list[Reconstruction]:
    """The largest is kept whatever its size."""
    largest, *others = largest_first(models)
    large = (model for model in others if model.registered.sum() >= limits.min_model_size)
    return [largest, *large][: limits.max_num_models]
