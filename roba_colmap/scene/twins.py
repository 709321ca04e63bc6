"""Twins are cameras of one image each, and with the same parameters."""

from collections import defaultdict

import numpy as np

from .reconstruction import Reconstruction

# Fewer alike ones are internet photographs of a common size, whose parting would hardly show.
_MIN_SHARE_OF_IMAGES = 0.2
_MIN_NUM_TWINS = 3


def first_twins(model: Reconstruction, eligible: np.ndarray) -> np.ndarray:
    """(cameras,) the first of each one's twins in the mask, or else itself."""
    first_twin = np.arange(len(model.cameras))
    is_single = np.bincount(model.camera_of_image, minlength=len(first_twin)) == 1
    groups = defaultdict(list)
    for index in np.flatnonzero(is_single & eligible).tolist():
        camera = model.cameras[index]
        groups[(camera.model_name, *camera.size_px, *camera.params)].append(index)
    for members in groups.values():
        if len(members) >= max(_MIN_NUM_TWINS, _MIN_SHARE_OF_IMAGES * model.num_images):
            first_twin[members] = members[0]
    return first_twin
