"""Refine a reconstruction's rotations and cameras, and judge the pairs by them."""

from dataclasses import replace

import numpy as np

from ..calibration.cameras import with_calibration
from ..calibration.freedom import holds_lenses_by_default
from ..calibration.hypotheses import CLEAR_GAIN
from ..calibration.scale_drift import scale_drifts
from ..calibration.sharing import tied, untied
from ..linalg.rotations import angles_deg
from ..options import Options
from ..rotations.estimate import Estimate
from ..rotations.given_poses import GivenPoses
from ..scene.constraints import Constraints
from ..scene.diagnostics import Diagnostics
from ..scene.reconstruction import Reconstruction
from ..scene.twins import first_twins
from ..scene.verdicts import Reason, combined
from ..scene.view_graph import ViewGraph
from ..structure.facing import REPLACED_DEG
from ..structure.world_frame import orient
from ..support.messages import warn
from ..support.stages import stage
from ..verification.assessment import assess
from .job import Effort
from .methods import solve

_SCALE_DRIFTS = Reason(
    "undecided",
    "another calibration that fits about as well stretches one part of the path against another",
    "pass --use_prior_position 1 or --refine_intrinsics 1, or close a loop",
)


def refine_rotations(
    graph: ViewGraph,
    model: Reconstruction,
    constraints: Constraints,
    options: Options,
    effort: Effort = Effort.FULL,
) -> tuple[ViewGraph, Reconstruction, Diagnostics]:
    """The graph keeps the pairs that fit the result, and gets their geometry."""
    first = model
    with stage("refine", "Refining rotations"):
        suspect = _suspect_frames(graph, constraints)
        given, through_lenses = _given_poses(graph, constraints, suspect, options)
        first_twin = first_twins(model, graph.lenses.splittable & (options.method == "robust"))
        shared = tied(through_lenses, first_twin)
        refinement = solve(shared, first.rig_from_world, options, given, effort)
    with stage("assess", "Estimating uncertainty"):
        estimate = untied(refinement.estimate, graph, first_twin)
        if holds_lenses_by_default(constraints, options):
            _advise_on_lenses(estimate, has_wrong_lenses=through_lenses is not graph)
        graph = estimate.fitted_graph
        model = with_calibration(replace(first, rig_from_world=estimate.rig_from_world), estimate)
        if options.method != "colmap":
            model = orient(graph, model, constraints)
        if (held := constraints.held_frames) is not None:
            rotations = np.where(held[:, None, None], first.rig_from_world, model.rig_from_world)
            model = replace(model, rig_from_world=rotations)
        replaced = suspect & (angles_deg(first.rig_from_world, model.rig_from_world) > REPLACED_DEG)
        diagnostics = assess(
            refinement, estimate, first.cam_from_world, replaced[graph.frame_of_image], options
        )
        has_scale = first.has_centres or constraints.priors
        if not has_scale and scale_drifts(refinement.estimate):
            doubts = combined(diagnostics.doubts, {_SCALE_DRIFTS: np.ones(graph.num_images, bool)})
            diagnostics = replace(diagnostics, doubts=doubts)
    return graph, model, diagnostics


def _suspect_frames(graph: ViewGraph, constraints: Constraints) -> np.ndarray:
    """(frames,) bool: their rotation was given, and no points of the model vouch for it."""
    start = constraints.start
    return (
        ~start.fits_its_points
        if start and start.has_centres
        else np.full(graph.num_frames, bool(start))
    )


def _given_poses(
    graph: ViewGraph, constraints: Constraints, suspect: np.ndarray, options: Options
) -> tuple[GivenPoses | None, ViewGraph]:
    """Also the graph to solve. Wrong lenses would bend good poses, so it may have other ones."""
    start = constraints.start
    if start is None or options.method != "robust":
        return None, graph
    if not start.has_centres:
        return GivenPoses(start.rig_from_world, suspect), graph
    given = GivenPoses(start.rig_from_world, suspect, start.centres)
    if not start.has_tracks and holds_lenses_by_default(constraints, options):
        graph = given.with_fitting_lenses(graph) or graph
    return given.vouched_for(graph), graph


def _advise_on_lenses(estimate: Estimate, *, has_wrong_lenses: bool) -> None:
    """By the gain that self-calibration would ask of a database's lenses."""
    gain = estimate.sensitivity.lens_gain if estimate.sensitivity else 0.0
    if has_wrong_lenses or gain >= CLEAR_GAIN:
        warn(
            "the model's intrinsics fit the matches poorly, and stay fixed; "
            "--refine_intrinsics 1 refines them"
        )
