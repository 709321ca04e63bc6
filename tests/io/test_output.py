"""Whatever happens while writing, the folder holds the old model or the new one."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pycolmap
import pytest
from scenes import make_scene, merge, refine, save, snapshot, sql, types_by_path

from roba_colmap import OutputError, compare
from roba_colmap.io.folders import replacing

OLD = {"a": "old", "b": "old", "stale": "old", "other": "mine"}
NEW = {"a": "new", "b": "new", "c": "new", "other": "mine"}

KILLED_WRITER = """
import itertools, os, pathlib, sys
from roba_colmap.io.folders import replacing
calls, real = itertools.count(), os.replace
os.replace = lambda *paths: os._exit(9) if next(calls) == int(sys.argv[2]) else real(*paths)
with replacing(pathlib.Path(sys.argv[1]), ["stale"]) as new:
    for name in "abc":
        (new / name).write_text("new")
"""


def fill(folder):
    folder.mkdir()
    for name, text in OLD.items():
        (folder / name).write_text(text)
    return folder


def visible(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def is_tidy(folder):
    return all(path.is_file() and not path.is_symlink() for path in folder.iterdir())


def test_a_kill_at_any_step(tmp_path):
    outcomes = []
    for step in itertools.count():
        folder = fill(tmp_path / str(step))
        status = subprocess.run([sys.executable, "-c", KILLED_WRITER, folder, str(step)]).returncode
        outcomes.append(visible(folder))
        assert outcomes[-1] in (OLD, NEW)
        with replacing(folder):
            pass
        assert visible(folder) == outcomes[-1] and is_tidy(folder)
        if status != 9:
            break
    assert status == 0 and outcomes[0] == OLD and outcomes[-2] == NEW


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize("step", range(7))
def test_a_failure_at_any_step(step, failure, links, tmp_path, monkeypatch):
    calls, real = itertools.count(), os.replace

    def replace(*paths):
        if next(calls) == step:
            raise failure
        real(*paths)

    def refuse(*args, **kwargs):
        raise OSError("no links here")

    monkeypatch.setattr(os, "replace", replace)
    if not links:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    folder = fill(tmp_path / "out")
    with pytest.raises((KeyboardInterrupt, OutputError)), replacing(folder, ["stale"]) as new:
        for name in "abc":
            (new / name).write_text("new")
    assert visible(folder) in (OLD, NEW) and is_tidy(folder)


@pytest.mark.parametrize("output_type", ["BIN", "TXT"])
def test_a_full_disk(output_type, work):
    resource = pytest.importorskip("resource")
    before, limits = snapshot(work), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        for output in ("model", "new/folder"):
            with pytest.raises(OutputError, match="disk full"):
                refine(work, model="model", output=output, output_type=output_type)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(work) == before


@pytest.mark.parametrize(("folder", "output_type"), [("model", "TXT"), ("text", "BIN")])
def test_the_other_format_goes_and_other_files_stay(folder, output_type, work):
    (work / folder / "notes.txt").write_text("mine")
    refine(work, model=folder, output=folder, output_type=output_type)
    parts = ("cameras", "images", "points3D", "rigs", "frames")
    expected = {f"{part}.{output_type.lower()}" for part in parts} | {"notes.txt", "report.json"}
    assert set(os.listdir(work / folder)) == expected
    assert pycolmap.Reconstruction(work / folder).num_points3D() > 200


def test_text_that_colmap_cannot_read_is_refused(work):
    with pytest.raises(OutputError, match=r"NaN translations.*BIN"):
        refine(work, output_type="TXT")
    sql(work / "database.db", "UPDATE images SET name = 'a b.jpg' WHERE image_id = 1")
    with pytest.raises(OutputError, match=r"a b\.jpg.*BIN"):
        refine(work, output_type="TXT", stop_after="triangulation")
    assert not (work / "out").exists()


def test_an_unwritable_output_is_found_before_reading(work):
    with pytest.raises(OutputError, match="not a folder"):
        refine(work, database="missing.db", output="database.db/out")
    shutil.copytree(work / "model", work / "out" / "images.bin")
    with pytest.raises(OutputError, match="in the way"):
        refine(work, database="missing.db")


def test_the_json_formats_are_still_version_1(work):
    """Fields may be added. Removing or retyping one needs a new version and a migration."""
    refine(work, model="model", stop_after="triangulation")
    compare(
        work / "out",
        work / "reference",
        database_path=work / "database.db",
        output_path=work / "out",
    )
    for name in ("report.json", "comparison.json"):
        stored = json.loads((Path(__file__).parents[1] / "format_version_1" / name).read_text())
        current = json.loads((work / "out" / name).read_text())
        assert current["format_version"] == 1
        assert types_by_path(stored) <= types_by_path(current)


def test_sub_folders_never_replace_a_model_that_is_not_ours(work, tmp_path):
    several = save(merge(make_scene(), make_scene(count=3)), tmp_path / "several")
    before = snapshot(shutil.copytree(work / "model", work / "out" / "1"))
    for _ in range(2):
        assert [m.folder for m in refine(several, output=work / "out").models] == [".", "2"]
    assert f"earlier model in {work / 'out/2'} is" in refine(work).warnings[0]
    assert snapshot(work / "out" / "1") == before and not (work / "out" / "2").exists()
    assert pycolmap.Reconstruction(work / "out" / ".outdated" / "2").num_images() == 3
