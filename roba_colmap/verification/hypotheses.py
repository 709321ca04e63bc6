"""The few hypotheses that could explain a bad verdict. Each is the job with another start, or
with fewer pairs. It yields its tries, and none where it does not apply."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..linalg.rotations import angles_deg
from ..matches.duplicate_structure.agreement import MAX_MISS_RAD, median_misses
from ..rotations.averaging import close_loops
from ..rotations.initialization import relative_poses
from ..scene.lenses import LENS, MOUNT, PRINCIPAL_POINT
from ..scene.observations import points_of_keypoints
from ..scene.sequence import are_consecutive, breaks_sequence
from ..structure.resection import resected_anew
from .case import Problem
from .consensus import MAX_AGREEING_DEVIATION, compare_models, poses_of
from .contradiction import MISSING
from .stability import MOVES
from .tries import Solver, Try

# COLMAP's guess is a field of view of 45°. This share of it gives the 70° of most phones.
_WIDE_SHARE = 0.6
# Any wider lens fits a little better, as more points then have enough parallax. This is more.
_CLEAR_FIT_GAIN = 0.05
# Each start from the found focal lengths gets a part of the way.
_MAX_RESTARTS = 3
# A pair that misses by more shows a look-alike, such as the next wall of a building.
_MAX_GAP_DEG = 60.0
# Resection is for a few frames. The others must give it its points.
_MAX_STRAY_SHARE = 0.2
# Pairs up to this many frames apart give a sequence its third views.
_MAX_NEIGHBOUR_GAP = 2


def from_other_focal_lengths(first: Try, solve: Solver) -> Iterator[Try]:
    """A far guess leaves the poses in a wrong minimum, which a wrong distortion then hides."""
    problem = first.problem
    if not problem.has_centres:  # Only points tell which start fits better.
        return
    lenses = problem.graph.lenses
    was_wrong = first.result.models[0].estimated[: len(lenses), LENS].any(axis=1) & ~lenses.measured
    wide_px = np.where(lenses.guessed | was_wrong, _WIDE_SHARE * lenses.params[:, 0], np.nan)
    latest = first
    for restart in range(1 + _MAX_RESTARTS):
        focal_px = latest.problem.found_focal_lengths_px(latest.result) if restart else wide_px
        found = _restarted(latest, focal_px, solve)
        if found and (restart or _has_evidence(found, first)):
            latest = found
            yield found
        elif restart:
            return


def _has_evidence(wide: Try, first: Try) -> bool:
    """Where the matches leave a lens open, as on a straight path, it stays wherever it starts."""
    found_px = wide.problem.found_focal_lengths_px(wide.result)
    return wide.problem.is_other_start(found_px) or wide.fits_better_than(first, _CLEAR_FIT_GAIN)


def _restarted(first: Try, focal_px: np.ndarray, solve: Solver) -> Try | None:
    """From these (cameras,) focal lengths, if they are another start."""
    is_free = first.result.graph.lenses.refinable[: len(focal_px), 0]
    problem = first.problem.with_focal_lengths(np.where(is_free, focal_px, np.nan))
    try:
        return problem and first.retried(problem, solve)
    except InputError:  # Another start may still find points.
        return None


def along_the_sequence(first: Try, solve: Solver) -> Iterator[Try]:
    """Only the pairs that agree with a model of the neighbours in a sequence.

    The strongest pairs would not do for that, as those of a twin facade can be false.
    """
    problem, result, _ = first
    graph = problem.graph
    rejected = result.graph.rejected("contradicted", "inconsistent")
    if not (problem.has_centres and breaks_sequence(graph, rejected, _MAX_NEIGHBOUR_GAP)):
        return
    near = graph.select(are_consecutive(graph, graph.num_matches, _MAX_NEIGHBOUR_GAP))
    solved = problem.solve(near, problem.declared, problem.constraints)
    if solved is None:
        return
    largest = solved.models[0]
    calibrated = replace(graph, bearings=solved.graph.bearings)
    miss_rad, _ = median_misses(
        calibrated,
        largest.cam_from_world,
        largest.centres,
        points_of_keypoints(largest, graph.keypoint_offsets),
    )
    agrees = (miss_rad <= MAX_MISS_RAD) | ~largest.registered[graph.pairs].all(axis=1)
    yield _without_pairs(~agrees, first, solve)


def without_refuted_join(first: Try, solve: Solver) -> Iterator[Try]:
    """Pairs that the fold has outvoted may then join its two sides, or else they are two models."""
    problem, result, _ = first
    side = result.diagnostics.doubts.get(MISSING)
    if side is None or not side.any():
        return
    graph = problem.graph
    across = np.diff(side[graph.pairs])[:, 0]
    outvoted = across & graph.are_among(result.graph.rejected("contradicted"))
    apart = _without_pairs(across & ~outvoted, first, solve)
    # Each side may have found a better lens by itself, with which they fit together.
    focal_px = problem.found_focal_lengths_px(apart.result)
    if whole := _restarted(apart, focal_px, solve):
        yield whole
    yield apart
    if outvoted.any():  # They may be false too, and have only folded it in another way.
        yield _without_pairs(across, first, solve)


def _without_pairs(false: np.ndarray, first: Try, solve: Solver) -> Try:
    """Those in the mask still speak against the result when it is verified."""
    problem = first.problem
    rest = problem._replace(graph=problem.graph.rejecting(false, "contradicted"))
    return first.retried(rest, solve)._replace(problem=problem)


def with_closed_loops(first: Try, solve: Solver) -> Iterator[Try]:
    """A loop tears at its weakest pairs if its errors add up, as from a wrong principal point.

    On a ring around an object, nothing but the closed loop shows that fault.
    """
    problem, (graph, _, diagnostics), _ = first
    torn = first.torn_pairs
    has_own_lenses = np.mean(diagnostics.own_focal_deviation > 0) > 0.5  # Those would fit anything.
    if has_own_lenses or not (torn.any() and problem.declared.rigs.are_trivial):
        return
    closing = replace(problem.graph.select(torn), bearings=graph.bearings)
    cam1_from_cam2 = relative_poses(closing).cam1_from_cam2[:, 0]
    first_from_world, second_from_world = diagnostics.refined_cam_from_world[closing.pairs.T]
    if angles_deg(cam1_from_cam2, first_from_world @ second_from_world.mT).max() > _MAX_GAP_DEG:
        return
    start = close_loops(graph, diagnostics.refined_cam_from_world, closing, cam1_from_cam2)
    declared = replace(problem.declared, rig_from_world=start[np.argsort(graph.frame_of_image)])
    found = first.retried(_freeing(PRINCIPAL_POINT, problem._replace(declared=declared)), solve)
    if closing.are_among(found.result.graph.pairs).all():
        yield found


def with_strays_resected(first: Try, solve: Solver) -> Iterator[Try]:
    """A few frames that share many points can stray together, where no descent brings them back.

    Each of them must then find its place against the points of the others.
    """
    problem, (_, models, diagnostics), _ = first
    largest = models[0]
    moves = diagnostics.doubts.get(MOVES, False) & largest.registered
    strays = largest.rigs.any_in_frame(moves)[largest.frame_of_image]
    are_few = 0 < strays.sum() <= _MAX_STRAY_SHARE * largest.registered.sum()
    if not are_few or diagnostics.own_focal_deviation[strays].any():  # Resection refines no lens.
        return
    # No run tests a resected frame. So this must mend their poses, and not merely end the doubt.
    mended = resected_anew(problem.graph, largest, strays)
    deviation = compare_models(poses_of(largest, True), poses_of(mended, True)).deviation[strays]
    if mended.registered[strays].all() and np.median(deviation) > MAX_AGREEING_DEVIATION:
        constraints = replace(problem.constraints, resected=strays)
        yield first.retried(problem._replace(constraints=constraints), solve)


def with_free_mounts(first: Try, solve: Solver) -> Iterator[Try]:
    """Self-calibration only turns them, and only if the pairs show a clear gain."""
    lenses = first.result.graph.lenses
    if not np.any(lenses.refinable & ~lenses.forced & MOUNT):
        return
    yield first.retried(_freeing(MOUNT, first.problem), solve)


def _freeing(parameters: np.ndarray, problem: Problem) -> Problem:
    constraints = replace(problem.constraints, freed=problem.constraints.freed | parameters)
    return problem._replace(constraints=constraints)
