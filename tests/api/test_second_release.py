"""What release 9587cc2 offered and stored. This file may grow, but nothing in it may change."""

import json
import shutil
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Literal, Union, get_args, get_origin, get_type_hints

import pycolmap
import pytest
import test_first_release as first
from scenes import difference_deg, refine, snapshot, types_by_path

import roba_colmap
from roba_colmap.cli.main import main

# What had not changed since the first release is pinned by that release's tests.
SIGNATURES = {
    "refine": "*, output_path, database_path=None, input_path=None, image_path=None, "
    "stop_after='triangulation', output_type='BIN', image_list_path=None, reference_path=None, "
    "plot_path=None, options=None",
    "mapper": "*, database_path, output_path, image_path=None, min_model_size=2, "
    "max_num_models=None, output_type='BIN', image_list_path=None, reference_path=None, "
    "plot_path=None, options=None",
    "Options": "*, method='robust', refine_intrinsics='auto', use_triplets=True, "
    "use_gravity=False, min_num_matches=15, max_num_iterations=100, adam_square_root=True, "
    "adam_switch_step_size=True, adam_approximate_gradient=True, ba_function_tolerance=1e-4, "
    "ba_max_num_iterations=200, num_threads=-1, random_seed=0, progress=True, verbose=False",
}

USAGE = {"used": int, "dropped": int}
ERRORS = {
    "num_images": int,
    **dict.fromkeys(["mean_l1_deg", "median_l1_deg", "max_l1_deg"], float),
    **dict.fromkeys(["mean_l2_deg", "median_l2_deg", "max_l2_deg"], float),
}
SCORE = {"num_pairs": int, "residual_px": float, "inlier_share": float}
ACCURACY = {"threshold_deg": float, "share": float, "auc": float}
# A dict stands for a record, a list for a list, a tuple for a union and a set for choices.
RESULTS = {
    "Report": {
        "format_version": int,
        "method": str,
        "stop_after": str,
        "image_counts": USAGE,
        "pair_counts": USAGE,
        "match_counts": USAGE,
        "num_matches_without_bearing": int,
        "residual_px": {"before": float, "after": float},
        "change_deg": {"mean": float, "median": float, "max": float},
        "reprojection_error_px": {"before": (float, NoneType), "after": (float, NoneType)},
        "reference": ({"before": ERRORS, "after": ERRORS}, NoneType),
        "seconds": dict,
        "warnings": [str],
        "models": [{"folder": str, "num_images": int, "num_points": int}],
        "convergence": [float],
        "cameras": [
            {
                "camera_id": int,
                "model": str,
                "status": {"refined", "not_demanded", "undetermined", "unsupported", "held"},
                "params": {"before": [float], "after": [float]},
            }
        ],
        "images": [
            {
                "name": str,
                "status": {
                    "ok",
                    "weak",
                    "contradicts",
                    "unconstrained",
                    "unmatched",
                    "unpositioned",
                },
                "model": (int, NoneType),
                "num_pairs": int,
                "inlier_share": (float, NoneType),
                "residual_px": (float, NoneType),
                "change_deg": float,
                "uncertainty_deg": (float, NoneType),
                "error_before_deg": (float, NoneType),
                "error_after_deg": (float, NoneType),
                "replaced": bool,
            }
        ],
        "converged": (bool, NoneType),
        "weak_links": [{"name1": str, "name2": str, "num_matches": int, "uncertainty_deg": float}],
        "version": str,
        "inputs": dict,
        "options": dict,
    },
    "Comparison": {
        **ERRORS,
        "format_version": int,
        "score1": (SCORE, NoneType),
        "score2": (SCORE, NoneType),
        "positions": (
            {
                "num_images": int,
                **dict.fromkeys(["mean", "median", "max", "spread", "scale"], float),
            },
            NoneType,
        ),
        "num_pairs": int,
        "pair_rotations": [ACCURACY],
        "pair_poses": [ACCURACY],
        "only_in_model1": [str],
        "only_in_model2": [str],
        "images": [{"name": str, "l1_deg": float, "l2_deg": float, "position": (float, NoneType)}],
    },
}

# Each flag's value, as the report's `inputs` and `options` give it back.
PIPELINE = {
    "database_path": "database.db",
    "image_path": "photos",
    "image_list_path": "list.txt",
    "reference_path": "reference",
    "output_type": "TXT",
    "use_triplets": False,
    "use_gravity": False,
    "min_num_matches": 20,
    "max_num_iterations": 5,
    "ba_function_tolerance": 0.01,
    "ba_max_num_iterations": 3,
    "num_threads": 1,
    "random_seed": 1,
    "progress": False,
    "verbose": True,
}
ADAM = dict.fromkeys(["adam_square_root", "adam_switch_step_size", "adam_approximate_gradient"], 0)
FLAGS = [
    ("refine", {"input_path": "model"}),
    ("mapper", {"method": "robust", "refine_intrinsics": True}),
    ("mapper", {"method": "adam", "refine_intrinsics": False, **ADAM}),
    ("mapper", {"method": "lm", "refine_intrinsics": "auto", "output_type": "BIN"}),
    ("global_mapper", {"method": "colmap", "min_model_size": 3, "max_num_models": 4}),
]
# COLMAP's flags without their prefix, and what they set.
COLMAP_FLAGS = [
    (
        "num_threads=1 random_seed=7 min_num_matches=20 image_list_path=list.txt min_model_size=3 "
        "max_num_models=4 ba_global_function_tolerance=0.01 ba_global_max_num_iterations=3 "
        "multiple_models=1 extract_colors=true ba_refine_focal_length=on "
        "ba_refine_extra_params=yes ignore_watermarks=1",
        {
            "num_threads": 1,
            "random_seed": 7,
            "min_num_matches": 20,
            "image_list_path": "list.txt",
            "min_model_size": 3,
            "max_num_models": 4,
            "ba_function_tolerance": 0.01,
            "ba_max_num_iterations": 3,
            "image_path": "photos",
            "refine_intrinsics": "auto",
        },
    ),
    (
        "ba_ceres_max_num_iterations=2 multiple_models=0 extract_colors=false "
        "ba_refine_focal_length=off ba_refine_extra_params=no ba_refine_principal_point=0 "
        "ba_use_gpu=0 ba_ceres_use_gpu=0 gp_use_gpu=0",
        {
            "ba_max_num_iterations": 2,
            "max_num_models": 1,
            "image_path": None,
            "refine_intrinsics": False,
        },
    ),
]


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name, monkeypatch):
    monkeypatch.setattr(first, "SIGNATURES", SIGNATURES)
    first.test_arguments_keep_their_names_places_and_defaults(name)
    assert name in roba_colmap.__all__


def assert_declares(hint, pinned, path):
    """It reads annotations, as no single run fills every list and optional field."""
    kind = get_origin(hint) or hint
    if isinstance(pinned, dict):
        assert is_dataclass(kind), path
        generic = dict(zip(getattr(kind, "__parameters__", ()), get_args(hint), strict=True))
        hints = get_type_hints(kind)
        assert pinned.keys() <= hints.keys(), path
        for name, item in pinned.items():
            assert_declares(generic.get(hints[name], hints[name]), item, f"{path}.{name}")
    elif isinstance(pinned, list | tuple):
        assert kind in ((list,) if isinstance(pinned, list) else (Union, UnionType)), path
        for member, item in zip(get_args(hint), pinned, strict=True):
            assert_declares(member, item, path)
    elif isinstance(pinned, set):
        assert kind is Literal and pinned <= set(get_args(hint)), path
    else:
        assert kind is pinned, path


@pytest.mark.parametrize("name", RESULTS)
def test_results_keep_their_fields_and_types(name):
    result = getattr(roba_colmap, name)
    assert_declares(result, RESULTS[name], name)
    # A program that builds one, as a stand-in, cannot know later fields.
    required = {f.name for f in fields(result) if f.default is f.default_factory is MISSING}
    assert required <= RESULTS[name].keys()


@pytest.fixture
def run(work, monkeypatch):
    """A function that runs a command, and returns the settings that its report names."""
    monkeypatch.chdir(work)
    Path("list.txt").write_text("\n".join(f"{i:06d}.jpg" for i in range(6)))
    Path("photos").mkdir()

    def run(*words):
        assert main([*words, "--output_path", "out"]) == 0
        report = json.loads(Path("out/report.json").read_text())
        return report["inputs"] | report["options"]

    return run


@pytest.mark.parametrize(("command", "values"), FLAGS, ids=range(len(FLAGS)))
def test_flags_keep_their_meaning(command, values, run):
    values = PIPELINE | values
    flags = [f"--{name}={value}" for name, value in values.items()]
    assert values.items() <= run(command, *flags, "--plot_path=a.svg").items()
    assert Path("a.svg").exists()


@pytest.mark.parametrize(("flags", "expected"), COLMAP_FLAGS, ids=["on", "off"])
@pytest.mark.parametrize("prefix", ["Mapper", "GlobalMapper"])
def test_colmaps_flags_keep_their_meaning(prefix, flags, expected, run):
    words = [f"--{prefix}.{flag}" for flag in flags.split()]
    words += words.pop().split("=")  # A value may also be a word of its own.
    found = run("mapper", "--database_path=database.db", "--image_path=photos", *words)
    assert {name: found.get(name) for name in expected} == expected


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"roba-colmap {roba_colmap.__version__}\n"


def test_a_stored_output_folder_is_read_whole_and_written_over(data, tmp_path):
    case = data / "cases" / "two-components"
    stored = shutil.copytree(
        case / "output-9587cc2", tmp_path / "out", copy_function=shutil.copyfile
    )
    for folder in (stored, stored / "0", stored / "1"):
        folder.chmod(0o755)
    old_report = json.loads((stored / "report.json").read_text())
    for entry in old_report["models"]:
        assert_is_read_whole(stored / entry["folder"], entry, tmp_path)

    # The stored settings repeat the run.
    arguments = dict(old_report["options"])
    names = {field.name for field in fields(roba_colmap.Options)} & arguments.keys()
    options = roba_colmap.Options(**{name: arguments.pop(name) for name in names})
    before = snapshot(stored)
    report = roba_colmap.mapper(
        database_path=case / "database.db", output_path=stored, options=options, **arguments
    )
    assert [(model.folder, model.num_images) for model in report.models] == [("0", 8), ("1", 5)]
    assert snapshot(stored).keys() >= before.keys() and report.warnings == []
    first.assert_has_fields(report, old_report)
    new_report = json.loads((stored / "report.json").read_text())
    assert types_by_path(old_report) <= types_by_path(new_report)


def assert_is_read_whole(model, entry, folder):
    """A run that refines nothing must write back all that it was given."""
    refine(folder, database=None, model=model, output="copy", method="colmap")
    old = pycolmap.Reconstruction(model)
    new = pycolmap.Reconstruction(folder / "copy")
    assert (new.num_images(), new.num_points3D()) == (entry["num_images"], entry["num_points"])
    assert all(new.point3D(i).track == point.track for i, point in old.points3D.items())
    assert all(new.camera(i) == camera for i, camera in old.cameras.items())
    assert (set(new.rigs), set(new.frames)) == (set(old.rigs), set(old.frames))
    assert difference_deg(folder / "copy", model) < 1e-9
