"""Adjust the centres and points of a whole model, with the rotations fixed."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..linalg.graphs import connected_components
from ..linalg.robust import MAX_NOISE_SAMPLES
from ..optim.levenberg_marquardt import Settings, minimize
from ..optim.parameters import Parameters
from ..optim.term import Term
from .blocks import Centres
from .bundle import Bundle
from .rigs import Placement, offsets_fix_scale
from .terms.given_centres import GivenCentreTerm
from .terms.reprojection import ReprojectionTerm

# The fit ends after these iterations, or with a step of this many standard deviations.
_MAX_CENTRE_ITERATIONS = 25
_CENTRE_TOLERANCE = 0.3
_ROUGH_TOLERANCE = 2.0


class Adjusted(NamedTuple):
    bundle: Bundle
    placement: Placement
    has_rig_scale: np.ndarray  # (frames,) bool: offsets within rigs set the scale there.
    is_metric: np.ndarray  # (frames,) bool: the given ones among them would do that alone.


def adjust_centres(
    model: Bundle,
    placement: Placement,
    given: np.ndarray | None = None,
    *,
    anchors: np.ndarray | None = None,
    anchor_term: Term | None = None,
    is_rough: bool = False,
) -> Adjusted:
    """Each connected part keeps its place and scale, unless its rigs or two anchors fix them.

    `given` is (frames, 3) origins or NaN, which act as priors against drift. The frames in the mask
    `anchors` are held by their term, or else fixed.
    """
    tracks = model.tracks.sample(len(model.centres))
    sample = replace(model, tracks=tracks, centres=placement.camera_centres)
    frames = placement.frame_of_image[tracks.view]
    links = np.column_stack([tracks.of_observations(frames[tracks.offsets[:-1]]), frames])
    part = connected_components(len(placement.centres), links)
    has_rig_scale = offsets_fix_scale(sample, placement, placement.offsets, part)
    anchors = np.zeros(len(part), bool) if anchors is None else anchors
    free = np.ones(placement.centres.shape, bool)
    free[anchors] = anchor_term is not None
    centres = Centres(
        placement.centres, free, part, has_rig_scale, np.bincount(part, anchors)[part] > 1
    )

    terms: list[Term] = [ReprojectionTerm(sample, placement.frame_of_image, placement.offsets)]
    if given is not None and len(neighbours := _neighbours_with_priors(links, given)):
        terms.append(GivenCentreTerm(given, neighbours))
    if anchor_term:
        terms.append(anchor_term)
    settings = Settings(
        _MAX_CENTRE_ITERATIONS,
        _ROUGH_TOLERANCE if is_rough else _CENTRE_TOLERANCE,
        min_damping=1e-10,  # The Jacobians are in single precision.
        max_num_linear_iterations=100,  # What is left by then is drift, which the baselines limit.
        moves_parameters=bool(free.any()),
        label="Positioning",
    )
    minimum = minimize(Parameters(centres), terms, settings)

    placement = replace(placement, centres=minimum.parameters[Centres].values)
    sample = cast(ReprojectionTerm, minimum.terms[0]).bundle
    sample = replace(sample, centres=placement.camera_centres)
    has_rig_scale = is_metric = offsets_fix_scale(sample, placement, placement.offsets, part)
    if not placement.is_given.all():
        given_offsets = placement.offsets * placement.is_given[:, None]
        is_metric = offsets_fix_scale(sample, placement, given_offsets, part)
    return Adjusted(replace(sample, tracks=model.tracks), placement, has_rig_scale, is_metric)


def _neighbours_with_priors(links: np.ndarray, priors: np.ndarray) -> np.ndarray:
    links = links[:: 1 + len(links) // MAX_NOISE_SAMPLES]
    return links[(links[:, 0] != links[:, 1]) & np.isfinite(priors[links, 0]).all(axis=1)]
