"""Adjust centres that something outside the matches holds: measured positions, or fixed frames."""

from collections.abc import Sequence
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
from ..terms.reprojection import ReprojectionTerm
from .rigs import Placement


@dataclass(frozen=True)
class _AnchoredCentres(Centres):
    is_anchored: np.ndarray  # (frames,) bool: its part's place and scale are determined.

    def constrained(self, step: np.ndarray) -> np.ndarray:
        return self.free * np.where(self.is_anchored[:, None], step, super().constrained(step))


def adjust_anchored_centres(
    model: Reconstruction,
    placement: Placement,
    anchors: np.ndarray,
    terms: Sequence[Term] = (),
) -> tuple[Reconstruction, np.ndarray]:
    """The model at its new centres, and the (frames, 3) rig origins.

    The `terms` hold the frames in the mask `anchors`. Without terms, those frames are fixed.
    A part with fewer than two of them keeps its place and scale.
    """
    tracks = model.tracks.sample(len(model.centres))
    sample = replace(model, tracks=tracks, centres=placement.camera_centres)
    frames = placement.frame_of_image[tracks.view]
    links = np.column_stack([tracks.of_observations(frames[tracks.offsets[:-1]]), frames])
    part = connected_components(len(anchors), links)
    free = np.ones(placement.centres.shape, bool)
    free[anchors] = bool(terms)
    is_anchored = np.bincount(part, anchors)[part] > 1
    centres = _AnchoredCentres(placement.centres, free, part, np.zeros_like(anchors), is_anchored)

    reprojection = ReprojectionTerm(sample, placement.frame_of_image, placement.offsets)
    settings = Settings(
        tuning.MAX_ANCHORED_ITERATIONS,
        tuning.CENTRE_TOLERANCE,
        min_damping=1e-10,  # The Jacobians are in single precision.
        max_num_linear_iterations=100,
        moves_parameters=bool(free.any()),
        label="Positioning",
    )
    minimum = minimize(Parameters(centres), [reprojection, *terms], settings)
    placement = replace(placement, centres=minimum.parameters[Centres].values)
    sample = cast(ReprojectionTerm, minimum.terms[0]).reconstruction
    return replace(sample, tracks=model.tracks, centres=placement.camera_centres), placement.centres
