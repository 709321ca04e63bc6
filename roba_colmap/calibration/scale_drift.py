"""How far the scale along a path depends on the lenses.

A lens that is slightly off makes each baseline a little longer or shorter than the last. Along a
video that adds up, while the residuals hardly change.
"""

from dataclasses import replace

import numpy as np

from ..linalg.graphs import outside_majority
from ..linalg.rotations import exp
from ..rotations.estimate import Estimate
from ..rotations.refinement import fit_baselines
from .significance import excess

# The scale along a path is compared between these quantiles of its baselines.
_SCALE_QUANTILES = (0.1, 0.9)
# The scale is in doubt if plausible lenses disagree on it by more than this factor.
_MAX_SCALE_DISAGREEMENT = 1.2


def scale_drifts(estimate: Estimate) -> bool:
    """Whether freeing the measured lenses, which bundle adjustment holds too, would bend the path.

    Rigs hold the scale by themselves.
    """
    has_rigs = estimate.graph.num_frames < estimate.graph.num_images
    return (
        not has_rigs
        and estimate.converged
        and _scale_disagreement(estimate) > _MAX_SCALE_DISAGREEMENT
    )


def _scale_disagreement(estimate: Estimate) -> float:
    """The factor by which the baselines of one stretch grow against those of another, if the fixed
    lenses are freed. It is 1 if the matches ask for no other lenses."""
    sensitivity = estimate.sensitivity
    if sensitivity is None:
        return 1.0
    is_shared = estimate.graph.images_per_camera > 1  # Errors of single images do not add up.
    if not np.any(
        excess(estimate, sensitivity.lens_changes)[is_shared & estimate.graph.lenses.measured] > 1.0
    ):
        return 1.0
    if not (links := estimate.links):
        return 1.0
    core = estimate.select(np.isin(estimate.graph.pair_index, links.graph.pair_index))
    turned = core.rig_from_world @ exp(sensitivity.turns_rad[0])
    moved = replace(core, rig_from_world=turned, submaps=None)
    moved = moved.with_calibration(core.calibration.plus(sensitivity.lens_changes))
    if not (other := fit_baselines(moved, 2).links):
        return 1.0
    _, own, theirs = np.intersect1d(
        links.graph.pair_index, other.graph.pair_index, return_indices=True
    )
    component = estimate.component_of_frame[links.graph.frame_pairs[own, 0]]
    growth = np.log(other.baselines.lengths[theirs] / links.baselines.lengths[own])
    largest = ~outside_majority(component, np.zeros_like(component))
    if not largest.any():
        return 1.0
    return float(np.exp(np.ptp(np.quantile(growth[largest], _SCALE_QUANTILES))))
