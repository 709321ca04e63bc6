"""Put the models on their position priors, in metres, and take out their drift."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kernels.points import MAX_ERROR_PX
from ..scene.constraints import Constraints
from ..scene.reconstruction import Reconstruction, merged
from ..scene.view_graph import ViewGraph
from ..support.stages import stage
from .parts import largest_first
from .positions import refit_positions
from .prior_alignment import PriorAlignment, align_to_priors
from .rigs import Placement
from .swapped_priors import check_for_swap
from .terms.measured_positions import MeasuredPositionTerm

# The priors' weight is raised by these factors.
_PRIOR_GAINS = (10.0, 100.0, 1000.0)
# For n independent residuals, the correlation between nearest neighbours has this standard
# deviation over the root of n. Each has three coordinates, and 62 % of the neighbours are mutual.
_CORRELATION_SIGMA = np.sqrt(1.62 / 3)
# The usual levels, in standard deviations: to go on a hint, and to reject a hypothesis.
_HINT_SIGMAS = 2.0
_REJECTION_SIGMAS = 3.0


def remove_drift(
    graph: ViewGraph, models: list[Reconstruction], constraints: Constraints
) -> tuple[list[Reconstruction], Constraints]:
    """The models that the priors fix entirely become one. The priors get their final weights."""
    priors = constraints.priors
    if priors is None:
        return models, constraints
    with stage("georeference", "Georeferencing"):
        check_for_swap(priors, models[0])
        gains = np.ones(graph.num_images)
        held = np.zeros(graph.num_images, bool)
        found: list[PriorAlignment] = []
        for model in models:
            start = align_to_priors(graph, model, constraints, found[0].noise if found else None)
            aligned, gains[model.registered], held[model.registered] = _without_drift(
                graph, start, constraints
            )
            found.append(aligned)
        fixed = [each.model for each in found if not each.open]
        models = [merged(fixed)] if fixed else []
        models += [each.model for each in found if each.open]
        priors = replace(priors, gains=gains, holds_rotation=held)
        return largest_first(models), replace(constraints, priors=priors)


class _Pull(NamedTuple):
    aligned: PriorAlignment
    gain: float = 1.0
    # The drift went although the rotations were fixed, so they are not at fault. In bundle
    # adjustment they would only give way to priors of this weight.
    holds_rotations: bool = False


def _without_drift(graph: ViewGraph, start: PriorAlignment, constraints: Constraints) -> _Pull:
    """Raise the priors' weight, as long as that takes out drift and costs the images little.

    Systematic errors make a model drift far more than keypoint noise explains, so priors at their
    nominal weight hardly move it. But GPS drifts too. So a gain that costs the images anything must
    also leave residuals that pass for independent noise.
    """
    if not start.has_scale.any():
        return _Pull(start)
    last = _pulled(graph, start, constraints, 1.0)
    best = _Pull(last)
    before = _log_errors(last.model)
    for gain in _PRIOR_GAINS:
        if _drift_sigmas(last) <= _HINT_SIGMAS:
            break
        last = _pulled(graph, last, constraints, gain)
        is_cheap = not _have_risen(before, _log_errors(last.model))
        left = abs(_drift_sigmas(last))
        has_fallen = _drift_sigmas(best.aligned) - left > _HINT_SIGMAS
        if has_fallen and (is_cheap or left <= _REJECTION_SIGMAS):
            best = _Pull(last, gain, holds_rotations=is_cheap)
        if not is_cheap:
            break
    return best


def _drift_sigmas(aligned: PriorAlignment) -> float:
    """How far neighbours' residuals are more alike than independent ones would be."""
    return float(aligned.drift_share * np.sqrt(aligned.has_scale.sum()) / _CORRELATION_SIGMA)


def _have_risen(before: np.ndarray, after: np.ndarray) -> bool:
    """Welch's test, on one value for each image."""
    if not len(before):
        return False
    sigma = np.sqrt((before.var() + after.var()) / len(before))
    return bool(after.mean() - before.mean() > _REJECTION_SIGMAS * sigma)


def _pulled(
    graph: ViewGraph, aligned: PriorAlignment, constraints: Constraints, gain: float
) -> PriorAlignment:
    images = np.flatnonzero(aligned.has_scale)
    frames = aligned.model.frame_of_image[images]
    positions = aligned.positions.select(images)
    noise = aligned.noise

    def make_term(placement: Placement) -> MeasuredPositionTerm:
        return MeasuredPositionTerm(positions, frames, placement.offsets[images], noise, gain)

    anchors = aligned.model.rigs.any_in_frame(aligned.has_scale)
    return align_to_priors(
        graph, refit_positions(aligned.model, anchors, make_term), constraints, noise
    )


def _log_errors(model: Reconstruction) -> np.ndarray:
    """Of the mean reprojection error of each image that sees points."""
    seeing = np.flatnonzero(model.num_observations)
    totals = np.bincount(model.image_of_observation, np.fmin(model.errors_px, MAX_ERROR_PX))
    return np.log(totals[seeing] / model.num_observations[seeing] + 1e-9)
