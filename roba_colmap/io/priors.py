"""From the positions that a database stores to priors in metres, with what is unusable named."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pycolmap

from ..errors import InputError
from ..options import Options
from ..scene.priors import MeasuredPositions, Priors
from ..support.messages import listing, warn
from .model import Model, StoredPosition
from .names import match_names

# Positions look like degrees if their radius is under this, and under this share of their distance
# from zero. In metres, the cameras would hardly move, and do so far from the origin.
_MAX_GPS_RADIUS_DEG = 0.2
_MAX_GPS_RADIUS_SHARE = 0.01
# A prior that is more radii from the others is wrong, and as the origin would tilt the frame.
_MAX_ORIGIN_RADII = 10.0

_System = pycolmap.PosePriorCoordinateSystem
_MAX_COORDINATE_M = 1e9  # Far beyond the Earth, so it is a placeholder or damage.
_MAX_CONDITION = 1e12  # A covariance beyond this is singular but for rounding.


def stored_positions(model: Model, database: Model) -> dict[int, StoredPosition]:
    """By the index of the model's image."""
    stored = {i: image.position for i, image in database.images.items() if image.position}
    if not stored:
        return {}
    theirs = match_names(dict(enumerate(model.names.values())), database.names)
    return {index: stored[i] for index, i in sorted(theirs.items()) if i in stored}


def position_priors(
    names: list[str], stored: Mapping[int, StoredPosition], source: Path, options: Options
) -> Priors | None:
    """None if no receiver had a fix."""
    xyz = np.full((len(names), 3), np.nan)
    covariances = np.full((len(names), 3, 3), np.nan)
    systems = np.full(len(names), int(_System.UNDEFINED))
    for index, prior in stored.items():
        xyz[index], covariances[index], systems[index] = prior

    def named(images: np.ndarray) -> str:
        return listing([names[index] for index in np.flatnonzero(images)])

    known = np.all(np.abs(xyz) < _MAX_COORDINATE_M, axis=1)
    if not known.any():
        cause = "it has no position priors for these images, or only NaN"
        if stored:
            cause = "all its position priors for these images are NaN or damaged"
        raise InputError(
            f"{source}: {cause}; COLMAP takes them from the photographs' EXIF. "
            "Add them to the table pose_priors, or leave out --use_prior_position"
        )
    if np.any(broken := np.isin(range(len(names)), list(stored)) & ~known):
        warn(f"{source}: these position priors are NaN or damaged, and left out: {named(broken)}")

    is_wgs84 = _is_wgs84(xyz[known], systems[known], np.array(names, object)[known], source)
    if is_wgs84 and np.any(no_fix := known & ~xyz[:, :2].any(axis=1)):
        known &= ~no_fix
        warn(
            f"{source}: latitude and longitude of zero mean that GPS had no fix, so these priors "
            f"are left out: {named(no_fix)}"
            + ("" if known.any() else "; the model's position, scale and rotation stay open")
        )
        if not known.any():
            return None
    if is_wgs84 and np.any(outside := known & np.any(np.abs(xyz[:, :2]) > [90, 360], axis=1)):
        problem = f"{source}: latitude or longitude is out of range for {named(outside)}"
        if 2 * outside.sum() >= known.sum():
            raise InputError(f"{problem}; are the two swapped, or are they Cartesian?")
        warn(f"{problem}; these priors are left out")
        known &= ~outside
    xyz[~known] = np.nan

    if options.prior_position_std_m:
        covariances[:] = np.diag(np.square(options.prior_position_std_m))
    if np.any(singular := known & _are_unusable(covariances)):
        warn(
            f"{source}: the position covariance of {named(singular)} is singular or damaged, so "
            "their noise is estimated instead"
        )
    covariances[singular | ~known] = np.nan
    scale = options.prior_position_loss_scale
    if not is_wgs84:
        return Priors(MeasuredPositions(xyz, covariances, scale), source)
    enu, origin = _east_north_up(xyz)
    can_swap = np.abs(xyz[known, 1]).max() <= 90
    swapped = _east_north_up(xyz[:, [1, 0, 2]])[0] if can_swap else None
    return Priors(MeasuredPositions(enu, covariances, scale), source, origin, swapped)


def _is_wgs84(xyz: np.ndarray, systems: np.ndarray, names: np.ndarray, source: Path) -> bool:
    """Before 3.10, COLMAP did not store the system."""
    wgs84 = systems == int(_System.WGS84)
    if wgs84.all():
        return True
    if wgs84.any():
        raise InputError(
            f"{source}: its position priors mix coordinate systems: {names[wgs84][0]} is in WGS84, "
            f"and {names[~wgs84][0]} is not; convert them to one"
        )
    in_degrees = _look_like_degrees(xyz[:, :2])
    if np.any(systems == int(_System.CARTESIAN)):
        if in_degrees:
            warn(
                f"{source}: its position priors are declared Cartesian, but look like latitude and "
                "longitude; if they are, the model is wrong, so declare them WGS84"
            )
        return False
    meaning = "latitude, longitude and altitude" if in_degrees else "Cartesian, in metres"
    warn(f"{source}: its position priors name no coordinate system, and are taken as {meaning}")
    return in_degrees


def _look_like_degrees(xy: np.ndarray) -> bool:
    xy = xy[xy.any(axis=1)]
    if not len(xy):
        return False
    middle = np.median(xy, axis=0)
    radius = np.median(np.linalg.norm(xy - middle, axis=1))
    limit = min(_MAX_GPS_RADIUS_DEG, _MAX_GPS_RADIUS_SHARE * np.linalg.norm(middle))
    return bool(np.abs(middle).max() <= 180 and radius < limit)


def _are_unusable(covariances: np.ndarray) -> np.ndarray:
    """(n,) bool. One that is all NaN is only absent."""
    finite = np.all(np.abs(covariances) < _MAX_COORDINATE_M**2, axis=(1, 2))
    matrices = np.where(finite[:, None, None], covariances, 0.0)
    least, _, most = np.linalg.eigvalsh(matrices).T
    symmetric = np.abs(matrices - matrices.mT).max(axis=(1, 2)) <= 1e-6 * most
    usable = symmetric & (least > np.maximum(most, 1e-6) / _MAX_CONDITION)
    return ~usable & ~np.isnan(covariances).all(axis=(1, 2))


def _east_north_up(wgs84: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) metres or NaN, and their origin. As in COLMAP, that is the first prior."""
    known = np.isfinite(wgs84[:, 0])
    transform = pycolmap.GPSTransform(pycolmap.GPSTransformEllipsoid.WGS84)
    ecef = np.array(transform.ellipsoid_to_ecef(wgs84[known]))
    radii = np.linalg.norm(ecef - np.median(ecef, axis=0), axis=1)
    origin = wgs84[known][np.argmax(radii <= _MAX_ORIGIN_RADII * np.median(radii))]
    enu = np.full_like(wgs84, np.nan)
    enu[known] = transform.ellipsoid_to_enu(wgs84[known], *origin)
    return enu, origin
