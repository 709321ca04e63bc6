"""The rules for copies, static keypoints and pure rotations."""

from unittest import mock

import numpy as np
import pytest
from scenes import (
    error_of,
    graph_of,
    make_camera,
    make_poses,
    make_scene,
    refine,
    save,
    with_camera,
)

from benchmarks.ablate import with_and_without
from benchmarks.captures import synthetic
from benchmarks.captures.capture_files import write_capture
from benchmarks.captures.kinds import make_capture, recipes
from roba_colmap.linalg.rotations import exp
from roba_colmap.matches import pure_rotation
from roba_colmap.matches.copies import without_repeated_pairs
from roba_colmap.matches.static_keypoints import Motion, find_static_keypoints
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import fit_baselines


def test_one_pair_joins_two_sets_of_copies():
    rotations, centres = make_poses(np.random.default_rng(0), "arc", 2)
    scene = make_scene(count=8, poses=(rotations.repeat(4, 0), centres.repeat(4, 0)), noise_px=0.1)
    usual, off = with_and_without("copies", without_repeated_pairs, graph_of(scene))
    assert usual.pairs.tolist() == [[0, 1], [0, 2], [0, 3], [0, 4], [4, 5], [4, 6], [4, 7]]
    assert len(off.pairs) == 28


def num_static(is_still):
    """For a (pairs, points) mask, of a sequence in which each image is matched to the next."""
    num_pairs, num_points = is_still.shape
    pair = np.arange(num_pairs).repeat(num_points)
    keypoints = np.arange(is_still.size)[:, None] + [0, num_points]
    motion = Motion(np.arange(num_pairs)[:, None] + [0, 1], pair, keypoints, is_still.ravel())
    return find_static_keypoints(motion, np.arange(num_pairs + 1).repeat(num_points)).sum()


def test_the_scenery_of_a_camera_that_stands_still_is_not_static():
    is_still = np.ones((10, 30), bool)
    is_still[0] = False
    assert with_and_without("still cameras", num_static, is_still) == (0, 300)


def test_a_few_points_straight_ahead_are_not_static():
    is_still = np.tile(np.arange(30) < 3, (10, 1))
    assert with_and_without("few static keypoints", num_static, is_still) == (0, 33)


@pytest.mark.slow
def test_verifying_again_recovers_the_matches_that_a_background_displaced(tmp_path):
    write_capture(tmp_path, make_capture(recipes("turntable", 0, {})[0], {}))
    usual, off = with_and_without("second verification", refine, tmp_path)
    assert usual.match_counts.used > off.match_counts.used
    assert error_of(usual) < 0.9 * error_of(off)


def test_a_panorama_is_found_through_a_guessed_lens(tmp_path):
    guess = make_camera("SIMPLE_RADIAL", 1200.0, prior=False)
    save(with_camera(make_scene("panorama"), guess), tmp_path)
    assert refine(tmp_path).cameras[0].params.after[0] == pytest.approx(600, rel=0.005)


def test_a_zooming_panorama_reports_its_zoom(tmp_path):
    cameras = [make_camera(focal=focal) for focal in np.linspace(600, 780, 12)]
    scene = make_scene("panorama", 12, camera=cameras, noise_px=0.2)
    report = refine(save(with_camera(scene, make_camera()), tmp_path))
    assert "zoom" in [change.kind for change in report.calibration_changes]


def sliding(steps):
    """An estimate at the truth, of a camera that moves sideways by these steps."""
    centres = np.outer(np.cumsum(steps), [1.0, 0.0, 0.0])
    scene = make_scene(count=len(steps), poses=(exp(0 * centres), centres))
    return fit_baselines(Estimate.start(graph_of(scene), scene.cam_from_world))


def test_a_hopeless_trial_as_a_panorama_ends_early():
    estimate = sliding(np.full(6, 0.08))

    def num_solves():
        with mock.patch.object(pure_rotation, "iterate", wraps=pure_rotation.iterate) as iterate:
            assert not pure_rotation.find_panoramas(estimate, estimate.calibration.free).any()
        return iterate.call_count

    assert with_and_without("short panorama trials", num_solves) == (1, 2)


def test_short_steps_that_add_up_are_no_pure_rotations():
    estimate = sliding(np.full(12, 0.003))
    usual, off = with_and_without(
        "agreement on a place", pure_rotation.mark_pure_rotations, estimate
    )
    assert not usual.fits.is_pure_rotation.any() and off.fits.is_pure_rotation.any()


def test_views_from_one_place_are_more_precise_as_pure_rotations(tmp_path):
    rng = np.random.default_rng(7)
    write_capture(tmp_path, synthetic.cube_faces(rng, num_stops=5, guessed=False))
    usual, off = with_and_without("pure rotations", refine, tmp_path)
    assert error_of(usual) < 0.85 * error_of(off)
