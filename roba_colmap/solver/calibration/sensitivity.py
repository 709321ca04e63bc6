"""How much the result depends on the parts of the calibration that stay fixed."""

import numpy as np

from .. import tuning
from ..estimate import Sensitivity
from ..graph.lenses import LENS, MOUNT, PRINCIPAL_POINT
from .explanations import zoom
from .prediction import Prediction, predictable


def measure_sensitivity(prediction: Prediction) -> Sensitivity:
    estimate = prediction.estimate
    fixed = predictable(estimate) & ~estimate.calibration.free
    lenses, mounts = (prediction.freeing(fixed & kind) for kind in (LENS, MOUNT))

    # The matches may hardly fix a principal point, but real ones lie near where they are declared.
    shifted = prediction.freeing(fixed & PRINCIPAL_POINT & ~estimate.graph.lenses.measured[:, None])
    shifts = np.linalg.norm(shifted.changes[:, PRINCIPAL_POINT], axis=1)
    share = tuning.USUAL_DECENTRING / max(shifts.max(), tuning.USUAL_DECENTRING)
    turns_rad = np.stack([lenses.turns_rad, mounts.turns_rad, share * shifted.turns_rad])
    zoom_gain = 0.0 if estimate.groups else prediction.gain_of(zoom(estimate))
    return Sensitivity(turns_rad, lenses.changes, lenses.gain, zoom_gain)
