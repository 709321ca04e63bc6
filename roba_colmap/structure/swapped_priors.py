"""Refuse GPS priors whose latitude and longitude are each other's."""

import numpy as np

from ..errors import InputError
from ..linalg.similarity import fit_similarity
from ..scene.priors import MIN_NOISE_M, MIN_PRIORS_FOR_NOISE, Priors
from ..scene.reconstruction import Reconstruction
from .prior_fit import NUM_PRIOR_REWEIGHTINGS

# Latitude and longitude are swapped if swapping them back shrinks the residuals by this factor.
_SWAPPED_RATIO = 2.0
# Residuals under this share of the spread are no sign of that, as two models differ by as much.
_MIN_SWAP_MISFIT = 0.002


def check_for_swap(priors: Priors, model: Reconstruction) -> None:
    """Swapping mirrors the path and stretches it, so that the right order fits clearly better."""
    if priors.swapped_xyz is None:
        return
    centres = model.centres
    usable = priors.positions.known & np.isfinite(centres[:, 0])
    if usable.sum() < MIN_PRIORS_FOR_NOISE:
        return
    given, swapped = (
        _misfit(centres[usable], xyz[usable]) for xyz in (priors.positions.xyz, priors.swapped_xyz)
    )
    if given > _SWAPPED_RATIO * swapped:
        raise InputError(
            f"{priors.source}: latitude and longitude seem to be swapped in its position priors, "
            f"as the other order fits the cameras {given / swapped:.0f} times better; COLMAP "
            "stores the latitude first"
        )


def _misfit(centres: np.ndarray, xyz: np.ndarray) -> float:
    """The median residual, as a share of the positions' radius."""
    fit = fit_similarity(centres, xyz, num_iterations=NUM_PRIOR_REWEIGHTINGS)
    residual_m = np.median(np.linalg.norm(fit.apply(centres) - xyz, axis=1))
    radius_m = np.median(np.linalg.norm(xyz - np.median(xyz, axis=0), axis=1))
    return float(residual_m / (radius_m + MIN_NOISE_M) + _MIN_SWAP_MISFIT)
