"""From refined rotations to the models that are written, with their centres and points."""

from dataclasses import replace

import numpy as np

from ..colmap import structure
from ..colmap.reprojection import with_current_errors
from ..io.matches import Matches
from ..io.model import Model
from ..options import Stage
from ..solver.linalg.graphs import group_indices
from ..solver.robust.descent import find_inliers
from ..support.messages import warn
from ..support.ranges import consecutive_ranges
from .job import Job
from .read import Scene
from .refine import Solution


def position(scene: Scene, solution: Solution, stop_after: Stage, job: Job) -> list[Model]:
    """One model in the scene's world frame, or else one for each component, largest first."""
    parts = _parts(scene, solution)
    with job.stage("write" if stop_after == "rotations" else "triangulate"):
        models = [_submodel(scene, solution, images) for images in parts]
        if stop_after != "rotations":
            inliers = None if scene.has_points else _inliers(scene, solution)
            models = [
                _position_part(
                    scene,
                    model,
                    inliers and inliers.keep_images(images.tolist()),
                    _is_panorama(solution, images),
                    job,
                )
                for model, images in zip(models, parts, strict=True)
            ]
        return [with_current_errors(model) for model in models]


def _parts(scene: Scene, solution: Solution) -> list[np.ndarray]:
    graph = solution.graph
    if scene.keeps_world_frame:
        return [np.arange(graph.num_images)]
    component = graph.component_of_frame[graph.frame_of_image]
    matched = set(component[graph.pairs[:, 0]].tolist())
    groups = [images for label, images in enumerate(group_indices(component)) if label in matched]
    return sorted(groups, key=len, reverse=True)


def _submodel(scene: Scene, solution: Solution, images: np.ndarray) -> Model:
    if scene.keeps_world_frame:
        return solution.model
    return solution.model.keep_images(scene.matches.image_ids[i] for i in images)


def _inliers(scene: Scene, solution: Solution) -> Matches:
    estimate, graph = solution.refinement.estimate, solution.graph
    is_inlier, counts = find_inliers(estimate, estimate.inlier_px)
    indices, ranges = graph.matches[is_inlier], consecutive_ranges(counts)
    inliers = replace(scene.matches, pairs=graph.pairs, ranges=ranges, indices=indices)
    return inliers.keep_pairs(counts > 0)


def _is_panorama(solution: Solution, images: np.ndarray) -> bool:
    estimate = solution.refinement.estimate
    pairs = estimate.consistent & np.isin(estimate.graph.pairs[:, 0], images)
    return bool(pairs.any() and estimate.fits.concentric[pairs].all())


def _position_part(
    scene: Scene, model: Model, inliers: Matches | None, panorama: bool, job: Job
) -> Model:
    """Fit the positions, and the model's own points or else new ones from the `inliers`."""
    if inliers is not None:
        if len(model.points):
            warn(f"the model's {len(model.points)} points have no tracks, and are replaced")
        keypoints = zip(inliers.image_ids, inliers.keypoints, strict=True)
        model = model.with_points2D({i: xy for i, xy in keypoints if len(xy)})
    return structure.fit_structure(
        model,
        inliers,
        job.options,
        placed=scene.has_centres,
        panorama=panorama,
        keep_images=scene.keeps_world_frame,
    )
