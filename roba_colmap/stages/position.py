"""From refined rotations to the models that are written, with their centres and points."""

from dataclasses import dataclass, replace

import numpy as np

from ..colmap.poses import frame_centres, frame_rotations, with_poses
from ..colmap.reprojection import with_current_errors
from ..colmap.rigs import with_offsets
from ..io.model import Model
from ..options import Stage
from ..solver.estimate import Estimate
from ..solver.linalg.graphs import group_indices
from ..support.messages import listing, warn
from .job import Job
from .read import Scene
from .refine import Solution
from .structure import panoramic_frames, with_structure


@dataclass(frozen=True)
class Positioned:
    # One model in the scene's world frame, or else one for each component, largest first.
    models: list[Model]
    metric_frame_ids: set[int]  # The given offsets within rigs set the scale of these frames.


def position(scene: Scene, solution: Solution, stop_after: Stage, job: Job) -> Positioned:
    with job.stage("write" if stop_after == "rotations" else "triangulate"):
        if stop_after == "rotations":
            graph = solution.graph
            model = solution.model
            component = graph.component_of_frame
            kept, is_metric = np.zeros((2, graph.num_frames), bool)
            kept[graph.frame_pairs] = True
        else:
            estimate = solution.refinement.estimate
            model, is_metric = with_structure(scene, solution)
            model, kept = _place_frames_without_points(scene, estimate, model)
            component = estimate.component_of_frame
        frames = solution.graph.frame_of_image
        models = (
            [model] if scene.keeps_world_frame else _split(model, component[frames], kept[frames])
        )
        metric_frame_ids = set(np.array(sorted(model.frames))[is_metric].tolist())
        return Positioned([*map(with_current_errors, models)], metric_frame_ids)


def _place_frames_without_points(
    scene: Scene, estimate: Estimate, model: Model
) -> tuple[Model, np.ndarray]:
    """Put panoramas at the origin, and tell the (frames,) mask of those with a real position."""
    graph = estimate.graph
    component = estimate.component_of_frame
    seeing, paired, beside = np.zeros((3, graph.num_frames), bool)
    seeing[graph.frame_of_image[model.image_of_observation]] = True
    paired[graph.frame_pairs[estimate.consistent]] = True
    beside[graph.frame_pairs[estimate.consistent & estimate.fits.concentric]] = True
    bare = paired & ~np.isin(component, component[seeing])
    panoramic = panoramic_frames(estimate)

    for frames, cause in (
        (bare & panoramic, "are a panorama, taken from one place"),
        (bare & ~panoramic, "have too little parallax, or their rotations do not fit the matches"),
    ):
        if count := np.count_nonzero(frames[graph.frame_of_image]):
            warn(f"no points were triangulated, as {count} images {cause}; they get no position")
    centres = frame_centres(model)
    unknown = np.isnan(centres[:, 0])
    if np.any(unknown & bare):
        centres[unknown & bare] = 0.0
        model = with_offsets(with_poses(model, frame_rotations(model), centres), {})
    if scene.keeps_world_frame and np.any(lost := (unknown & ~bare)[graph.frame_of_image]):
        names = np.array(scene.names, object)[lost].tolist()
        warn(f"these images see no point, so they get no position: {listing(names)}")
    return model, seeing | beside | bare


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
