"""What release 63ef8be offered and stored. This file may grow, but nothing in it may change."""

import inspect
import json
import shutil
from dataclasses import fields
from pathlib import Path

import pycolmap
import pytest
from scenes import difference_deg, refine, snapshot

import roba_colmap
from roba_colmap.cli.main import main

SIGNATURES = {
    "refine": "*, output_path, database_path=None, input_path=None, stop_after='triangulation', "
    "output_type='BIN', image_list_path=None, reference_path=None, plot_path=None, options=None",
    "refine_rotations": "reconstruction, database_path=None, options=None",
    "solve_rotations": "cam_from_world, pairs, bearings, matches, options=None",
    "compare": "input_path1, input_path2, *, database_path=None, output_path=None, plot_path=None",
    "Options": "*, method='robust', refine_intrinsics='auto', min_num_matches=15, "
    "max_num_iterations=100, adam_square_root=True, adam_switch_step_size=True, "
    "adam_approximate_gradient=True, num_threads=-1, random_seed=0, progress=True, verbose=False",
}
RUNTIME_FLAGS = "--num_threads 1 --random_seed 1 --progress 0 --verbose false"
COMMANDS = [
    "refine --database_path database.db --input_path model --output_path out --method adam "
    "--stop_after bundle_adjustment --refine_intrinsics 0 --output_type txt --plot_path a.pdf "
    "--image_list_path list.txt --reference_path reference --min_num_matches 20 "
    "--max_num_iterations 5 --adam_square_root 0 --adam_switch_step_size 0 "
    f"--adam_approximate_gradient 0 {RUNTIME_FLAGS}",
    "refine --input_path model --output_path out --method lm --stop_after rotations",
    "refine --input_path text --output_path out --method colmap --refine_intrinsics auto",
    "refine --input_path model --output_path out --method robust --refine_intrinsics 1 "
    "--stop_after triangulation --output_type BIN",
    "compare --input_path1 model --input_path2 text --database_path database.db "
    "--output_path out --plot_path a.png",
    f"demo --output_path out {RUNTIME_FLAGS}",
]


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(getattr(roba_colmap, name)).parameters
    for place, old in enumerate(then.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind == old.KEYWORD_ONLY or list(now)[place] == old.name
    assert all(new.default is not new.empty for key, new in now.items() if key not in then)


def test_names_and_error_classes():
    errors = ["InputError", "OptionError", "OutputError"]
    assert {*SIGNATURES, *errors, "RobaError", "Report", "Comparison"} <= set(roba_colmap.__all__)
    assert all(issubclass(getattr(roba_colmap, name), roba_colmap.RobaError) for name in errors)
    assert issubclass(roba_colmap.OptionError, ValueError) and roba_colmap.__version__


@pytest.mark.parametrize("command", COMMANDS, ids=range(len(COMMANDS)))
def test_flags(command, work, monkeypatch):
    monkeypatch.chdir(work)
    (work / "list.txt").write_text("\n".join(f"{i:06d}.jpg" for i in range(6)))
    assert main(command.split()) == 0 and list((work / "out").glob("*.json"))


def assert_has_fields(value, stored):
    """Whether as keys or as attributes."""
    if isinstance(stored, dict):
        for key, item in stored.items():
            assert_has_fields(value[key] if isinstance(value, dict) else getattr(value, key), item)
    elif isinstance(stored, list):
        assert isinstance(value, list)
        for first in stored[:1] if value else ():
            assert_has_fields(value[0], first)
    else:
        assert stored is None or value is None or isinstance(value, type(stored))


def test_results_have_their_fields_as_attributes(work):
    report = refine(work, model="model", stop_after="triangulation")
    comparison = roba_colmap.compare(
        work / "out", work / "text", database_path=work / "database.db"
    )
    for name, result in (("report", report), ("comparison", comparison)):
        stored = json.loads(
            (Path(__file__).parents[1] / f"format_version_1/{name}.json").read_text()
        )
        assert_has_fields(result, stored)
        assert_has_fields(json.loads(result.to_json()), stored)
        # A program that builds one, as a stand-in, cannot know later fields.
        type(result)(
            **{f.name: getattr(result, f.name) for f in fields(result) if f.name in stored}
        )


def test_a_stored_output_folder_is_read_whole_and_written_over(data, tmp_path):
    case = data / "cases" / "two-components"
    stored = shutil.copytree(
        case / "output-63ef8be", tmp_path / "out", copy_function=shutil.copyfile
    )
    for folder in (stored, stored / "1"):
        folder.chmod(0o755)
    old_report = json.loads((stored / "report.json").read_text())
    for entry in old_report["models"]:
        model = stored / entry["folder"]
        refine(tmp_path, database=None, model=model, output="copy", method="colmap")
        old, new = pycolmap.Reconstruction(model), pycolmap.Reconstruction(tmp_path / "copy")
        assert (new.num_images(), new.num_points3D()) == (entry["num_images"], entry["num_points"])
        assert all(new.point3D(i).track == point.track for i, point in old.points3D.items())
        assert difference_deg(tmp_path / "copy", model) < 1e-9

    before = snapshot(stored)
    report = refine(case, output=stored, stop_after="triangulation")
    assert [(model.folder, model.num_images) for model in report.models] == [(".", 8), ("1", 5)]
    assert snapshot(stored).keys() == before.keys() and report.warnings == []
    assert_has_fields(json.loads((stored / "report.json").read_text()), old_report)
