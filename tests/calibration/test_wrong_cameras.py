"""Whole jobs on cameras that are not as declared."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import error_of, make_camera, make_scene, refine, save, with_camera

from benchmarks.captures import wrong_cameras
from benchmarks.captures.capture_files import write_capture
from roba_colmap import Options, compare, refine_rotations


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def kinds(report):
    return [(change.kind, change.evidence) for change in report.calibration_changes]


def shifted(camera, x, y):
    camera.principal_point_x += x
    camera.principal_point_y += y
    return camera


@pytest.fixture(scope="module")
def cropped(tmp_path_factory):
    scene = make_scene(count=12, camera=shifted(make_camera(), 120, -80))
    return save(with_camera(scene, make_camera(prior=False)), tmp_path_factory.mktemp("cropped"))


@pytest.mark.parametrize("stop_after", ["triangulation", "bundle_adjustment"])
def test_a_crop_moves_the_principal_point_and_says_so(stop_after, cropped, tmp_path):
    report = refine(cropped, output=tmp_path, stop_after=stop_after)
    assert report.cameras[0].params.after == pytest.approx([600, 620, 320], abs=3)
    assert error_of(report) < 0.06 and kinds(report)[-1] == ("principal_point", "held_out")
    (warning,) = report.warnings
    assert "--refine_principal_point 0" in warning


def test_a_principal_point_that_is_held_counts_in_the_uncertainty(cropped, tmp_path):
    held = refine(cropped, output=tmp_path, refine_principal_point=False)
    assert held.cameras[0].params.after[1:] == [500, 400]
    scene = make_scene(count=12, camera=shifted(make_camera(), 5, -4), noise_px=0.3)
    report = refine(save(with_camera(scene, make_camera()), tmp_path))
    assert "principal_point" not in dict(kinds(report))
    assert error_of(report) < 3 * np.mean([image.uncertainty_deg for image in report.images])


def test_a_models_camera_stays_unless_a_flag_frees_it(cropped, tmp_path):
    arguments = {"model": "reference", "output": tmp_path, "stop_after": "bundle_adjustment"}
    assert refine(cropped, **arguments).cameras[0].params.after == [600, 500, 400]
    report = refine(cropped, **arguments, refine_principal_point=True)
    assert report.cameras[0].params.after == [
        600,
        pytest.approx(620, abs=2),
        pytest.approx(320, abs=2),
    ]
    assert kinds(report) == [("principal_point", "option")]


@pytest.mark.parametrize("stop_after", ["rotations", "bundle_adjustment"])
def test_a_zoom_gives_each_image_a_camera(stop_after, tmp_path):
    focal_px = np.linspace(520, 800, 10)
    scene = make_scene(count=10, camera=[make_camera(focal=focal) for focal in focal_px])
    save(with_camera(scene, make_camera(prior=False)), tmp_path)
    report = refine(tmp_path, stop_after=stop_after)
    model = pycolmap.Reconstruction(tmp_path / "out")
    found = [model.image(i).camera.focal_length for i in sorted(model.images)]
    assert found == pytest.approx(focal_px, rel=0.01) and error_of(report) < 0.1
    assert [camera.split_from for camera in report.cameras] == [None] + 9 * [1]
    assert len(refine(tmp_path, model="reference", refine_intrinsics=True).cameras) == 1
    assert len(refine(tmp_path, refine_focal_length=False).cameras) == 1


def test_an_action_camera_becomes_a_fisheye(rng, tmp_path):
    write_capture(tmp_path, wrong_cameras.action_camera(rng, num_images=20))
    report = refine(tmp_path, stop_after="triangulation")
    (camera,) = report.cameras
    assert (camera.model_before, camera.model) == ("SIMPLE_RADIAL", "OPENCV_FISHEYE")
    assert camera.params.after[0] == pytest.approx(1920 / np.radians(120), rel=0.005)
    assert error_of(report) < 0.05 and report.reprojection_error_px.after < 0.8


def test_a_pinhole_with_distortion_gets_radial_terms(tmp_path):
    scene = make_scene(count=12, camera=make_camera("RADIAL", extra=(0.12,)), noise_px=0.3)
    report = refine(save(with_camera(scene, make_camera()), tmp_path))
    assert report.cameras[0].model == "RADIAL"
    assert report.cameras[0].params.after[3] == pytest.approx(0.12, abs=0.02)


@pytest.mark.parametrize(
    ("model", "extra", "declared_extra"),
    [
        ("OPENCV", (-0.05, 0.01, 0.002, -0.001), (-0.05, 0.01, 0.002, -0.001)),
        ("THIN_PRISM_FISHEYE", (0.02, 0, 0.001, 0.001), (0.0, 0, 0.001, 0.001)),
        ("FOV", (0.7,), ()),
        ("EUCM", (0.5, 1.0), ()),
        ("SIMPLE_DIVISION", (-0.1,), ()),
    ],
)
def test_every_model_is_calibrated_and_stays_itself(model, extra, declared_extra, tmp_path):
    scene = make_scene(count=12, camera=make_camera(model, 600.0, extra), noise_px=0.3)
    save(with_camera(scene, make_camera(model, 680.0, declared_extra)), tmp_path)
    report = refine(tmp_path, stop_after="triangulation")
    (camera,) = report.cameras
    assert camera.model == model and camera.params.after[0] == pytest.approx(600, rel=0.005)
    assert error_of(report) < 0.05 and report.reprojection_error_px.after < 0.45


def test_a_long_lens_is_found_from_a_short_guess(rng, tmp_path):
    report = refine(write_capture(tmp_path, wrong_cameras.long_lens(rng, num_images=12, factor=6)))
    assert report.cameras[0].params.after[0] == pytest.approx(6 * 2304, rel=0.05)
    assert error_of(report) < 0.2


@pytest.mark.parametrize("choice", ["auto", True])
@pytest.mark.parametrize("turn_deg", [0.0, 0.3])
def test_a_bent_mount_is_turned_back_and_the_baseline_keeps_the_scale(
    turn_deg, choice, rng, tmp_path
):
    write_capture(tmp_path, wrong_cameras.bent_rig(rng, num_frames=8, turn_deg=turn_deg))
    report = refine(tmp_path, stop_after="bundle_adjustment", refine_sensor_from_rig=choice)
    assert [camera.status for camera in report.cameras] == 2 * ["not_demanded"]
    assert report.cameras[1].mount_turn_deg == pytest.approx(turn_deg, abs=0.03)
    assert bool(kinds(report)) == (turn_deg > 0 or choice is True)
    model = pycolmap.Reconstruction(tmp_path / "out")
    mount = model.rig(1).sensor_from_rig(model.camera(2).sensor_id)
    assert np.linalg.norm(mount.translation) == pytest.approx(0.5, abs=1e-9)
    assert compare(tmp_path / "out", tmp_path / "reference").positions.scale == pytest.approx(
        1.0, abs=0.01
    )


def test_a_live_reconstruction_gets_its_mount_turned(rng, tmp_path):
    write_capture(tmp_path, wrong_cameras.bent_rig(rng, num_frames=8))
    refine(
        tmp_path, stop_after="triangulation", refine_intrinsics=False, refine_sensor_from_rig=False
    )
    model = pycolmap.Reconstruction(tmp_path / "out")
    refine_rotations(model, tmp_path / "database.db", Options(refine_sensor_from_rig=True))
    mount = model.rig(1).sensor_from_rig(model.camera(2).sensor_id)
    assert np.degrees(mount.rotation.angle()) < 0.03


def test_a_mount_can_be_held(rng, tmp_path):
    write_capture(tmp_path, wrong_cameras.bent_rig(rng, num_frames=8))
    report = refine(tmp_path, stop_after="bundle_adjustment", refine_sensor_from_rig=False)
    assert report.cameras[1].mount_turn_deg < 1e-6


@pytest.mark.parametrize("stop_after", ["rotations", "bundle_adjustment"])
@pytest.mark.parametrize(
    ("option", "changed"),
    [("focal_length", [0]), ("extra_params", [3]), ("principal_point", [1, 2])],
)
def test_each_flag_frees_its_own_part_of_a_right_camera(option, changed, stop_after, tmp_path):
    save(make_scene(camera=make_camera("SIMPLE_RADIAL", extra=(0.02,))), tmp_path)
    (camera,) = refine(tmp_path, stop_after=stop_after, **{f"refine_{option}": True}).cameras
    assert (
        np.flatnonzero(np.not_equal(camera.params.before, camera.params.after)).tolist() == changed
    )


def test_only_the_cropped_one_of_two_cameras_moves(tmp_path):
    true = [make_camera(), shifted(make_camera(camera_id=2), 110, 70)] * 6
    scene = make_scene(count=12, camera=true)
    report = refine(save(replace(scene, cameras=[true[0], make_camera(camera_id=2)] * 6), tmp_path))
    assert report.cameras[0].params.after[1:] == pytest.approx([500, 400], abs=3)
    assert report.cameras[1].params.after[1:] == pytest.approx([610, 470], abs=3)
