"""Paths with `~`, and outputs that cannot be written, in every command."""

import os
import shutil
from pathlib import Path

import pytest
from scenes import snapshot

import roba_colmap
from roba_colmap.cli.main import main

MAPPER = "mapper --database_path=~/database.db --output_path=~/out"
COMPARE = "compare --input_path1=~/model --input_path2=~/text --output_path=~/out"
EVALUATE = "evaluate --input_paths ~/{scene} --scenes model --reference_path=~/reference"
# Each with one of the files that it writes.
COMMANDS = [
    ("mapper --project_path=~/a.ini --Mapper.constant_camera_list_path=~/ids.txt", "0/images.bin"),
    (f"{MAPPER} --output_database_path=~/out/copy.db", "copy.db"),
    ("refine --input_path=~/model --output_path=~/out", "report.json"),
    ("merge --input_path ~/model ~/text --output_path=~/out", "0/cameras.bin"),
    ("model_merger --input_path1=~/model --input_path2=~/text --output_path=~/out", "images.bin"),
    ("check --input_path=~/model --output_path=~/out", "check.json"),
    (COMPARE, "comparison.json"),
    (f"{EVALUATE} --output_path=~/out/table.csv", "table.csv"),
]


@pytest.fixture
def home(work, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(work))
    for module in ("check", "compare"):  # Figures take long.
        monkeypatch.setattr(f"roba_colmap.api.{module}.can_plot", lambda: False)
    monkeypatch.chdir(tmp_path)
    (work / "a.ini").write_text("database_path=~/database.db\noutput_path=~/out")
    (work / "ids.txt").write_text("1")
    return work


@pytest.mark.parametrize(("command", "name"), COMMANDS)
def test_the_home_folder_is_expanded(command, name, home):
    assert main(command.split()) == 0
    assert (home / "out" / name).is_file() and not os.path.exists("~")


def test_python_expands_paths_in_any_position(home):
    assert roba_colmap.compare(Path("~/model"), "~/text").num_images == 8
    shutil.copytree(home / "model", "~")
    assert roba_colmap.compare("./~", "~/text").num_images == 8


@pytest.mark.parametrize(
    ("command", "name"),
    [*COMMANDS, (MAPPER, "1/cameras.bin"), (f"{COMPARE} --plot_path=~/out/a.svg", "a.svg")],
)
def test_a_write_protected_file_is_refused_before_the_work(command, name, home, capsys):
    path = home / "out" / name
    shutil.copytree(home / "model", path.parent)
    path.touch()
    path.chmod(0o444)
    (home / "database.db").write_text("The work would fail on these.")
    (home / "model/points3D.bin").write_text("")
    before = snapshot(home)
    assert main(command.split()) == 1
    assert f"{path}: the file is write-protected" in capsys.readouterr().err
    assert snapshot(home) == before


@pytest.mark.parametrize(
    ("name", "room", "message"),
    [
        ("a.png", 10_000, "File too large; only the figure a.png is not written"),
        ("a.svg", 10_000, "File too large; only the figure a.svg is not written"),
        ("a.png", 0, "cannot write there: File too large$"),
    ],
)
def test_a_full_disk_leaves_the_earlier_figure(name, room, message, work):
    resource = pytest.importorskip("resource")
    import matplotlib.font_manager  # noqa: F401  # It may write its cache.

    (work / name).write_text("earlier")
    before, limits = snapshot(work), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(roba_colmap.OutputError, match=message):
            roba_colmap.compare(work / "model", work / "text", plot_path=work / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(work) == before
