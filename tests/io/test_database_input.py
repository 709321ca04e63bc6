"""Databases as other versions and tools write them, and damaged ones."""

import os
import shutil
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, refine, snapshot, sql

from roba_colmap import InputError
from roba_colmap.io.database import read_database
from roba_colmap.io.records import LIMITS

IDENTITY = np.eye(3).tobytes().hex()
NO_RIGS = "DROP TABLE rigs; DROP TABLE rig_sensors; DROP TABLE frames; DROP TABLE frame_data;"
PAIRS = "UPDATE two_view_geometries SET"


def drop_columns(*names):
    return "".join(f"ALTER TABLE two_view_geometries DROP COLUMN {name};" for name in names)


AS_IN_2017 = (
    NO_RIGS
    + drop_columns("F", "E", "H", "qvec", "tvec", "camera1", "camera2")
    + "DROP TABLE pose_priors; ALTER TABLE two_view_geometries RENAME TO inlier_matches;"
)
ORDINARY = {
    "3.6": NO_RIGS + drop_columns("qvec", "tvec", "camera1", "camera2") + "DROP TABLE pose_priors",
    "3.8": NO_RIGS
    + drop_columns("camera1", "camera2")
    + f"{PAIRS} qvec = zeroblob(32), tvec = zeroblob(24)",
    "3.10": NO_RIGS
    + "DROP TABLE pose_priors; CREATE TABLE pose_priors (image_id, position, coordinate_system)",
    "migrated": NO_RIGS.replace("DROP TABLE", "DELETE FROM"),
    "identity pose": f"{PAIRS} qvec = x'{np.eye(4)[0].tobytes().hex()}', tvec = zeroblob(24)",
    "identity matrices": f"{PAIRS} E = x'{IDENTITY}', F = x'{IDENTITY}', H = x'{IDENTITY}'",
    "zero matrices": f"{PAIRS} E = zeroblob(72), F = zeroblob(72), H = zeroblob(72)",
    "2017": AS_IN_2017,
    "2017, opened since": AS_IN_2017 + "CREATE TABLE two_view_geometries (pair_id, rows, data)",
    "image in no frame": "DELETE FROM frames WHERE frame_id = 3;"
    "DELETE FROM frame_data WHERE frame_id = 3",
    "rollback journal": "PRAGMA journal_mode = DELETE",
    "pair of a deleted image": "INSERT INTO two_view_geometries "
    "(pair_id, rows, cols, data, config) VALUES (2147483647 + 99, 20, 2, zeroblob(160), 2)",
    "id 0": NO_RIGS + f"{PAIRS} pair_id = pair_id - 2147483647 WHERE pair_id < 2 * 2147483647;"
    "UPDATE keypoints SET image_id = 0 WHERE image_id = 1; UPDATE cameras SET camera_id = 0;"
    "UPDATE images SET camera_id = 0, image_id = image_id * (image_id > 1)",
}


def assert_same_result(work, clean, **arguments):
    before = snapshot(work)
    refine(work, output=work.parent / "out", **arguments)
    refine(clean, output=work.parent / "expected", **arguments)
    assert snapshot(work) == before
    assert difference_deg(work.parent / "out", work.parent / "expected") < 1e-7


@pytest.mark.parametrize(
    "arguments", [{"stop_after": "triangulation"}, {"method": "colmap"}], ids=str
)
@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_databases(kind, arguments, work, clean):
    sql(work / "database.db", ORDINARY[kind])
    assert_same_result(work, clean, **arguments)


@pytest.mark.parametrize("config", [0, 8])
def test_only_method_colmap_skips_the_pairs_that_colmap_skips(config, work, clean):
    sql(work / "database.db", f"{PAIRS} config = {config} WHERE pair_id % 2147483647 = 8")
    report = refine(work, output=work.parent / "skipped", method="colmap")
    assert report.warnings == ["left out of the model: 000007.jpg"]
    sql(work / "database.db", f"{PAIRS} config = {config}")
    with pytest.raises(InputError, match="try method robust"):
        refine(work, method="colmap")
    assert_same_result(work, clean, stop_after="triangulation")
    assert_same_result(work, clean, method="adam", max_num_iterations=3)


@pytest.mark.parametrize("columns", [4, 6])
def test_keypoints_with_shapes(columns, work, clean):
    for image_id, blob in sql(work / "database.db", "SELECT image_id, data FROM keypoints"):
        xy = np.frombuffer(blob, np.float32).reshape(-1, 2)
        wide = np.hstack([xy, np.ones((len(xy), 4), np.float32)])
        update = "UPDATE keypoints SET cols = ?, data = ? WHERE image_id = ?"
        sql(work / "database.db", update, columns, wide[:, :columns].tobytes(), image_id)
    assert_same_result(work, clean)


@pytest.mark.parametrize("keep_index", [True, False])
def test_data_still_in_the_wal(keep_index, work, clean):
    path = work / "database.db"
    sql(
        path,
        "CREATE TABLE aside AS SELECT * FROM two_view_geometries; DELETE FROM two_view_geometries",
    )
    crash = (
        "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); "
        "c.executescript(sys.argv[2]); os._exit(0)"
    )
    subprocess.run(
        [sys.executable, "-c", crash, path, "INSERT INTO two_view_geometries SELECT * FROM aside"],
        check=True,
    )
    assert (work / "database.db-wal").stat().st_size > 0
    if not keep_index:
        (work / "database.db-shm").unlink()
    assert_same_result(work, clean)


def test_a_database_that_pycolmap_has_open(work, clean):
    with closing(pycolmap.Database.open(work / "database.db")):
        refine(work)
    assert difference_deg(work / "out", clean / "model") < 1e-9


def test_a_read_only_database_with_an_awkward_path(work, clean):
    work = work.rename(work.with_name("it's 100% ?#é"))
    (work / "database.db").chmod(0o444)
    work.chmod(0o555)
    try:
        assert_same_result(work, clean)
    finally:
        work.chmod(0o755)


def test_unusable_pairs_and_images_are_left_out_and_named(work):
    sql(
        work / "database.db",
        f"{PAIRS} config = 1 WHERE pair_id < 2 * 2147483647",
    )
    sql(work / "database.db", "DELETE FROM keypoints WHERE image_id = 8")
    report = refine(work)
    assert (report.pair_counts.used, report.pair_counts.dropped) == (15, 13)
    assert report.warnings == ["left out of the model: 000000.jpg, 000007.jpg"]


def test_an_image_list(work):
    (work / "list.txt").write_text(
        "000001.jpg\r\n\r\n000002.jpg \r\n000005.jpg\r\nother.jpg", "utf-16"
    )
    report = refine(work, image_list_path=work / "list.txt", stop_after="triangulation")
    assert [image.name[5] for image in report.images] == ["1", "2", "5"]
    assert report.models[0].num_images == 3 and "other.jpg" in report.warnings[0]
    partly = refine(work, model="model", image_list_path=work / "list.txt")
    assert [image.status for image in partly.images].count("unconstrained") == 5


def test_a_camera_model_stored_by_its_name(work):
    params = np.array([600.0, 601.0, 320.0, 240.0])
    sql(work / "database.db", "UPDATE cameras SET model = 'PINHOLE', params = ?", params.tobytes())
    camera = read_database(work / "database.db", 15)[0].cameras[1]
    assert camera.model_name == "PINHOLE" and np.array_equal(camera.params, params)


def test_matches_that_count_from_one(work):
    with closing(sqlite3.connect(work / "database.db")) as connection, connection:
        connection.create_function("up", 1, lambda blob: (np.frombuffer(blob, "u4") + 1).tobytes())
        connection.execute(f"{PAIRS} data = up(data)")
    with pytest.raises(InputError, match="seem to count keypoints from 1"):
        refine(work)


@pytest.mark.parametrize("count", [1, 5])
def test_a_binary_model_with_a_forks_camera(count, work):
    cameras = [struct.pack("<IiQQ3d", i + 1, 11, 640, 480, 1, 320, 240) for i in range(count)]
    (work / "model/cameras.bin").write_bytes(struct.pack("<Q", count) + b"".join(cameras))
    with pytest.raises(InputError, match="a fork of COLMAP write it, whose model 11"):
        refine(work, model="model")


BAD = {
    "no table cameras": "DROP TABLE cameras",
    "no such column": "ALTER TABLE keypoints DROP COLUMN cols",
    "feature_extractor": "DELETE FROM images",
    "run a matcher": "DELETE FROM two_view_geometries",
    "geometric_verifier": "INSERT INTO matches SELECT pair_id, rows, cols, data "
    "FROM two_view_geometries; DELETE FROM two_view_geometries",
    "no verified pair": f"{PAIRS} config = 1",
    "out of range for 000003.jpg.*extracted again": "UPDATE keypoints SET rows = 5, "
    "data = substr(data, 1, 20 * cols) WHERE image_id = 4",
    "do not fit": f"{PAIRS} rows = rows + 1",
    "past the limit": "UPDATE keypoints SET rows = 1 << 40",
    "0 parameters": "UPDATE cameras SET params = NULL",
    "focal length": "UPDATE cameras SET params = zeroblob(24)",
    "NaN": f"UPDATE cameras SET params = x'{np.array([500, np.nan, 1]).tobytes().hex()}'",
    "model 99 is unknown": "UPDATE cameras SET model = 99",
    "model SPHERE is unknown.*a fork": "UPDATE cameras SET model = 'SPHERE'",
    "id 11 and 3 parameters.*a fork of COLMAP": "UPDATE cameras SET model = 11",
    "PINHOLE needs 4$": "UPDATE cameras SET model = 1",
    "impossible size": "UPDATE cameras SET width = 'wide'",
    "camera 5, which is missing": "UPDATE images SET camera_id = 5",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_databases(message, work):
    sql(work / "database.db", BAD[message])
    before = snapshot(work)
    with pytest.raises(InputError, match=f"database.db: .*{message}"):
        refine(work)
    assert snapshot(work) == before


@pytest.mark.parametrize(
    ("message", "replace"),
    [
        ("no such file", lambda path: path.unlink()),
        ("empty", lambda path: path.write_bytes(b"")),
        ("not a database", lambda path: path.write_bytes(b"hello" * 999)),
        ("malformed", lambda path: os.truncate(path, 20_000)),
        (
            "not a folder",
            lambda path: (path.unlink(), shutil.copytree(path.parent / "model", path)),
        ),
    ],
)
def test_files_that_are_no_database(message, replace, work):
    replace(work / "database.db")
    before = snapshot(work)
    with pytest.raises(InputError, match=message):
        refine(work)
    assert snapshot(work) == before


@pytest.mark.parametrize("pragma", ["journal_mode = DELETE", "locking_mode = EXCLUSIVE"])
@pytest.mark.slow
def test_a_locked_database(pragma, work):
    with closing(sqlite3.connect(work / "database.db", isolation_level=None)) as writer:
        writer.executescript(f"PRAGMA {pragma}; BEGIN EXCLUSIVE; DELETE FROM images")
        with pytest.raises(InputError, match="locked"):
            refine(work)


def test_limits_are_enforced(work, monkeypatch):
    monkeypatch.setitem(LIMITS, "images", 7)
    with pytest.raises(InputError, match="8 images is past the limit of 7"):
        refine(work)
    with pytest.raises(InputError, match="8 images is past the limit of 7"):
        refine(work, database=None, model="model")
