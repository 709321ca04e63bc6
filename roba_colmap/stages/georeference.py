"""Put the models on their position priors, in metres, and take out their drift."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..colmap.anchoring import refitted
from ..colmap.parts import merged
from ..colmap.poses import frame_of_image
from ..colmap.reprojection import observation_errors_px, with_current_errors
from ..io.model import Model
from ..solver import tuning
from ..solver.positioning.rigs import Placement
from ..solver.terms.measured_positions import MeasuredPositionTerm
from .aligner import Aligned, Aligner
from .frame_change import consistent_id_pairs
from .job import Job
from .position import Positioned
from .read import Scene
from .refine import Solution
from .swapped_priors import check_for_swap


def georeference(
    scene: Scene, solution: Solution, positioned: Positioned, job: Job
) -> tuple[Positioned, Aligner | None]:
    """The models that the priors fix entirely become one. Without priors, nothing changes."""
    if scene.priors is None:
        return positioned, None
    with job.stage("georeference"):
        pairs = consistent_id_pairs(scene, solution)
        gains = np.ones(len(scene.names))
        held = np.zeros(len(gains), bool)
        aligner = Aligner(scene, scene.priors, pairs, positioned.metric_frame_ids, gains, held)
        check_for_swap(aligner, positioned.models[0])
        found: list[Aligned] = []
        for model in positioned.models:
            start = aligner.align(model, found[0].noise if found else None)
            rows = aligner.rows_of(model)
            aligned, gains[rows], held[rows] = _without_drift(aligner, start)
            found.append(aligned)
        fixed = [each.model for each in found if not each.open]
        models = [merged(fixed)] if fixed else []
        models += [each.model for each in found if each.open]
        models.sort(key=lambda model: -len(model.images))
        return replace(positioned, models=[*map(with_current_errors, models)]), aligner


class _Pull(NamedTuple):
    aligned: Aligned
    gain: float = 1.0
    # The drift went although the rotations were fixed, so they are not at fault. In bundle
    # adjustment they would only give way to priors of this weight.
    holds_rotations: bool = False


def _without_drift(aligner: Aligner, start: Aligned) -> _Pull:
    """Raise the priors' weight, as long as that takes out drift and costs the images little.

    Systematic errors make a model drift far more than keypoint noise explains, so priors at their
    nominal weight hardly move it. But GPS drifts too, and following that raises the reprojection
    error much more.
    """
    if not start.has_scale.any():
        return _Pull(start)
    last = _pulled(aligner, start, 1.0)
    best = _Pull(last)
    error_px = _typical_error_px(last.model)
    max_drift_share = tuning.MAX_DRIFT_LEFT * last.drift_share
    for gain in tuning.PRIOR_GAINS:
        if last.drift_share * np.sqrt(last.has_scale.sum()) <= tuning.MIN_DRIFT_SIGNIFICANCE:
            break
        last = _pulled(aligner, last, gain)
        trial_px = _typical_error_px(last.model)
        is_cheap = trial_px <= tuning.CHEAP_ERROR_RISE * error_px
        is_needed = best.gain == 1.0 and trial_px <= tuning.MAX_ERROR_RISE * error_px
        if last.drift_share < max_drift_share and (is_cheap or is_needed):
            best = _Pull(last, gain, holds_rotations=is_cheap)
        if not is_cheap:
            break
    return best


def _pulled(aligner: Aligner, aligned: Aligned, gain: float) -> Aligned:
    images = np.flatnonzero(aligned.has_scale)
    frames = frame_of_image(aligned.model)[images]
    positions = aligned.positions.select(images)
    noise = aligned.noise

    def make_term(placement: Placement) -> MeasuredPositionTerm:
        return MeasuredPositionTerm(positions, frames, placement.offsets[images], noise, gain)

    anchors = np.isin(range(len(aligned.model.frames)), frames)
    return aligner.align(refitted(aligned.model, anchors, make_term), noise)


def _typical_error_px(model: Model) -> float:
    errors_px = np.fmin(observation_errors_px(model), tuning.MAX_ERROR_PX)
    return float(errors_px.sum() / max(len(errors_px), 1))
