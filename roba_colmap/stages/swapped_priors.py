"""Refuse GPS priors whose latitude and longitude are each other's."""

import numpy as np

from ..colmap.poses import camera_centres
from ..errors import InputError
from ..io.model import Model
from ..solver import tuning
from ..solver.linalg.similarity import fit_similarity
from .aligner import Aligner


def check_for_swap(aligner: Aligner, model: Model) -> None:
    """Swapping mirrors the path and stretches it, so that the right order fits clearly better."""
    priors = aligner.priors
    if priors.swapped_xyz is None:
        return
    rows = aligner.rows_of(model)
    centres = camera_centres(model)
    usable = priors.positions.known[rows] & np.isfinite(centres[:, 0])
    if usable.sum() < tuning.MIN_PRIORS_FOR_NOISE:
        return
    given, swapped = (
        _misfit(centres[usable], xyz[rows[usable]])
        for xyz in (priors.positions.xyz, priors.swapped_xyz)
    )
    if given > tuning.SWAPPED_RATIO * swapped:
        raise InputError(
            f"{priors.source}: latitude and longitude seem to be swapped in its position priors, "
            f"as the other order fits the cameras {given / swapped:.0f} times better; COLMAP "
            "stores the latitude first"
        )


def _misfit(centres: np.ndarray, xyz: np.ndarray) -> float:
    """The median residual, as a share of the positions' radius."""
    fit = fit_similarity(centres, xyz, num_iterations=tuning.NUM_PRIOR_REWEIGHTINGS)
    residual_m = np.median(np.linalg.norm(fit.apply(centres) - xyz, axis=1))
    radius_m = np.median(np.linalg.norm(xyz - np.median(xyz, axis=0), axis=1))
    return float(residual_m / (radius_m + tuning.MIN_NOISE_M) + tuning.MIN_SWAP_MISFIT)
