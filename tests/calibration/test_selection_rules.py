"""Each rule of self-calibration, on cameras that need it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pycolmap
import pytest
from scenes import error_of, graph_of, make_camera, make_scene, refine, save, with_camera

from benchmarks.ablate import measure, with_and_without
from benchmarks.captures import synthetic, wrong_cameras
from benchmarks.captures.capture_files import write_capture
from roba_colmap.calibration import hypotheses, model_selection, significance
from roba_colmap.calibration.held_out import confirm
from roba_colmap.calibration.prediction import Prediction
from roba_colmap.linalg.rotations import exp
from roba_colmap.rotations.blocks import Calibration
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import solve_roughly
from roba_colmap.scene.lenses import FOCAL_LENGTH


def kinds(report):
    return [change.kind for change in report.calibration_changes]


def test_a_right_camera_costs_no_trial(clean, tmp_path):
    def num_trials():
        real = model_selection.try_hypothesis
        with mock.patch.object(model_selection, "try_hypothesis", wraps=real) as trial:
            assert kinds(refine(clean, output=tmp_path)) == []
        return trial.call_count

    usual, off = with_and_without("prediction", num_trials)
    assert usual == 0 < off


def test_submaps_look_for_no_zoom_that_the_pairs_do_not_hint_at(clean, tmp_path):
    def looks_with_submaps():
        with mock.patch.object(Prediction, "of", autospec=True, side_effect=Prediction.of) as of:
            refine(clean, output=tmp_path)
        calls = (call.args for call in of.call_args_list)
        return any(own.estimate.submaps and each.fault == "zoom" for own, each in calls)

    assert with_and_without("zoom hint", looks_with_submaps) == (False, True)


def test_lenses_that_only_fit_the_noise_fail_on_held_out_matches():
    def is_confirmed(seed):
        points = np.random.default_rng(seed).uniform([-2, -2, 7], [2, 2, 13], (24, 3))
        cameras = [make_camera("RADIAL", camera_id=i + 1) for i in range(2)]
        scene = make_scene("slide", 2, camera=cameras, points=points, seed=seed)
        graph = graph_of(scene, free_lenses=True)
        simpler = solve_roughly(Estimate.start(graph, scene.cam_from_world))
        hypothesis = hypotheses.wrong_lens(simpler)
        calibration = hypothesis.apply(simpler.calibration, hypothesis.cameras)
        trial = solve_roughly(simpler.with_calibration(calibration))
        return confirm(hypothesis, simpler, trial)[0].any()

    usual, off = with_and_without("held-out test", lambda: sum(map(is_confirmed, range(20))))
    assert usual < off / 2


def test_a_bent_mount_does_not_pass_for_a_wrong_lens(tmp_path):
    def from_exif(camera):
        size = camera.mean_focal_length(), camera.width, camera.height
        plain = pycolmap.Camera.create_from_model_name(camera.camera_id, "SIMPLE_RADIAL", *size)
        plain.has_prior_focal_length = True
        return plain

    capture = wrong_cameras.bent_rig(np.random.default_rng(0), num_frames=8, turn_deg=0.1)
    photos = [replace(photo, camera=from_exif(photo.camera)) for photo in capture.photos]
    write_capture(tmp_path, replace(capture, photos=photos))
    usual, off = with_and_without("mounts first", refine, tmp_path)
    assert (kinds(usual), kinds(off)) == (["mount"], ["lens"])


def test_a_fisheye_is_found_behind_two_radial_terms(tmp_path):
    points = np.random.default_rng(0).uniform([-7, -5, 3], [7, 5, 8], (300, 3))
    scene = make_scene(count=12, camera=make_camera("OPENCV_FISHEYE"), noise_px=0.3, points=points)
    save(with_camera(scene, make_camera("RADIAL")), tmp_path)
    usual, off = with_and_without("fisheye by barrel", refine, tmp_path)
    assert usual.cameras[0].model == "OPENCV_FISHEYE" and error_of(usual) < 0.1 * error_of(off)


def test_a_closed_panorama_corrects_a_focal_length_that_is_nearly_right(tmp_path):
    poses = exp(np.outer(np.arange(16) * np.pi / 8, [0, 1, 0])), np.zeros((16, 3))
    points = np.random.default_rng(0).normal(0, 5, (1500, 3))
    scene = make_scene(count=16, poses=poses, points=points)
    save(with_camera(scene, make_camera(focal=602.0)), tmp_path)
    usual, off = with_and_without("bias of panoramas", refine, tmp_path)
    assert error_of(usual) < 0.03 and error_of(off) > 0.1


@pytest.mark.slow
def test_a_search_finds_the_lens_of_cube_faces(tmp_path):
    write_capture(tmp_path, synthetic.cube_faces(np.random.default_rng(7), num_stops=5))
    usual, off = with_and_without("focal search", refine, tmp_path)
    assert error_of(usual) < 0.02 and error_of(off) > 1.3 * error_of(usual)


def test_an_uncertain_focal_length_is_determined_if_the_declared_one_is_further_off():
    graph = graph_of(make_scene(count=4), free_lenses=True)
    estimate = Estimate.start(graph, exp(np.zeros((4, 3))))
    changes = np.outer([np.log(3.0)], FOCAL_LENGTH)
    trial = estimate.with_calibration(Calibration(graph, changes, changes != 0.0))
    with mock.patch.object(significance, "lens_deviations", return_value=np.full((1, 3), 0.1)):
        usual, off = with_and_without("open but far off", significance.measure_significance, trial)
    assert off.has_open_focal_length.all() and not usual.has_open_focal_length.any()


def test_averaging_again_with_the_new_lens_finds_a_better_minimum(write_hard_capture, tmp_path):
    write_hard_capture(tmp_path, "shuffled", "reichstag", seed=300)
    usual, off = with_and_without("restart after a new lens", measure, tmp_path)
    assert usual.error_deg < 0.8 * off.error_deg


def test_a_long_step_of_most_lenses_shortens_the_whole_step():
    cameras = [make_camera(camera_id=i + 1) for i in range(12)]
    calibration = Calibration.of(graph_of(make_scene(count=12, camera=cameras)))
    step = np.zeros_like(calibration.changes)
    step[0, 0] = 1.0
    assert calibration.step_share(step) == 1.0
    step[:, 0] = 1.0
    shares = with_and_without("short calibration steps", lambda: calibration.step_share(step))
    assert shares == pytest.approx((0.2, 1.0))
