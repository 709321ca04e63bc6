"""From the positions that a database stores to priors in metres, with what is unusable named."""

from dataclasses import replace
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

_WGS84 = pycolmap.GPSTransform(pycolmap.GPSTransformEllipsoid.WGS84)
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


def position_priors(model: Model, database: Model, source: Path, options: Options) -> Priors | None:
    """Of the model's images. None if no receiver had a fix."""
    names = list(model.names.values())
    stored = stored_positions(model, database)
    xyz = np.full((len(names), 3), np.nan)
    covariances = np.full((len(names), 3, 3), np.nan)
    systems = np.full(len(names), int(_System.UNDEFINED))
    for index, prior in stored.items():
        xyz[index], covariances[index], systems[index] = prior

    def named(images: np.ndarray) -> str:
        return listing([names[index] for index in np.flatnonzero(images)])

    known, has_height = _are_known(xyz)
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
    if np.any(known & ~has_height):
        warn(f"{source}: only the horizontal positions of {named(known & ~has_height)} are known")
    xyz = _with_heights(xyz)
    if not is_wgs84:
        return Priors(MeasuredPositions(xyz, covariances, has_height, scale), source)
    everywhere = np.array(
        [image.position.xyz for image in database.images.values() if image.position]
    )
    everywhere = everywhere[_are_known(everywhere)[0] & _are_fixes(everywhere)]
    origin = _first_of(_with_heights(everywhere))
    enu = _east_north_up(xyz, origin)
    swapped = xyz[:, [1, 0, 2]]
    swapped_enu = None
    if np.abs(xyz[known, 1]).max() <= 90:
        swapped_enu = _east_north_up(swapped, _first_of(swapped[known]))
    return Priors(
        MeasuredPositions(enu, covariances, has_height, scale), source, origin, swapped_enu
    )


def _are_known(xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) masks: those that can be used, and those with a height. EXIF often has none."""
    is_number = np.abs(xyz) < _MAX_COORDINATE_M
    return is_number[:, :2].all(axis=1) & (is_number[:, 2] | np.isnan(xyz[:, 2])), is_number[:, 2]


def _are_fixes(wgs84: np.ndarray) -> np.ndarray:
    return wgs84[:, :2].any(axis=1) & np.all(np.abs(wgs84[:, :2]) <= [90, 360], axis=1)


def _with_heights(xyz: np.ndarray) -> np.ndarray:
    """A position without one gets the median of the others, or zero."""
    heights = xyz[np.isfinite(xyz[:, 2]), 2]
    filled = xyz.copy()
    filled[np.isfinite(xyz[:, 0]) & np.isnan(xyz[:, 2]), 2] = (
        np.median(heights) if len(heights) else 0
    )
    return filled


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
    in_degrees = look_like_degrees(xyz[:, :2])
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


def look_like_degrees(xy: np.ndarray) -> bool:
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


def _first_of(wgs84: np.ndarray) -> np.ndarray:
    """As in COLMAP, the origin is the database's first prior, whichever images are used."""
    ecef = np.array(_WGS84.ellipsoid_to_ecef(wgs84))
    radii = np.linalg.norm(ecef - np.median(ecef, axis=0), axis=1)
    return wgs84[np.argmax(radii <= _MAX_ORIGIN_RADII * np.median(radii))]


def _east_north_up(wgs84: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """(n, 3) metres, or NaN."""
    known = np.isfinite(wgs84[:, 0])
    enu = np.full_like(wgs84, np.nan)
    enu[known] = _WGS84.ellipsoid_to_enu(wgs84[known], *origin)
    return enu


def with_origin(priors: Priors, origin_wgs84: np.ndarray) -> Priors:
    """In east, north and up from another place."""
    if priors.origin_wgs84 is None or np.array_equal(priors.origin_wgs84, origin_wgs84):
        return priors
    xyz = priors.positions.xyz.copy()
    known = priors.positions.known
    xyz[known] = _WGS84.enu_to_ellipsoid(xyz[known], *priors.origin_wgs84)
    positions = replace(priors.positions, xyz=_east_north_up(xyz, origin_wgs84))
    return replace(priors, positions=positions, origin_wgs84=origin_wgs84)
