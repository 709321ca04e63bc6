"""Position priors in every schema, and bad ones."""

from contextlib import closing

import numpy as np
import pycolmap
import pytest
from priors import (
    CARTESIAN,
    UNDEFINED,
    WGS84,
    as_wgs84,
    map_with_priors,
    noisy,
    outdoors,
    set_priors,
    warned,
)
from scenes import make_scene, save, sql

import roba_colmap
from roba_colmap import InputError, OptionError, Options
from roba_colmap.io.database import read_database

SCENE = outdoors(make_scene("ring", 12))
DEGREES = as_wgs84(noisy(SCENE.centres, 0.2))
_KEYED_BY_IMAGE = """
    ALTER TABLE pose_priors RENAME TO newer;
    CREATE TABLE pose_priors AS
    SELECT corr_data_id AS image_id, position, coordinate_system {} FROM newer"""


@pytest.fixture
def folder(tmp_path):
    return set_priors(save(SCENE, tmp_path), DEGREES, WGS84, covariance=0.04 * np.eye(3))


def check(report, count=12):
    found = report.georeference
    assert (found.coordinate_system, found.num_used) == ("WGS84", count)
    assert found.residual_m.max < 1
    return found


@pytest.mark.parametrize("columns", ["", ", position_covariance"], ids=["3.10", "3.11"])
def test_priors_keyed_by_image(columns, folder):
    sql(folder / "database.db", _KEYED_BY_IMAGE.format(columns))
    assert (check(map_with_priors(folder)).horizontal_noise_m is None) == bool(columns)


@pytest.mark.parametrize("in_degrees", [True, False])
def test_the_oldest_priors_name_no_system(in_degrees, folder):
    path = folder / "database.db"
    sql(path, "DROP TABLE pose_priors")
    for axis in "xyz":
        sql(path, f"ALTER TABLE images ADD COLUMN prior_t{axis} REAL")
    for i, xyz in enumerate((DEGREES if in_degrees else SCENE.centres)[:10].tolist(), 1):
        sql(path, "UPDATE images SET prior_tx=?, prior_ty=?, prior_tz=? WHERE image_id=?", *xyz, i)
    report = map_with_priors(folder)
    assert warned(report, "taken as latitude" if in_degrees else "taken as Cartesian")
    assert report.num_position_priors == 10 and report.georeference.residual_m.max < 1


def old_priors(path):
    return np.array([image.position.xyz for image in read_database(path, 15)[0].images.values()])


@pytest.mark.parametrize("kind", ["pose", "position", "gps", "inverse rotation"])
def test_the_oldest_priors_with_a_rotation(kind, folder):
    """Only in a whole pose is `prior_t` no position."""
    path = folder / "database.db"
    columns = [f"prior_{name}" for name in ("qx", "qy", "qz", "qw", "tx", "ty", "tz")]
    sql(path, "DROP TABLE pose_priors")
    for column in columns:
        sql(path, f"ALTER TABLE images ADD COLUMN {column} REAL")
    expected = DEGREES if kind == "gps" else SCENE.centres
    for i, (rotation, xyz) in enumerate(zip(SCENE.cam_from_world, expected, strict=True), 1):
        quaternion = pycolmap.Rotation3d(rotation.T if "inverse" in kind else rotation).quat
        values = np.r_[quaternion, -rotation @ xyz if kind == "pose" else xyz].tolist()
        sql(path, f"UPDATE images SET {'=?, '.join(columns)}=? WHERE image_id={i}", *values)
    assert np.allclose(old_priors(path), expected, rtol=0, atol=1e-9)


def test_an_open_database(folder):
    with closing(pycolmap.Database.open(folder / "database.db")) as database:
        options = Options(use_prior_position=True)
        check(
            roba_colmap.mapper(database_path=database, output_path=folder / "out", options=options)
        )


def test_single_bad_priors_are_named_and_left_out(folder):
    priors = DEGREES.copy()
    priors[0, :2] = 0.0
    priors[1, 2] = np.nan
    priors[2, 0] = 95.0
    set_priors(folder, priors, WGS84, covariance=np.diag([1.0, 1.0, 0.0]))
    sql(folder / "database.db", "UPDATE pose_priors SET position = x'01' WHERE corr_data_id = 4")
    report = map_with_priors(folder)
    check(report, 9)
    assert warned(report, "only the horizontal positions of 000001.jpg")
    assert warned(report, "no fix, so these priors are left out: 000000.jpg")
    assert warned(report, "NaN or damaged, and left out: 000003.jpg")
    assert warned(report, "out of range for 000002.jpg") and warned(report, "is singular")
    assert not map_with_priors(folder, use_prior_position=False).warnings


def test_without_any_fix_the_run_goes_on(folder):
    report = map_with_priors(set_priors(folder, np.zeros((12, 3)), WGS84))
    assert report.georeference is None and warned(report, "scale and rotation stay open")


@pytest.mark.parametrize(
    ("priors", "system", "message"),
    [
        (DEGREES[:0], WGS84, "it has no position priors"),
        (DEGREES * [1, np.nan, 1], WGS84, "all its position priors for these images are NaN"),
        (DEGREES, [WGS84] * 11 + [CARTESIAN], "000000.jpg is in WGS84, and 000011.jpg is not"),
        (DEGREES, [WGS84] * 11 + [UNDEFINED], "mix coordinate systems"),
        (DEGREES[:, [1, 0, 2]], WGS84, "latitude and longitude seem to be swapped"),
        (DEGREES[:, [1, 0, 2]] + [110, 0, 0], WGS84, "are the two swapped"),
    ],
)
def test_unusable_priors_are_an_error(priors, system, message, folder):
    with pytest.raises(InputError, match=message):
        map_with_priors(set_priors(folder, priors, system))
    assert not (folder / "out").exists()


def test_mirrored_or_misdeclared_degrees_get_a_warning(folder):
    flat = as_wgs84(noisy(SCENE.centres, 0.2) * [1, 1, 0])
    assert warned(map_with_priors(set_priors(folder, flat * [1, -1, 1], WGS84)), "upside down")
    assert warned(map_with_priors(set_priors(folder, DEGREES, CARTESIAN)), "look like latitude")


@pytest.mark.parametrize("deviations", [(1.0, 1.0), (1.0, 0.0, 1.0), 2.0, (1.0, np.nan, 1.0)])
def test_bad_deviations_are_refused(deviations):
    with pytest.raises(OptionError, match="prior_position_std_m"):
        Options(use_prior_position=True, prior_position_std_m=deviations)
