"""A database that the caller has open, or that another program writes to while we read."""

import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

import numpy as np
import pycolmap
import pytest
from scenes import difference_deg, make_camera, refine, sql

import roba_colmap
from roba_colmap import InputError, Options
from roba_colmap.io.connection import read_snapshot, sqlite_uri
from roba_colmap.io.database import read_database

VISITOR = """
import sqlite3, sys
connection = sqlite3.connect(sys.argv[1])
print(*connection.execute(sys.argv[2]).fetchone() or ())
connection.commit()
connection.close()
"""


def visit(path, statement="SELECT count(*) FROM cameras"):
    """Another program opens the database, and on closing removes a WAL that no lock protects."""
    command = [sys.executable, "-c", VISITOR, path, statement]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def assert_commits_are_seen(database, path):
    for count in (2, 3):
        visit(path)
        database.write_camera(make_camera())
        assert visit(path) == str(count)
    assert visit(path, "PRAGMA integrity_check") == "ok"


CALLS = {
    "refine_rotations": lambda work, source: roba_colmap.refine_rotations(
        pycolmap.Reconstruction(work / "model"), source
    ),
    "refine": lambda work, source: roba_colmap.refine(
        database_path=source, output_path=work / "out", options=Options(method="colmap")
    ),
    "compare": lambda work, source: roba_colmap.compare(
        work / "model", work / "text", database_path=source
    ),
}


@pytest.mark.parametrize("by_path", [True, False])
@pytest.mark.parametrize("call", CALLS)
def test_the_callers_later_commits_are_seen(call, by_path, work, monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)  # Only the open file may tell.
    with closing(pycolmap.Database.open(work / "database.db")) as database:
        CALLS[call](work, work / "database.db" if by_path else database)
        assert_commits_are_seen(database, work / "database.db")


def test_another_thread_opens_the_database_while_we_read(work):
    opened = []

    def read(connection):
        opened[:] = opened or [pycolmap.Database.open(work / "database.db")]

    reader = threading.Thread(target=read_snapshot, args=(work / "database.db", read))
    reader.start()
    reader.join()
    with closing(opened[0]) as database:
        assert_commits_are_seen(database, work / "database.db")


@pytest.mark.parametrize("method", ["robust", "colmap"])
def test_an_open_database_gives_what_its_file_gives(method, tmp_path):
    path = tmp_path / "database.db"
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=1, num_cameras_per_rig=2, num_frames_per_rig=4, num_points3D=60
    )
    with closing(pycolmap.Database.open(path)) as database:
        pycolmap.synthesize_dataset(options, database)
    sql(path, "UPDATE images SET name = CAST(x'636166e9' AS TEXT) WHERE image_id = 1")
    expected = refine(tmp_path, output="expected", method=method)
    with closing(pycolmap.Database.open(path)) as database, pycolmap.DatabaseTransaction(database):
        report = roba_colmap.refine(
            database_path=database,
            output_path=tmp_path / "out",
            stop_after="rotations",
            options=Options(method=method),
        )
    assert report.match_counts == expected.match_counts and report.images[0].name == "caf\udce9"
    assert difference_deg(tmp_path / "out", tmp_path / "expected") < 1e-9
    assert (tmp_path / "out/rigs.bin").read_bytes() == (tmp_path / "expected/rigs.bin").read_bytes()


def test_what_is_no_open_database(work):
    database = pycolmap.Database.open(":memory:")
    with pytest.raises(InputError, match="has no images"):
        read_database(database, 15)
    database.close()
    with pytest.raises(InputError, match="it is closed"):
        read_database(database, 15)
    with pytest.raises(InputError, match="not a int"):
        read_database(3, 15)


def test_the_child_process_gives_the_same_rows_and_errors(work):
    blob = np.ones((50_000, 6), np.float32).tobytes()  # More than one reply holds.
    sql(work / "database.db", "UPDATE keypoints SET rows = 50000, cols = 6, data = ?", blob)
    expected = read_database(work / "database.db", 15)[1]
    with (work / "database.db").open("rb"):
        matches = read_database(work / "database.db", 15)[1]
        assert np.array_equal(matches.keypoints, expected.keypoints)
        assert np.array_equal(matches.indices, expected.indices)
        (work / "database.db").write_bytes(b"hello" * 999)
        with pytest.raises(InputError, match="not a database"):
            read_database(work / "database.db", 15)


@pytest.mark.parametrize("fails", [False, True])
def test_a_writer_that_starts_while_we_read_tears_nothing(fails, work):
    path, sightings = work / "database.db", []

    def read(connection):
        ((first,),) = connection.execute("SELECT count(*) FROM keypoints")
        if not sightings:
            for table in ("keypoints", "two_view_geometries"):
                visit(path, f"DELETE FROM {table}")
        ((second,),) = connection.execute("SELECT count(*) FROM two_view_geometries")
        sightings.append((first, second))
        if fails and first and not second:
            raise ValueError("torn")
        return first, second

    assert read_snapshot(path, read) == (0, 0) and sightings[0] == (8, 0)


def test_a_database_that_never_rests_is_refused(work):
    def read(connection):
        visit(work / "database.db", "INSERT INTO matches VALUES (NULL, 0, 0, zeroblob(9000))")

    with pytest.raises(InputError, match="keeps changing"):
        read_snapshot(work / "database.db", read)


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"C:\my scans\a#.db", "file:///C:/my%20scans/a%23.db"),
        (r"\\nas\share\é.db", "file:////nas/share/%C3%A9.db"),
        (r"\\?\C:\long\a.db", "file:///C:/long/a.db"),
        (r"\\?\UNC\nas\share\a.db", "file:////nas/share/a.db"),
    ],
)
def test_windows_paths_as_uris(path, uri):
    assert sqlite_uri(PureWindowsPath(path)) == uri


@pytest.mark.skipif(sys.platform == "win32", reason="it stands in for a share")
def test_sqlite_accepts_the_uri_of_a_share(clean, tmp_path):
    share = PurePosixPath(f"/{shutil.copy(clean / 'database.db', tmp_path)}")
    with closing(sqlite3.connect(sqlite_uri(PureWindowsPath(share)), uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM images").fetchone() == (8,)
