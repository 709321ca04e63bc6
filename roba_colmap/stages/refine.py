"""Refine the first rotations, and put the result into a model."""

from dataclasses import dataclass

import numpy as np

from ..colmap.poses import camera_centres, frame_centres, frame_rotations, with_poses
from ..colmap.reprojection import observation_errors_px
from ..colmap.world_frame import facing_centres, facing_points
from ..io.model import Model
from ..options import Options
from ..solver import tuning
from ..solver.assessment import Assessment, assess
from ..solver.calibration.scale_drift import scale_disagreement
from ..solver.checks.given_poses import GivenPoses
from ..solver.estimate import Estimate
from ..solver.graph.gravity import level
from ..solver.graph.view_graph import ViewGraph
from ..solver.linalg.rotations import angles_deg
from ..support.messages import warn
from .calibrated_model import with_calibration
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
    misplaced: np.ndarray  # (images,) bool: its given pose missed most of its points.
    may_calibrate: bool  # Whether the method does self-calibration.
    has_wrong_lenses: bool  # The given poses fit the matches only through other lenses.

    @property
    def graph(self) -> ViewGraph:
        return self.refinement.estimate.graph


def refine(scene: Scene, start: Start, job: Job) -> Solution:
    graph = start.graph
    options = job.options
    with job.stage("refine"):
        suspect = _suspect_frames(scene, graph)
        given, graph = _given_poses(scene, start, suspect, options)
        refinement = solve(graph, start.rig_from_world, options, given)
    with job.stage("assess"):
        assessment = assess(refinement.estimate, options.random_seed)
        model = with_calibration(start.model, scene.matches, refinement.estimate)
        _warn_of_scale_drift(scene, refinement.estimate)
        model = _in_world_frame(scene, model, refinement.estimate, options)
        change_deg = angles_deg(start.rig_from_world, frame_rotations(model))
    replaced = (suspect & (change_deg > tuning.REPLACED_DEG))[graph.frame_of_image]
    misplaced = suspect[graph.frame_of_image] & np.isin(
        range(graph.num_images), scene.model.image_of_observation
    )
    first_cam_from_world = graph.cam_from_world(start.rig_from_world)
    return Solution(
        model,
        refinement,
        assessment,
        first_cam_from_world,
        start.num_without_bearing,
        replaced,
        misplaced,
        may_calibrate=options.method == "robust",
        has_wrong_lenses=graph is not start.graph,
    )


def _given_poses(
    scene: Scene, start: Start, suspect: np.ndarray, options: Options
) -> tuple[GivenPoses | None, ViewGraph]:
    """Also the graph to solve. Wrong lenses would bend good poses, so it may have other ones."""
    graph = start.graph
    if not scene.has_rotations or options.method != "robust":
        return None, graph
    if not scene.has_centres:
        return GivenPoses(start.rig_from_world, suspect), graph
    given = GivenPoses(start.rig_from_world, suspect, camera_centres(scene.model))
    if not scene.has_points and holds_lenses_by_default(scene, options):
        graph = given.with_fitting_lenses(graph) or graph
    return given.vouched_for(graph), graph


def _suspect_frames(scene: Scene, graph: ViewGraph) -> np.ndarray:
    """(frames,) bool: their rotation was given, and no points of the model vouch for it."""
    suspect = np.full(graph.num_frames, scene.has_rotations)
    if scene.has_centres and scene.has_points:
        frames = graph.frame_of_image[scene.model.image_of_observation]
        votes = np.where(observation_errors_px(scene.model) <= tuning.MAX_ERROR_PX, 1, -1)
        suspect &= np.bincount(frames, votes, graph.num_frames) <= 0
    return suspect


def _in_world_frame(scene: Scene, model: Model, estimate: Estimate, options: Options) -> Model:
    """With the refined rotations, turned as a whole to suit the most trustworthy thing at hand."""
    rotations = estimate.rig_from_world
    component = estimate.component_of_frame
    if not scene.keeps_world_frame:
        rotations = level(estimate.graph, rotations, component)
    model = with_poses(model, rotations, frame_centres(model))
    if options.method == "colmap" or not scene.has_centres:
        return model
    return facing_points(model, component) if scene.has_points else facing_centres(model, estimate)


def holds_lenses_by_default(scene: Scene, options: Options) -> bool:
    choices = options.refine_intrinsics, options.refine_focal_length, options.refine_extra_params
    return scene.trusts_intrinsics and options.method == "robust" and set(choices) == {"auto"}


def _warn_of_scale_drift(scene: Scene, estimate: Estimate) -> None:
    """Given centres or priors hold the scale by themselves."""
    if scene.has_centres or scene.priors or estimate.graph.num_frames < estimate.graph.num_images:
        return
    factor = scale_disagreement(estimate) if estimate.converged else 1.0
    if factor > tuning.MAX_SCALE_DISAGREEMENT:
        warn(
            f"the scale along the path is doubtful: another calibration that fits about as well "
            f"stretches one part of it by {factor - 1:.0%} against another; position priors or "
            "a closed loop would fix it"
        )
