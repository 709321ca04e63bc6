"""Refine the first rotations, and put the result into a model."""

from dataclasses import dataclass, replace

import numpy as np

from ..colmap.bearings import camera_ids_of, with_lens
from ..colmap.poses import frame_centres, with_poses
from ..colmap.world_frame import facing_points
from ..io.model import Model
from ..solver.robust.assessment import Assessment, assess
from ..solver.view_graph import ViewGraph
from .job import Job
from .methods import Refinement, solve
from .read import Scene
from .start import Start


@dataclass(frozen=True)
class Solution:
    """Its images, frames and cameras are in the order of the model's ids."""

    model: Model  # With the refined rotations and cameras, and the scene's centres and points.
    refinement: Refinement
    assessment: Assessment
    first_cam_from_world: np.ndarray  # (images, 3, 3)
    num_without_bearing: int  # Matches.
    replaced: np.ndarray  # (images,) bool: the given rotation contradicted the matches.

    @property
    def graph(self) -> ViewGraph:
        return self.refinement.estimate.graph


def refine(scene: Scene, start: Start, job: Job) -> Solution:
    with job.stage("refine"):
        refinement = solve(start.graph, start.rig_from_world, job.options)
        estimate = refinement.estimate
    with job.stage("assess"):
        assessment = assess(estimate, refinement.sensitivity_rad, job.options.random_seed)
        model = with_poses(start.model, estimate.rig_from_world, frame_centres(start.model))
        model = _with_refined_cameras(model, refinement)
        if scene.has_centres and scene.has_points and job.options.method != "colmap":
            model = facing_points(model, estimate.component_of_frame)
    first_cam_from_world = start.graph.cam_from_world(start.rig_from_world)
    return Solution(
        model,
        refinement,
        assessment,
        first_cam_from_world,
        start.num_without_bearing,
        np.zeros(len(model.images), bool),
    )


def _with_refined_cameras(model: Model, refinement: Refinement) -> Model:
    camera_ids, lenses = camera_ids_of(model), refinement.estimate.graph.lenses
    refined = {
        camera_ids[index]: with_lens(model.cameras[camera_ids[index]], lenses.params[index])
        for index in np.flatnonzero(refinement.refined_lenses)
    }
    return replace(model, cameras={**model.cameras, **refined})
