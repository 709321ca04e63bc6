"""The flags of COLMAP's and GLOMAP's mappers: honoured, listed as idle, or refused."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap
import pytest
from scenes import make_camera, make_scene, refine, save

from roba_colmap import OptionError, Options, compare
from roba_colmap.cli import colmap_flags as tables
from roba_colmap.cli.main import main

PATHS = ["--database_path=db", "--output_path", "out"]
PROJECT = """\
# A comment.
database_path=db
output_path = out
input_path=
default_random_seed=4
[BundleAdjustment]
max_num_iterations=100
[Mapper]
random_seed=-1
min_num_matches=20
fix_existing_frames=false
ignore_watermarks=true
init_num_trials=200
[GlobalMapper]
min_num_matches=30
"""


@pytest.fixture
def call(monkeypatch, tmp_path, capsys):
    """A function from a command line to the mapper's other arguments and standard error."""
    calls = []
    monkeypatch.setattr("roba_colmap.api.mapper.run_mapper", lambda **given: calls.append(given))
    monkeypatch.chdir(tmp_path)
    Path("cameras.txt").write_text("3\r\n5\r\n")

    def call(*words):
        assert main(words) == 0
        arguments = calls.pop()
        assert (arguments.pop("database_path"), arguments.pop("output_path")) == ("db", "out")
        return arguments, capsys.readouterr().err

    return call


@pytest.mark.parametrize(
    ("flags", "arguments", "options"),
    [
        ("--Mapper.ba_global_function_tolerance=0.000001", {}, {}),
        ("--Mapper.ba_global_function_tolerance 0.01", {}, {"ba_function_tolerance": 0.01}),
        (
            "--ba_function_tolerance 1e-7 --Mapper.ba_global_function_tolerance 0.01",
            {},
            {"ba_function_tolerance": 1e-7},
        ),
        ("--GlobalMapper.num_threads -1 --Mapper.random_seed 7", {}, {"random_seed": 7}),
        ("--Mapper.random_seed 7 --default_random_seed 3", {}, {"random_seed": 7}),
        ("--default_random_seed 3 --Mapper.random_seed -1", {}, {"random_seed": 3}),
        ("--Mapper.random_seed -1", {}, {"random_seed": -1}),
        ("--Mapper.num_threads 0 --Mapper.ba_global_max_num_iterations -1", {}, {}),
        ("--Mapper.min_num_matches 0", {}, {"min_num_matches": 5}),
        ("--log_level 2 --log_to_stderr 1", {}, {"verbose": True}),
        ("--log_level 0 --Mapper.ba_use_gpu 0 --Mapper.max_runtime_seconds -1", {}, {}),
        ("--Mapper.ba_refine_sensor_from_rig 1", {}, {"refine_sensor_from_rig": True}),
        ("--GlobalMapper.ra_use_gravity 1", {}, {"use_gravity": True}),
        ("--GlobalMapper.ba_ceres_max_num_iterations 9", {}, {"ba_max_num_iterations": 9}),
        ("--GlobalMapper.ba_ceres_loss_function_scale 2", {}, {"ba_loss_scale_px": 2.0}),
        ("--GlobalMapper.skip_bundle_adjustment 1", {"stop_after": "triangulation"}, {}),
        ("--Mapper.extract_colors off --image_path photos", {"image_path": None}, {}),
        ("--Mapper.image_list_path=a=b.txt", {"image_list_path": "a=b.txt"}, {}),
        ("--Mapper.constant_camera_list_path cameras.txt", {}, {"constant_camera_ids": (3, 5)}),
        ("--Mapper.constant_rig_list_path cameras.txt", {}, {"constant_rig_ids": (3, 5)}),
        ("--Mapper.constant_rig_list_path= --Mapper.constant_camera_list_path=", {}, {}),
        ("--Mapper.max_runtime_seconds 0 --Mapper.snapshot_path= --project_path=", {}, {}),
        ("--image_list_path= --input_path=", {"image_list_path": None}, {}),
        ("--Mapper.image_list_path=", {"image_list_path": None}, {}),
        (
            "--Mapper.ba_refine_focal_length 0 --Mapper.ba_refine_principal_point 0 "
            "--Mapper.ba_refine_extra_params false --Mapper.min_num_matches 32",
            {},
            {"refine_intrinsics": False, "refine_principal_point": False, "min_num_matches": 32},
        ),
        (
            "--output_format txt --BundleAdjustment.optimize_intrinsics 0 "
            "--BundleAdjustment.max_num_iterations 5 --Thresholds.min_inlier_num 40",
            {"output_type": "TXT"},
            {"refine_intrinsics": False, "ba_max_num_iterations": 5, "min_num_matches": 40},
        ),
    ],
)
@pytest.mark.parametrize("command", ["mapper", "global_mapper"])
def test_flags_with_a_meaning_are_honoured(command, flags, arguments, options, call):
    expected = arguments | {"options": Options(**options)}
    assert call(command, *PATHS, *flags.split()) == (expected, "")


@pytest.mark.parametrize(
    "flags",
    [
        "--Mapper.init_min_tri_angle 4 --Mapper.ba_use_gpu 1 --Mapper.ba_local_num_images=9",
        # From GLOMAP's guide.
        "--RelPoseEstimation.max_epipolar_error 4 --TrackEstablishment.max_num_tracks 8000",
        "--GlobalPositioning.max_num_iterations 50 --skip_retriangulation 1",
        "--GlobalPositioning.use_gpu 1 --BundleAdjustment.use_gpu",
    ],
)
def test_idle_flags_are_listed_in_one_line(flags, call):
    names = ", ".join(word.partition("=")[0] for word in flags.split() if word.startswith("--"))
    warning = f"roba-colmap: warning: these have no effect on this mapper: {names}\n"
    assert call("mapper", *PATHS, *flags.split()) == ({"options": Options()}, warning)


def test_every_default_that_the_colmap_program_prints_is_accepted(call):
    """The file joins what `colmap mapper -h` prints in 3.7, 3.10 and 3.13."""
    flags = Path(__file__).with_name("colmap_mapper_defaults.txt").read_text().split()
    arguments, warning = call("mapper", *PATHS, *flags)
    assert arguments["min_model_size"] == 10 and warning.count("\n") == 1


def test_no_flag_is_in_two_tables():
    parts = tables.COUNTERPARTS, tables.SWITCHES, tables.HABITS, tables.REFUSED, tables.IDLE
    assert sum(map(len, parts)) + len(tables.PRIOR_DEVIATIONS) + 1 == len(tables.KNOWN)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--Mapper.init_min_tri_angel 4", "(did you mean --Mapper.init_min_tri_angle?)"),
        ("--GlobalMapper.typo=1 --Maper.num_threads 2", "typo is no flag of a mapper; --Maper."),
        ("--log_levle 1", "unrecognized arguments: --log_levle"),
        ("--Mapper.multiple_models 2", "multiple_models must be 0 or 1"),
        ("--Mapper.num_threads many", "--Mapper.num_threads must be a whole number"),
        ("--Mapper.num_threads --verbose 1", "--Mapper.num_threads needs a value"),
        ("--Mapper.ba_global_function_tolerance nan", "ba_function_tolerance must be"),
        ("--Mapper.ba_global_function_tolerance -1", "ba_function_tolerance must be"),
        ("--Mapper.ba_use_gpu 1 --max_num_models 0", "max_num_models must be"),
        ("--output_format ply", "invalid choice"),
        ("--ba_loss_scale_px 0", "ba_loss_scale_px must be"),
        ("--constant_camera_ids 1,x", "expected ids"),
        ("--Mapper.fix_existing_images 2", "expected 0 or 1"),
        ("--overwrite_priors_covariance 1", "needs use_prior_position 1"),
        ("--overwrite_priors_covariance 1 --prior_position_std_x a", "std_x must be a number"),
        ("--GlobalMapper.skip_global_positioning 1", "always solves for all poses"),
        ("--BundleAdjustment.optimize_rotations 0", "always solves for all poses"),
        ("--Mapper.max_runtime_seconds 60", "no partial model"),
    ],
)
def test_other_flags_are_refused_in_one_line(flags, message, capsys):
    assert main(["mapper", *PATHS, *flags.split()]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("command", "count"),
    [("mapper", 20), ("global_mapper", 30), ("mapper --Mapper.min_num_matches 9", 9)],
)
def test_a_project_gives_the_flags_that_the_command_line_lacks(command, count, call):
    Path("a.ini").write_text(PROJECT)
    arguments, warning = call(*command.split(), "--project_path", "a.ini")
    options = Options(min_num_matches=count, random_seed=4)
    assert not arguments.pop("fix_existing_frames", False)
    assert arguments == {"project_path": "a.ini", "options": options}
    assert (": 2 of the settings in a.ini\n" in warning) == (command != "global_mapper")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--Mapper.min_num_matches 9", "--Mapper.min_num_matches 9 (there 20)"),
        ("--min_num_matches=9", "--min_num_matches 9 (there 20)"),
        ("--image_path other", "--image_path other (there ./photos/)"),
        ("--image_path photos --Mapper.fix_existing_images 0 --min_num_matches 20", ""),
        ("--Mapper.init_num_trials 5 --num_threads 1", ""),
    ],
)
def test_a_warning_names_what_overrules_the_project(flags, named, call):
    Path("a.ini").write_text(f"image_path=./photos/\n{PROJECT}")
    _, warnings = call("mapper", "--project_path", "a.ini", *flags.split())
    assert warnings.partition("COLMAP would follow the file: ")[2].strip() == named


def test_a_project_as_people_save_it(call):
    text = '\ufeffdatabase_path = "db"\routput_path=\'out\'\r\n[Mapper]\rimage_list_path=""'
    Path("a.ini").write_bytes(text.encode())
    assert call("mapper", "--project_path=a.ini")[0].keys() == {"project_path", "options"}


def test_model_merger_takes_colmaps_general_flags(call, monkeypatch):
    calls = []
    monkeypatch.setattr("roba_colmap.api.merge.merge_two", lambda **given: calls.append(given))
    Path("a.ini").write_text("input_path1=a\ninput_path2=b\n[Mapper]\nmax_num_models=2")
    flags = "--project_path a.ini --output_path out --default_random_seed 3 --log_level 0"
    assert main(["model_merger", *flags.split()]) == 0
    paths = {"input_path1": "a", "input_path2": "b", "output_path": "out"}
    assert calls == [paths | {"options": Options(random_seed=3)}]


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--project_path", None, "a: cannot read it"),
        ("--project_path", "a=b\nnonsense", "a: line 2 is neither"),
        ("--project_path", "SQLite format 3\0", "a: not a text file"),
        ("--project_path", "[Maper]\nnum_threads=1", "did you mean [Mapper]?"),
        ("--project_path", "[Mapper]\nnum_thread=1", "--Mapper.num_thread in a is no flag"),
        ("--Mapper.constant_camera_list_path", "1\nleft", "a: expected an id"),
    ],
)
def test_bad_files_are_named(flag, text, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if text:
        Path("a").write_text(text)
    assert main(["mapper", *PATHS, flag, "a"]) != 0 and message in capsys.readouterr().err


@pytest.mark.parametrize("ids", [1, "1", [-1], [1.5]])
def test_constant_cameras_must_be_ids(ids):
    with pytest.raises(OptionError, match="constant_camera_ids"):
        Options(constant_camera_ids=ids)


@pytest.fixture(scope="module")
def miscalibrated(tmp_path_factory):
    """Two cameras, whose focal length and distortion the database has wrong."""

    def cameras(focal, k):
        return [make_camera("SIMPLE_RADIAL", focal, [k], 1 + index % 2) for index in range(8)]

    scene = replace(make_scene(camera=cameras(600.0, 0.08)), cameras=cameras(640.0, 0.0))
    return save(scene, tmp_path_factory.mktemp("miscalibrated")) / "database.db"


@pytest.mark.parametrize(
    ("flags", "changed"),
    [
        ("", ["f k", "f k"]),
        ("--Mapper.ba_refine_focal_length 0", ["k", "k"]),
        ("--Mapper.ba_refine_extra_params 0", ["f", "f"]),
        ("--Mapper.ba_refine_principal_point 1", ["f x y k", "f x y k"]),
        ("--refine_intrinsics 0 --BundleAdjustment.optimize_principal_point 1", ["x y", "x y"]),
        ("--constant_camera_ids 2 --Mapper.ba_refine_principal_point 1", ["f x y k", ""]),
    ],
)
def test_only_the_chosen_intrinsics_change(flags, changed, miscalibrated, tmp_path):
    paths = [f"--database_path={miscalibrated}", f"--output_path={tmp_path}"]
    assert main(["mapper", *paths, *flags.split()]) == 0
    model = pycolmap.Reconstruction(tmp_path / "0")
    cameras = json.loads((tmp_path / "report.json").read_text())["cameras"]
    for camera, names in zip(cameras, changed, strict=True):
        differs = model.camera(camera["camera_id"]).params != camera["params"]["before"]
        assert " ".join(np.array([*"fxyk"])[differs]) == names
        assert camera["status"] == ("refined" if names else "held")


def test_an_unknown_constant_camera_is_named(work):
    assert refine(work, constant_camera_ids=[1, 9]).warnings[0].endswith("not in the input: 9")


def test_the_loss_scale_reaches_bundle_adjustment(work):
    refine(work, output="default", stop_after="bundle_adjustment")
    refine(work, stop_after="bundle_adjustment", ba_loss_scale_px=0.1)
    assert compare(work / "out", work / "default").max_l1_deg > 1e-3


def test_bundle_adjustment_can_be_skipped(work, monkeypatch):
    monkeypatch.chdir(work)
    flags = ["--database_path=database.db", "--output_path=out", "--skip_bundle_adjustment=1"]
    assert main(["mapper", *flags]) == 0
    assert compare("out/0", "model").max_l1_deg < 1e-6
