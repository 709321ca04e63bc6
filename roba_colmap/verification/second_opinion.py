"""Judge somebody else's model by solving its matches from nothing.

Where the two differ and ours is confirmed, theirs is wrong. Where ours is in doubt, nobody knows.
The share of the matches that fit is no guide, as a folded model explains more than the right one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..linalg.poses import Poses
from ..linalg.robust import VERIFIED_PX
from ..rotations.initialization import relative_poses
from ..scene.diagnostics import Result
from ..scene.priors import Noise, Priors
from ..scene.reconstruction import Reconstruction
from ..scene.sequence import breaks_sequence
from ..scene.verdicts import Doubts, Reason, are_doubtful, combined
from ..scene.view_graph import COVERING_DEGREE, ViewGraph
from ..structure.prior_fit import Cameras, fit_to_positions
from ..support.stages import stage
from .case import Judgement, Problem
from .consensus import MAX_AGREEING_DEVIATION, WRONG_DEG, Comparison, compare_models, poses_of
from .own_result import judge_own_result
from .resampling import Resampler
from .second_try import best_of_tries

# The opinion takes about this many tracks in all, but across each cut between these two numbers.
_TRACK_BUDGET = 100_000
_MIN_TRACKS = 300
_MAX_TRACKS = 1000
# Focal lengths that differ by more cannot both fit, even on a weak scene.
_MAX_FOCAL_RATIO = 1.25

# The confirmed images of an opinion are hardly ever off by this many times the limit of wrong.
_FAR_OFF = 3.0

_REMAP = "map the images again with roba-colmap mapper"
_ELSEWHERE = Reason(
    "wrong", "its matches put it elsewhere", "repair it with roba-colmap refine and its database"
)
_ROUGH = Reason("undecided", "its matches put it a little elsewhere", _REMAP)
_APART = Reason(
    "undecided",
    "no reliable pair joins its part of the model to the rest",
    "add photographs between these and the rest",
)
_OTHER_LENS = Reason("undecided", "its matches give its camera another focal length", _REMAP)
_NO_PARALLAX = Reason(
    "undecided",
    "its matches show no parallax, so its position is a guess",
    "add photographs from other places",
)
_OUT_OF_SEQUENCE = Reason(
    "undecided",
    "the strongest pairs contradict a pair of consecutive images",
    "add photographs that show any repeated structure together with its surroundings",
)
_UNMATCHED = Reason("undecided", "its matches do not place it", "match it to more images")


class Opinion(NamedTuple):
    """What the default method makes of a job's matches, from nothing."""

    models: list[Poses]  # Of the images. There are none if it finds no model.
    doubts: Doubts
    focal_lengths_px: np.ndarray  # (images,) NaN for those in no model.
    false_pairs: np.ndarray  # (pairs, 2) images: those that duplicate structure explains.

    @property
    def undecided(self) -> np.ndarray:
        """(images,) bool: it doubts its own pose of the image, or has none."""
        count = len(self.focal_lengths_px)
        return are_doubtful(self.doubts, count) | np.isnan(self.focal_lengths_px)

    def without_false_pairs(self, graph: ViewGraph) -> ViewGraph:
        return graph.rejecting(graph.are_among(self.false_pairs), "contradicted")


@stage("verify", "Verifying")
def form_opinion(problem: Problem) -> Opinion:
    count = problem.graph.num_images
    resampler = Resampler.of(problem.graph, problem.declared, problem.constraints, COVERING_DEGREE)
    num_tracks = int(np.clip(_TRACK_BUDGET // count, _MIN_TRACKS, _MAX_TRACKS))
    copy = problem._replace(
        graph=resampler.sample(num_tracks),
        declared=resampler.model,
        constraints=resampler.constraints,
    )
    try:
        result = best_of_tries(copy, _solved, _judged)
    except InputError:
        return Opinion([], {}, np.full(count, np.nan), np.empty((0, 2), int))
    doubts = {why: resampler.restored(each) for why, each in result.diagnostics.doubts.items()}
    if _breaks_sequence(problem.graph, resampler, copy.graph, result.graph):
        doubts = {_OUT_OF_SEQUENCE: np.ones(count, bool), **doubts}
    models = [resampler.restored_poses(each, problem.has_centres) for each in result.models]
    return Opinion(
        models=_joined_by(problem.constraints.joining_priors, models),
        doubts=doubts,
        focal_lengths_px=resampler.restored(_focal_lengths_px(result.models)),
        false_pairs=resampler.order[result.graph.rejected("contradicted")],
    )


def _breaks_sequence(
    whole: ViewGraph, resampler: Resampler, copy: ViewGraph, solved: ViewGraph
) -> bool:
    """The copy knows no order. Pairs that fit no pose at all do not count."""
    rejected = solved.rejected("contradicted", "inconsistent")
    if not breaks_sequence(whole, resampler.order[rejected]):
        return False
    pairs = replace(copy.select(copy.are_among(rejected)), bearings=solved.bearings)
    has_pose = relative_poses(pairs).misfit_px.min(axis=1) <= VERIFIED_PX
    return breaks_sequence(whole, resampler.order[pairs.pairs[has_pose]])


def _solved(problem: Problem) -> Result:
    if result := problem.solve(problem.graph, problem.declared, problem.constraints):
        return result
    raise InputError("the matches give no model")


def _judged(problem: Problem, result: Result) -> Result:
    doubts = judge_own_result(problem, result).doubts
    return result._replace(diagnostics=replace(result.diagnostics, doubts=doubts))


def judge_by_opinion(
    opinion: Opinion, models: Sequence[Reconstruction], *, with_centres: bool
) -> Judgement:
    count = models[0].num_images
    inside = np.any([model.registered for model in models], axis=0)
    found = Comparison.empty(count)
    if not opinion.models:
        return Judgement({_UNMATCHED: inside}, found.angles_deg, unsettled=inside)

    others, doubts = opinion.models, opinion.doubts
    is_apart = np.zeros(count, bool)
    is_spread = np.zeros(count, bool)
    for model in models:
        own = poses_of(model, with_centres)
        is_spread |= _are_spread(own)
        parts = [compare_models(own, other) for other in others]
        parts.sort(key=lambda part: -np.count_nonzero(part.deviation <= MAX_AGREEING_DEVIATION))
        for number, part in enumerate(parts):
            found = found.updated(part)
            is_apart |= np.isfinite(part.deviation) & (number > 0)

    ratios = _focal_lengths_px(models) / opinion.focal_lengths_px
    is_wrong = (found.deviation > 1.0) & ~are_doubtful(doubts, count)
    verdicts = combined(
        {_ELSEWHERE: is_wrong, _UNMATCHED: inside & np.isnan(found.deviation), _APART: is_apart},
        doubts,
        {
            _ROUGH: found.deviation > MAX_AGREEING_DEVIATION,
            _NO_PARALLAX: is_spread & ~np.any([*map(_are_spread, others)], axis=0),
            _OTHER_LENS: np.abs(np.log(ratios)) > np.log(_MAX_FOCAL_RATIO),
        },
    )
    # Where the two agree, the difference is mostly the opinion's own error.
    turns_deg = np.where(are_doubtful(verdicts, count), found.angles_deg, np.nan)
    better = Poses(*(each.copy() for each in found.aligned))
    better.rig_from_world[~is_wrong] = better.centres[~is_wrong | is_apart] = np.nan
    unsettled = (opinion.undecided | is_apart | np.isnan(found.deviation)) & inside & ~is_wrong
    is_far_off = bool(np.any(found.deviation[is_wrong] > _FAR_OFF))
    return Judgement(verdicts, turns_deg, better, unsettled, is_far_off)


def _joined_by(priors: Priors | None, models: list[Poses]) -> list[Poses]:
    """Those that the priors place well enough to be right become one."""
    if priors is None:
        return models
    joined = Comparison.empty(len(priors.positions.xyz)).aligned
    apart = []
    for poses in models:
        images = np.flatnonzero(np.isfinite(poses.centres[:, 0]))
        own = poses.select(images)
        positions = priors.positions.select(images)
        cameras = Cameras(own.centres, own.rig_from_world, None, is_metric=False)
        fit = positions.known.any() and fit_to_positions(
            cameras, positions, Noise(), z_is_up=priors.z_is_up
        )
        if fit and not fit.open and (fit.uncertainty_deg or 0.0) <= WRONG_DEG:
            joined.rig_from_world[images], joined.centres[images] = own.moved(fit.metric_from_model)
        else:
            apart.append(poses)
    return [joined, *apart] if len(apart) < len(models) else models


def _are_spread(poses: Poses) -> np.ndarray:
    """(images,) bool: it is placed, and not all placed ones stand on one spot."""
    placed = np.isfinite(poses.centres[:, 0])
    return placed & (placed.any() and np.ptp(poses.centres[placed], axis=0).any())


def _focal_lengths_px(models: Sequence[Reconstruction]) -> np.ndarray:
    """(images,) NaN for those in no model."""
    focal_px = np.full(models[0].num_images, np.nan)
    for model in models:
        of_cameras = np.array([camera.lens.params[0] for camera in model.cameras])
        focal_px[model.registered] = of_cameras[model.camera_of_image[model.registered]]
    return focal_px
