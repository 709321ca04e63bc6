"""Position priors for synthetic scenes."""

from dataclasses import replace

import numpy as np
import pycolmap
from scenes import sql

import roba_colmap

UNDEFINED, WGS84, CARTESIAN = -1, 0, 1
ORIGIN = 48.0, 11.0, 500.0
GPS = pycolmap.GPSTransform(pycolmap.GPSTransformEllipsoid.WGS84)
_Z_UP_FROM_Y_DOWN = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, -1.0, 0.0]])


def outdoors(scene, metres_per_unit=10.0, shift=0.0):
    """The same images, in a world whose Z is up."""
    return replace(
        scene,
        cam_from_world=scene.cam_from_world @ _Z_UP_FROM_Y_DOWN.T,
        centres=metres_per_unit * scene.centres @ _Z_UP_FROM_Y_DOWN.T + shift,
    )


def noisy(xyz, sigma_m, seed=0):
    return xyz + np.random.default_rng(seed).normal(0.0, sigma_m, xyz.shape)


def as_wgs84(enu):
    return np.array(GPS.enu_to_ellipsoid(enu, *ORIGIN))


def set_priors(folder, xyz, system=CARTESIAN, covariance=None, gravity=None):
    """One for each row that is not all NaN, for the image ids from 1."""
    path = folder / "database.db"
    sql(path, "DELETE FROM pose_priors")
    systems = np.broadcast_to(system, len(xyz)).tolist()
    for i, position in enumerate(xyz):
        values = position, covariance, None if gravity is None else gravity[i]
        blobs = (None if each is None else np.array(each, float).tobytes() for each in values)
        statement = "INSERT INTO pose_priors VALUES (?, ?, 1, 0, ?, ?, ?, ?)"
        sql(path, statement, i + 1, i + 1, *blobs, systems[i])
    return folder


def map_with_priors(folder, **options):
    return roba_colmap.mapper(
        database_path=folder / "database.db",
        output_path=folder / "out",
        options=roba_colmap.Options(**{"use_prior_position": True, **options}),
    )


def warned(report, words):
    return any(words in warning for warning in report.warnings)
