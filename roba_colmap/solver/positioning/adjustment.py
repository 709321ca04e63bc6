"""Adjust the centres and points of a whole model, with the rotations fixed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .. import tuning
from ..linalg.graphs import connected_components
from ..problem.levenberg_marquardt import Settings, minimize
from ..problem.parameters import Parameters
from ..problem.term import Term
from ..structure.centres import Centres
from ..structure.reconstruction import Reconstruction
from ..terms.position_priors import PositionPriorTerm
from ..terms.reprojection import ReprojectionTerm
from .rigs import Placement, offsets_fix_scale


@dataclass(frozen=True)
class Structure:
    reconstruction: Reconstruction
    placement: Placement
    has_rig_scale: np.ndarray  # (frames,) bool: offsets within rigs set the scale there.
    is_metric: np.ndarray  # (frames,) bool: the given ones among them would do that alone.


def adjust_centres(
    model: Reconstruction, placement: Placement, priors: np.ndarray | None = None
) -> Structure:
    """Each connected part keeps its place, and its scale unless its rigs' offsets fix one.

    `priors` is (frames, 3) measured centres, or NaN.
    """
    tracks = model.tracks.sample(len(model.centres))
    sample = replace(model, tracks=tracks, centres=placement.camera_centres)
    frames = placement.frame_of_image[tracks.view]
    links = np.column_stack([tracks.of_observations(frames[tracks.offsets[:-1]]), frames])
    part = connected_components(len(placement.centres), links)
    has_rig_scale = offsets_fix_scale(sample, placement, placement.offsets, part)
    free = np.ones(placement.centres.shape, bool)
    centres = Centres(placement.centres, free, part, has_rig_scale)

    terms: list[Term] = [ReprojectionTerm(sample, placement.frame_of_image, placement.offsets)]
    if priors is not None and len(neighbours := _neighbours_with_priors(links, priors)):
        terms.append(PositionPriorTerm(priors, neighbours))
    settings = Settings(
        tuning.MAX_CENTRE_ITERATIONS,
        tuning.CENTRE_TOLERANCE,
        min_damping=1e-10,  # The Jacobians are in single precision.
        max_num_linear_iterations=100,  # What is left by then is drift, which the baselines limit.
        label="Positioning",
    )
    minimum = minimize(Parameters(centres), terms, settings)

    placement = replace(placement, centres=minimum.parameters[Centres].values)
    sample = cast(ReprojectionTerm, minimum.terms[0]).reconstruction
    sample = replace(sample, centres=placement.camera_centres)
    has_rig_scale = is_metric = offsets_fix_scale(sample, placement, placement.offsets, part)
    if not placement.is_given.all():
        given_offsets = placement.offsets * placement.is_given[:, None]
        is_metric = offsets_fix_scale(sample, placement, given_offsets, part)
    return Structure(replace(sample, tracks=model.tracks), placement, has_rig_scale, is_metric)


def _neighbours_with_priors(links: np.ndarray, priors: np.ndarray) -> np.ndarray:
    links = links[:: 1 + len(links) // tuning.MAX_NOISE_SAMPLES]
    return links[(links[:, 0] != links[:, 1]) & np.isfinite(priors[links, 0]).all(axis=1)]
