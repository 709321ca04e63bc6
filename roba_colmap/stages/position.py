"""From refined rotations to the models that are written, with their centres and points."""

from dataclasses import dataclass, replace

import numpy as np

from ..colmap.poses import frame_centres, frame_rotations, with_poses
from ..colmap.reprojection import with_current_errors
from ..colmap.rigs import with_offsets
from ..errors import InputError
from ..io.model import Model
from ..options import Stage
from ..solver.estimate import Estimate
from ..solver.linalg.graphs import connected_components, group_indices, group_means
from ..support.messages import listing, warn
from .job import Job
from .read import Scene
from .refine import Solution
from .structure import panoramic_frames, with_structure

_MIN_DOUBTFUL_FRAMES = 3  # Fewer have no third view among themselves.


@dataclass(frozen=True)
class Positioned:
    # One model in the scene's world frame, or else one for each component, largest first.
    models: list[Model]
    metric_frame_ids: set[int]  # The given offsets within rigs set the scale of these frames.
    untied: np.ndarray  # (images,) bool: no points fix it to most of its model.


def position(
    scene: Scene, solution: Solution, stop_after: Stage, job: Job, *, omits_guesses: bool = False
) -> Positioned:
    """With `omits_guesses`, the few images that are hardly tied to a model are left out of it."""
    graph = solution.graph
    frames = graph.frame_of_image
    with job.stage("write" if stop_after == "rotations" else "triangulate"):
        if stop_after == "rotations":
            model = solution.model
            component = graph.component_of_frame
            kept, is_metric = np.zeros((2, graph.num_frames), bool)
            kept[graph.frame_pairs] = True
            untied = np.zeros(graph.num_images, bool)
        else:
            estimate = solution.refinement.estimate
            component = estimate.component_of_frame
            structured = with_structure(scene, solution)
            is_metric = structured.is_metric
            untied = structured.untied | structured.is_loose
            model, kept = _place_frames_without_points(scene, estimate, structured.model)
            if omits_guesses and not scene.keeps_world_frame:
                kept &= ~_guessed_frames(
                    estimate, structured.untied | solution.assessment.unconfirmed
                )
                model = _without_observations(model, ~kept[frames])
        models = (
            [model] if scene.keeps_world_frame else _split(model, component[frames], kept[frames])
        )
        metric_frame_ids = set(np.array(sorted(model.frames))[is_metric].tolist())
        return Positioned([*map(with_current_errors, models)], metric_frame_ids, untied)


def _place_frames_without_points(
    scene: Scene, estimate: Estimate, model: Model
) -> tuple[Model, np.ndarray]:
    """Put panoramas at the origin, and tell the (frames,) mask of those with a real position."""
    graph = estimate.graph
    component = estimate.component_of_frame
    seeing, beside = np.zeros((2, graph.num_frames), bool)
    seeing[graph.frame_of_image[model.image_of_observation]] = True
    beside[graph.frame_pairs[estimate.consistent & estimate.fits.concentric]] = True
    has_points = np.isin(component, component[seeing])
    panoramic = panoramic_frames(estimate) & ~has_points
    if not (seeing.any() or panoramic.any()):
        raise InputError(
            f"{scene.source}: no point could be triangulated, as the images have too little "
            "parallax or their rotations do not fit the matches; --stop_after rotations needs none"
        )
    if count := np.count_nonzero(panoramic[graph.frame_of_image]):
        warn(
            f"no points were triangulated, as {count} images are a panorama, taken from one place; "
            "they get no position"
        )
    centres = frame_centres(model)
    unknown = np.isnan(centres[:, 0])
    if np.any(unknown & panoramic):
        centres[unknown & panoramic] = 0.0
        model = with_offsets(with_poses(model, frame_rotations(model), centres), {})
    if scene.keeps_world_frame and np.any(lost := (unknown & ~panoramic)[graph.frame_of_image]):
        names = np.array(scene.names, object)[lost].tolist()
        warn(f"these images see no point, so they get no position: {listing(names)}")
    return model, seeing | (beside & has_points) | panoramic


def _guessed_frames(estimate: Estimate, doubtful: np.ndarray) -> np.ndarray:
    """(frames,) bool: those with an image in the mask, where they are few among firm ones.

    A larger doubtful part has a right shape of its own, so it stays, and the report marks it.
    """
    graph = estimate.graph
    guessed = np.bincount(graph.frame_of_image, doubtful) > 0
    ends = graph.frame_pairs[estimate.consistent]
    part = connected_components(graph.num_frames, ends[guessed[ends].all(axis=1)])
    firm_share = group_means(estimate.component_of_frame, ~guessed, np.ones(len(guessed)))
    return guessed & (np.bincount(part)[part] < _MIN_DOUBTFUL_FRAMES) & (firm_share > 0.5)


def _without_observations(model: Model, images: np.ndarray) -> Model:
    dropped = images[model.image_of_observation]
    if not dropped.any():
        return model
    points = model.points.keep_observations(~dropped)
    return replace(model, points=points.keep_points(points.track_lengths > 1))


def _split(model: Model, component: np.ndarray, kept: np.ndarray) -> list[Model]:
    """By (images,) labels, with only the images in the mask, which must be all that see a point."""
    image_ids = np.array(list(model.images))[kept]
    part = np.zeros(len(kept), int)
    part[kept] = np.unique(component[kept], return_inverse=True)[1]
    lengths = model.points.track_lengths
    members = group_indices(part[kept])
    part_of_point = part[model.image_of_observation[np.cumsum(lengths) - lengths]]
    models = [
        replace(model.keep_images(image_ids[images].tolist()), points=points)
        for images, points in zip(
            members, model.points.split(part_of_point, len(members)), strict=True
        )
    ]
    return sorted(models, key=lambda model: -len(model.images))
