"""What release 271c764 offered and stored. This file may grow, but nothing in it may change."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import NoneType

import numpy as np
import pycolmap
import pytest
import test_first_release as first
import test_second_release as second
from priors import WGS84, as_wgs84, noisy, outdoors, set_priors
from scenes import (
    centres_in,
    make_camera,
    make_scene,
    refine,
    rotations_in,
    save,
    snapshot,
    types_by_path,
    with_camera,
)

import roba_colmap
from roba_colmap.cli.main import main

# What had not changed since the second release, such as `Comparison`, is pinned by earlier tests.
SIGNATURES = {
    "mapper": "*, database_path, output_path, input_path=None, fix_existing_frames=False",
    "Options": "*, refine_focal_length='auto', refine_extra_params='auto', "
    "refine_principal_point='auto', refine_sensor_from_rig='auto', constant_camera_ids=(), "
    "use_prior_position=False, prior_position_std_m=(), prior_position_loss_scale=2.8, "
    "ba_loss_scale_px=1.0",
}

# In the notation of the second release's `RESULTS`.
REPORT = {
    "models": [{"left_open": ([str], NoneType)}],
    "cameras": [
        {"model_before": str, "split_from": (int, NoneType), "mount_turn_deg": (float, NoneType)}
    ],
    "images": [{"doubtful": bool, "prior_residual_m": (float, NoneType)}],
    "rejected_pairs": [
        {
            "name1": str,
            "name2": str,
            "reason": {"static", "contradicted", "unconfirmed", "distant", "inconsistent"},
            "num_matches": int,
        }
    ],
    "calibration_changes": [
        {
            "kind": {"lens", "mount", "principal_point", "zoom", "lens_model"},
            "camera_ids": [int],
            "evidence": {"held_out", "significant", "option"},
            "residual_gain": float,
        }
    ],
    "num_position_priors": int,
    "georeference": (
        {
            "coordinate_system": {"WGS84", "CARTESIAN"},
            "origin": ([float], NoneType),
            "num_used": int,
            "far_off": [str],
            "residual_m": (dict.fromkeys(["mean", "median", "max"], float), NoneType),
            "horizontal_noise_m": (float, NoneType),
            "vertical_noise_m": (float, NoneType),
            "uncertainty_deg": (float, NoneType),
        },
        NoneType,
    ),
    "num_added_images": (int, NoneType),
    "num_images_only_in_database": int,
}
SAMPLE = Path(__file__).parents[1] / "format_version_1" / "report-271c764.json"

# Our flags, and what they set. Any two choices differ in some row.
CHOICES = [
    "refine_focal_length",
    "refine_extra_params",
    "refine_principal_point",
    "refine_sensor_from_rig",
]
FLAGS = [
    (
        "refine",
        "--refine_focal_length 1 --refine_extra_params 0 --refine_principal_point auto "
        "--refine_sensor_from_rig 1 --constant_camera_ids 1 --ba_loss_scale_px 2.5 "
        "--use_prior_position 1 --prior_position_std_m 2,3,5 --prior_position_loss_scale 4",
        {
            **dict(zip(CHOICES, [True, False, "auto", True], strict=True)),
            "constant_camera_ids": [1],
            "ba_loss_scale_px": 2.5,
            "use_prior_position": True,
            "prior_position_std_m": [2, 3, 5],
            "prior_position_loss_scale": 4,
        },
    ),
    (
        "mapper",
        "--refine_focal_length 0 --refine_extra_params auto --refine_principal_point 1 "
        "--refine_sensor_from_rig auto --use_prior_position 0",
        {
            **dict(zip(CHOICES, [False, "auto", True, "auto"], strict=True)),
            "use_prior_position": False,
        },
    ),
    (
        "pose_prior_mapper",
        "--refine_focal_length auto --refine_extra_params 1 --refine_principal_point 0 "
        "--refine_sensor_from_rig 0",
        {
            **dict(zip(CHOICES, ["auto", True, False, False], strict=True)),
            "use_prior_position": True,
            "prior_position_std_m": [],
        },
    ),
]
# Those of COLMAP and GLOMAP. `--.` stands for the mapper's prefix.
COLMAP_FLAGS = [
    (
        "--.ba_ceres_loss_function_scale 2 --.ba_refine_principal_point 1 "
        "--.ba_refine_sensor_from_rig 1 --.ba_refine_focal_length 0 --.use_prior_position 1 "
        "--.random_seed 7 --default_random_seed 3 --.num_threads 0 --.min_num_matches 0 "
        "--.ba_global_function_tolerance 1e-6 --.ba_global_max_num_iterations -1 --log_level 0 "
        "--prior_position_std_x 9",
        {
            **dict(zip(CHOICES, [False, "auto", True, True], strict=True)),
            "refine_intrinsics": "auto",
            "ba_loss_scale_px": 2,
            "use_prior_position": True,
            "prior_position_std_m": [],
            "random_seed": 7,
            "num_threads": -1,
            "min_num_matches": 5,
            "ba_function_tolerance": 1e-4,
            "ba_max_num_iterations": 200,
            "verbose": False,
            "stop_after": "bundle_adjustment",
        },
    ),
    (
        "--.refine_sensor_from_rig 0 --.ba_refine_extra_params 0 --.ra_use_gravity 1 "
        "--.constant_camera_list_path cameras.txt --.skip_bundle_adjustment 1 "
        "--default_random_seed 3 --.random_seed -1 --log_level 1 --input_path=",
        {
            **dict(zip(CHOICES, ["auto", False, "auto", False], strict=True)),
            "use_gravity": True,
            "constant_camera_ids": [1],
            "stop_after": "triangulation",
            "random_seed": 3,
            "verbose": True,
            "input_path": None,
        },
    ),
]
PREFIXES = {"mapper": "--Mapper.", "global_mapper": "--GlobalMapper."}
FLAGS += [
    (command, flags.replace("--.", prefix), expected)
    for command, prefix in PREFIXES.items()
    for flags, expected in COLMAP_FLAGS
]
FLAGS += [
    (
        "pose_prior_mapper",
        "--overwrite_priors_covariance 1 --prior_position_std_x 2 --prior_position_std_z 5 "
        "--prior_position_loss_scale 4 --Mapper.use_prior_position 0",
        {
            "use_prior_position": True,
            "prior_position_std_m": [2, 1, 5],
            "prior_position_loss_scale": 4,
        },
    ),
    (
        "pose_prior_mapper",
        "--overwrite_priors_covariance 1 --prior_position_std_y 3",
        {"prior_position_std_m": [1, 3, 1]},
    ),
    (
        "mapper",
        "--BundleAdjustment.max_num_iterations 3 --BundleAdjustment.optimize_principal_point 0 "
        "--BundleAdjustment.optimize_rig_poses 1 --BundleAdjustment.thres_loss_function 2 "
        "--BundleAdjustment.optimize_intrinsics 0 --BundleAdjustment.use_gpu "
        "--Thresholds.min_inlier_num 20 --output_format txt --skip_bundle_adjustment 1",
        {
            "ba_max_num_iterations": 3,
            "refine_principal_point": False,
            "refine_sensor_from_rig": True,
            "ba_loss_scale_px": 2,
            "refine_intrinsics": False,
            "min_num_matches": 20,
            "output_type": "TXT",
            "stop_after": "triangulation",
        },
    ),
]


def flags_of(names_by_prefix):
    return [prefix + name for prefix, names in names_by_prefix.items() for name in names.split()]


# Any value of these is accepted.
IDLE_FLAGS = flags_of(
    {
        "--.": "structure_less_registration_fallback structure_less_registration_only "
        "max_reg_trials max_model_overlap local_ba_min_tri_angle "
        "min_focal_length_ratio max_focal_length_ratio max_extra_param decompose_relative_pose "
        "skip_retriangulation keep_max_num_tracks max_angular_reproj_error_deg "
        "max_normalized_reproj_error min_tri_angle_deg",
        "--.init_": "image_id1 image_id2 num_trials min_num_inliers max_error max_reg_trials "
        "max_forward_motion min_tri_angle",
        "--.abs_pose_": "max_error min_num_inliers min_inlier_ratio",
        "--.filter_": "max_reproj_error min_tri_angle",
        "--.snapshot_": "path images_freq frames_freq",
        "--.ba_": "min_num_residuals_for_multi_threading min_num_residuals_for_cpu_multi_threading "
        "use_gpu gpu_index ceres_use_gpu ceres_gpu_index num_iterations min_track_length "
        "skip_fixed_rotation_stage backend",
        "--.ba_local_": "num_images min_tri_angle function_tolerance max_num_iterations "
        "max_refinements max_refinement_change backend",
        "--.ba_global_": "images_ratio images_freq frames_ratio frames_freq points_ratio "
        "points_freq max_refinements max_refinement_change backend use_pba pba_gpu_index "
        "ignore_redundant_points3D ignore_redundant_points3D_min_coverage_gain",
        "--.tri_": "max_transitivity create_max_angle_error continue_max_angle_error min_angle "
        "merge_max_reproj_error complete_max_reproj_error complete_max_transitivity "
        "re_max_angle_error re_min_ratio re_max_trials ignore_two_view_tracks",
        "--.ra_": "use_stratified max_rotation_error_deg reweighting",
        "--.track_": "intra_image_consistency_threshold required_tracks_per_view "
        "min_num_views_per_track max_num_views_per_track",
        "--.gp_": "loss_function_scale max_num_iterations use_gpu gpu_index",
        "--": "constraint_type ba_iteration_num retriangulation_iteration_num "
        "use_robust_loss_on_prior_position",
        "--log_": "target path severity color to_stderr",
        "--skip_": "preprocessing view_graph_calibration relative_pose_estimation retriangulation "
        "pruning",
        "--ViewGraphCalib.": "thres_lower_ratio thres_higher_ratio thres_two_view_error",
        "--RelPoseEstimation.": "max_epipolar_error",
        "--TrackEstablishment.": "min_num_tracks_per_view max_num_tracks min_num_view_per_track "
        "max_num_view_per_track",
        "--GlobalPositioning.": "use_gpu gpu_index thres_loss_function max_num_iterations",
        "--BundleAdjustment.": "use_gpu gpu_index",
        "--Triangulation.": "complete_max_reproj_error merge_max_reproj_error min_angle "
        "min_num_matches",
        "--Thresholds.": "max_angle_error max_reprojection_error max_rotation_error "
        "max_epipolar_error_E max_epipolar_error_F max_epipolar_error_H min_triangulation_angle "
        "min_inlier_ratio",
    }
)
# The first value of each is accepted. The second asks for a result that the mapper cannot give.
BOUND_FLAGS = {
    "--.max_runtime_seconds": (-1, 60),
    **dict.fromkeys(
        flags_of(
            {
                "--.": "ba_skip_joint_optimization_stage",
                "--.skip_": "rotation_averaging track_establishment global_positioning",
                "--skip_": "rotation_averaging global_positioning",
            }
        ),
        (0, 1),
    ),
    **dict.fromkeys(
        flags_of(
            {
                "--.ba_refine_": "rig_from_world points3D",
                "--.gp_optimize_": "positions points scales",
                "--GlobalPositioning.optimize_": "positions points scales",
                "--BundleAdjustment.optimize_": "rotations translation points",
            }
        ),
        (1, 0),
    ),
}
PROJECT = """\
# As COLMAP writes it, with a section for each of its commands.
database_path=database.db
output_path=elsewhere
input_path=
default_random_seed=4
[BundleAdjustment]
max_num_iterations=100
[Mapper]
min_num_matches=20
ba_global_max_num_iterations=5
[GlobalMapper]
min_num_matches=30
"""

run = second.run


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name, monkeypatch):
    monkeypatch.setattr(first, "SIGNATURES", SIGNATURES)
    first.test_arguments_keep_their_names_places_and_defaults(name)


def test_a_database_may_be_an_open_one(work):
    with pycolmap.Database.open(work / "database.db") as database:
        reports = [
            roba_colmap.mapper(database_path=database, output_path=work / "mapped"),
            roba_colmap.refine(database_path=database, output_path=work / "refined"),
            roba_colmap.refine_rotations(pycolmap.Reconstruction(work / "model"), database),
        ]
        comparison = roba_colmap.compare(work / "model", work / "text", database_path=database)
        assert database.num_images() == 8
    assert [report.pair_counts.used for report in reports] == [28] * 3
    assert comparison.score1.num_pairs == 28


def test_the_report_keeps_its_fields_and_types():
    second.assert_declares(roba_colmap.Report, REPORT, "Report")


@pytest.mark.parametrize(("command", "flags", "expected"), FLAGS, ids=range(len(FLAGS)))
def test_flags_keep_their_meaning(command, flags, expected, run, work):
    scene = outdoors(make_scene())
    set_priors(work, scene.centres, gravity=scene.cam_from_world @ [0.0, 0.0, -1.0])
    Path("cameras.txt").write_text("1\n")
    found = run(command, "--database_path=database.db", *flags.split())
    report = json.loads(Path("out/report.json").read_text())
    found["stop_after"] = report["stop_after"]
    assert {name: found.get(name) for name in expected} == expected
    assert (report["georeference"] is not None) == found["use_prior_position"]


@pytest.mark.parametrize("command", PREFIXES)
def test_flags_without_effect_are_accepted_and_named(command, run, capsys):
    words = [f"{flag}=1" for flag in IDLE_FLAGS]
    words += [f"{flag}={accepted}" for flag, (accepted, _) in BOUND_FLAGS.items()]
    words = [word.replace("--.", PREFIXES[command]) for word in words]
    defaults = json.loads(SAMPLE.read_text())["options"] | {"use_prior_position": False}
    assert defaults.items() <= run(command, "--database_path=database.db", *words).items()
    assert f"{PREFIXES[command]}init_num_trials" in capsys.readouterr().err


def test_flags_that_ask_for_too_much_or_are_misspelt_are_refused(work, monkeypatch, capsys):
    monkeypatch.chdir(work)
    for flag, (_, refused) in (BOUND_FLAGS | {"--.init_num_trails": (None, 1)}).items():
        flag = flag.replace("--.", "--Mapper.")
        words = ["mapper", "--database_path=database.db", "--output_path=out", f"{flag}={refused}"]
        assert main(words) == 2 and flag in capsys.readouterr().err, flag
    assert not Path("out").exists()


@pytest.mark.parametrize(("command", "min_num_matches"), [("mapper", 20), ("global_mapper", 30)])
def test_a_project_file_counts_unless_a_flag_overrules_it(command, min_num_matches, run):
    Path("project.ini").write_text(PROJECT)
    flag = f"{PREFIXES[command]}ba_global_max_num_iterations=3"
    expected = {
        "project_path": "project.ini",
        "database_path": "database.db",
        "random_seed": 4,
        "min_num_matches": min_num_matches,
        "ba_max_num_iterations": 3,
    }
    assert expected.items() <= run(command, flag, "--project_path", "project.ini").items()


@pytest.mark.parametrize(
    "flag",
    [None, "--fix_existing_frames", "--Mapper.fix_existing_frames", "--Mapper.fix_existing_images"],
)
def test_the_mapper_adds_images_to_a_model(flag, run, work):
    refine(work, output="part", image_list_path="list.txt", stop_after="triangulation")
    words = [flag, "1"] if flag else []
    found = run("mapper", "--database_path=database.db", "--input_path=part", *words)
    assert (found["input_path"], found["fix_existing_frames"]) == ("part", bool(flag))
    report = json.loads(Path("out/report.json").read_text())
    assert report["num_added_images"] == 2
    assert [(model["folder"], model["num_images"]) for model in report["models"]] == [(".", 8)]
    for poses_in in (rotations_in, centres_in):
        assert (np.abs(poses_in("out")[:6] - poses_in("part")).max() < 1e-12) == bool(flag)


def test_the_compile_command(capsys):
    """Only its help, as it takes long on an empty cache."""
    with pytest.raises(SystemExit, match="0"):
        main(["compile", "--help"])
    assert "--progress" in capsys.readouterr().out


def save_the_samples_scene(folder):
    """It has a wrong focal length, a false pair, and GPS positions of which one is far off."""
    scene = with_camera(outdoors(make_scene()), make_camera(focal=660.0, prior=False))
    pair, *others = scene.pairs
    false = pair._replace(matches=np.c_[pair.matches[:, 0], pair.matches[::-1, 1]])
    positions = noisy(scene.centres, 0.1)
    positions[3] += 50.0
    set_priors(save(replace(scene, pairs=[false, *others]), folder), as_wgs84(positions), WGS84)


def test_the_sample_report_is_written_over_with_all_its_fields(clean, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_the_samples_scene(tmp_path)
    out = tmp_path / "out"
    shutil.copytree(clean / "model", out / "0", ignore=shutil.ignore_patterns("*.json"))
    shutil.copyfile(SAMPLE, out / "report.json")
    before = snapshot(out)

    # The stored inputs and settings repeat the run.
    stored = json.loads(SAMPLE.read_text())
    settings = dict(stored["options"])
    arguments = {
        name: settings.pop(name) for name in ("output_type", "min_model_size", "max_num_models")
    }
    options = roba_colmap.Options(**settings)
    report = roba_colmap.mapper(output_path=out, options=options, **stored["inputs"], **arguments)
    after = snapshot(out)
    assert after.keys() == before.keys()
    assert all(after[name] != before[name] for name in ("report.json", str(Path("0/images.bin"))))
    assert [warning for warning in report.warnings if "000003.jpg" not in warning] == []

    del stored["seconds"]  # The stages' names may change.
    first.assert_has_fields(report, stored)
    written = json.loads((out / "report.json").read_text())
    assert types_by_path(stored) <= types_by_path(written)
    for name in ("format_version", "inputs", "num_position_priors"):
        assert written[name] == stored[name]
    assert stored["options"].items() <= written["options"].items()
    for name in ("coordinate_system", "num_used", "far_off"):
        assert written["georeference"][name] == stored["georeference"][name]
    assert report.georeference.origin[:2] == pytest.approx(
        stored["georeference"]["origin"][:2], abs=1e-6
    )
    assert [(p.name1, p.name2) for p in report.rejected_pairs] == [("000000.jpg", "000001.jpg")]
    assert ("lens", [1]) in [(c.kind, c.camera_ids) for c in report.calibration_changes]


def test_a_stored_output_folder_is_read_whole_and_written_over(data, tmp_path):
    """By the second release's test, which finds this release's folder in place of its own."""
    case = data / "cases" / "two-components"
    stand_in = tmp_path / "data" / "cases" / "two-components"
    shutil.copytree(case / "output-271c764", stand_in / "output-9587cc2")
    shutil.copyfile(case / "database.db", stand_in / "database.db")
    second.test_a_stored_output_folder_is_read_whole_and_written_over(tmp_path / "data", tmp_path)
