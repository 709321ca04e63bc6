"""How much the result depends on the parts of the calibration that stay fixed."""

import numpy as np

from ..rotations.estimate import Sensitivity
from ..scene.lenses import LENS, MOUNT, PRINCIPAL_POINT
from .hypotheses import zoom
from .prediction import Prediction, predictable

# A principal point lies about this many focal lengths from the centre of an uncropped image.
_USUAL_DECENTRING = 0.015


def measure_sensitivity(prediction: Prediction) -> Sensitivity:
    estimate = prediction.estimate
    fixed = predictable(estimate) & ~estimate.calibration.free
    lenses, mounts = (prediction.freeing(fixed & kind) for kind in (LENS, MOUNT))

    # The matches may hardly fix a principal point, but real ones lie near where they are declared.
    shifted = prediction.freeing(fixed & PRINCIPAL_POINT & ~estimate.graph.lenses.measured[:, None])
    shifts = np.linalg.norm(shifted.changes[:, PRINCIPAL_POINT], axis=1)
    share = _USUAL_DECENTRING / max(shifts.max(), _USUAL_DECENTRING)
    turns_rad = np.stack([lenses.turns_rad, mounts.turns_rad, share * shifted.turns_rad])
    zoom_gain = 0.0 if estimate.submaps else prediction.gain_of(zoom(estimate))
    return Sensitivity(turns_rad, lenses.changes, lenses.gain, zoom_gain)
