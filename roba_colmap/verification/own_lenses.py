"""Whether an image that had to find its own focal length is still held in its place.

A longer lens sees much the same from further away. So an error of one per cent in the focal length
moves the centre by as much of the distance to its points.
"""

import numpy as np

from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Doubts, Reason
from .consensus import WRONG_SHARE, spread_of

# An image is in doubt if this many standard deviations would make it wrong.
_NUM_SIGMAS = 1.5

SLIDES = Reason(
    "undecided",
    "its matches leave its focal length open, and with it its distance from the scene",
    "give the database its true focal length, or one camera for each real one",
)


def check_own_lenses(model: Reconstruction, own_focal_deviation: np.ndarray) -> Doubts:
    if not own_focal_deviation.any():
        return {}
    image = model.image_of_observation
    rays = model.points.xyz[model.points.point_of_observation] - model.centres[image]
    nearness = np.bincount(image, 1 / np.linalg.norm(rays, axis=1), model.num_images)
    shifts = own_focal_deviation * model.num_observations / (nearness + 1e-300)
    return {SLIDES: _NUM_SIGMAS * shifts > WRONG_SHARE * spread_of(model.centres[model.registered])}
