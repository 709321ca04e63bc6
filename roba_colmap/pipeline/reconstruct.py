"""The one job. Mapping, post-processing, adding images and georeferencing only differ in their
constraints."""

from dataclasses import replace
from functools import partial

from ..errors import InputError
from ..io.source import Source
from ..options import Options
from ..scene.constraints import Constraints, Hold
from ..scene.diagnostics import Result
from ..scene.reconstruction import Reconstruction
from ..scene.view_graph import ViewGraph
from ..structure.bundle_adjustment import bundle_adjust
from ..structure.continuation import join_given
from ..structure.drift import remove_drift
from ..structure.parts import choose_models, register_positioned, split_into_models
from ..structure.positions import estimate_positions
from ..structure.resection import register_left_out, without_resected
from ..structure.steady_speed import carry_scale
from ..structure.world_frame import align
from ..support.messages import held_warnings
from ..verification.case import Problem
from ..verification.second_opinion import form_opinion
from ..verification.second_try import best_of_tries
from ..verification.verify import verify
from .first_rotations import initialize_rotations
from .job import Effort, Job
from .merging import join_parts
from .repair import may_repair, repair_or_refine
from .rotation_step import refine_rotations
from .view_graph_step import constrain

# A copy has fewer tracks, so its pairs need fewer matches to count.
_MIN_MATCHES_OF_COPIES = 8


def reconstruct(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints, job: Job, source: Source
) -> Result:
    problem = problem_of(graph, constraints, job, source)
    if constraints.given is None and job.options.method == "robust":
        return best_of_tries(
            problem,
            lambda each: solve(each.graph, each.declared, each.constraints, job, source),
            verify,
        )
    opinion = form_opinion(problem)

    def attempt(graph: ViewGraph, model: Reconstruction, constraints: Constraints) -> Result:
        return verify(problem, solve(graph, model, constraints, job, source), opinion)

    if may_repair(constraints, job, source):
        return repair_or_refine(attempt, model, problem, opinion, job)
    if constraints.hold is Hold.FRAME:
        graph, constraints = join_parts(problem, opinion)
    return attempt(graph, model, constraints)


def solve(
    graph: ViewGraph, model: Reconstruction, constraints: Constraints, job: Job, source: Source
) -> Result:
    matched = constrain(graph, model, constraints, job.options)
    graph = without_resected(matched, constraints)
    graph, model = initialize_rotations(graph, model, job.options, source)
    graph, model, diagnostics = refine_rotations(graph, model, constraints, job.options, job.effort)
    if job.stop_after != "rotations":
        is_rough = job.effort is not Effort.FULL
        model, diagnostics = estimate_positions(graph, model, constraints, diagnostics, is_rough)
        model = register_positioned(graph, model, constraints, diagnostics.is_guess)
    models = split_into_models(graph, model, constraints)
    models, diagnostics = register_left_out(matched, graph, models, constraints, diagnostics)
    models = join_given(graph, models, constraints)
    models, constraints = remove_drift(graph, models, constraints)
    models = choose_models(models, constraints.limits)
    if job.stop_after == "bundle_adjustment":
        models = bundle_adjust(graph, models, constraints, job.options)
    models = carry_scale(graph, models, constraints)
    return Result(graph, align(graph, models, constraints), diagnostics)


def problem_of(graph: ViewGraph, constraints: Constraints, job: Job, source: Source) -> Problem:
    """What verification needs to solve copies of the job with the default method."""
    defaults = Options()
    of_method = (
        "method",
        "use_triplets",
        "max_num_iterations",
        "adam_square_root",
        "adam_switch_step_size",
        "adam_approximate_gradient",
    )
    options = replace(
        job.options,
        min_num_matches=min(job.options.min_num_matches, _MIN_MATCHES_OF_COPIES),
        **{name: getattr(defaults, name) for name in of_method},
    )
    has_centres = job.stop_after != "rotations"
    brief = replace(
        job, options=options, stop_after="triangulation" if has_centres else "rotations"
    )

    def solve_copy(
        graph: ViewGraph, model: Reconstruction, constraints: Constraints, effort: Effort
    ) -> Result | None:
        with held_warnings():  # They are about a result that nobody gets.
            try:
                return solve(graph, model, constraints, replace(brief, effort=effort), source)
            except InputError:
                return None

    anew, rerun = (partial(solve_copy, effort=each) for each in (Effort.ROUGH, Effort.RERUN))
    return Problem(graph, source.declared, constraints, anew, rerun, has_centres)
