"""What no real capture gives: a lens that nobody sells, an image without points, a stray centre."""

import numpy as np

from ..kernels.points import MAX_ERROR_PX
from ..scene.camera import Camera
from ..scene.reconstruction import Reconstruction
from ..scene.verdicts import Doubts, Reason
from ..structure.rigidity import MIN_TIE_POINTS
from .consensus import spread_of

# The widest perspective lenses span 135°, and the widest fisheyes 250°. These limits lie beyond.
_MAX_PERSPECTIVE_DEG = 150.0
_MAX_FISHEYE_DEG = 280.0
# Zoom lenses stretch their corners by up to about 5 %, and pixels are square to within 1 %.
_MAX_PINCUSHION = 0.15
_MAX_ASPECT_ERROR = 0.1
# Without points to hold it, a centre that is this many spreads from the others has drifted off.
_STRAY_SPREADS = 10.0

_STRAY = Reason(
    "wrong",
    "it stands far away from all others, and no points hold it there",
    "leave it out, or map the images again",
)
NO_POINTS = Reason("undecided", "it sees no point", "match it to more images")
_OFF_ITS_POINTS = Reason(
    "undecided",
    "most of its points do not project onto its keypoints",
    "fit the points again with roba-colmap refine",
)
_ODD_LENS = Reason(
    "undecided",
    "its camera has ended with a lens that nobody sells",
    "give the database the true camera, and share it among its images",
)


def check_plausibility(model: Reconstruction, measured: np.ndarray) -> Doubts:
    """`measured` is (images,) bool: its camera is the user's own calibration, whatever it is."""
    is_odd = np.array([*map(_is_odd, model.cameras)])[model.camera_of_image]
    doubts = {_ODD_LENS: model.registered & is_odd & ~measured}
    placed = np.isfinite(model.centres[:, 0])
    if model.has_tracks and placed.any():
        centres = model.centres[placed]
        distances = np.linalg.norm(model.centres - np.median(centres, axis=0), axis=1)
        is_far = distances > _STRAY_SPREADS * spread_of(centres)
        doubts[_STRAY] = is_far & (model.num_observations < MIN_TIE_POINTS)
        doubts[NO_POINTS] = model.registered & (model.num_observations == 0)
    return doubts


def check_own_points(model: Reconstruction) -> Doubts:
    """Only files that were edited, or put together from several, fail this."""
    if not (model.has_tracks and model.has_centres):
        return {}
    misfits = np.bincount(
        model.image_of_observation, ~(model.errors_px <= MAX_ERROR_PX), model.num_images
    )
    return {_OFF_ITS_POINTS: 2 * misfits > model.num_observations}


def _is_odd(camera: Camera) -> bool:
    focal_px = camera.focal_lengths_px
    if not len(focal_px):
        return False
    size_px = camera.size_px
    (mean_px, k1, k2), perspective, *_ = camera.lens
    if perspective:
        is_too_wide = 2 * np.degrees(np.arctan(size_px.max() / 2 / mean_px)) > _MAX_PERSPECTIVE_DEG
    else:  # The circle of a fisheye may be as small as the shorter side.
        is_too_wide = np.degrees(size_px.min() / mean_px) > _MAX_FISHEYE_DEG
    corner2 = np.sum((size_px / 2 / mean_px) ** 2)
    centre_px = camera.principal_point_px
    return bool(
        is_too_wide
        or (perspective and corner2 * (k1 + k2 * corner2) > _MAX_PINCUSHION)
        or np.ptp(np.log(focal_px)) > _MAX_ASPECT_ERROR
        or np.any((centre_px < 0.0) | (centre_px > size_px))
    )
