"""The rules of the first rotations, of the pairs' weights and of the submaps."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import (
    error_deg,
    graph_of,
    make_drive,
    make_poses,
    make_scene,
    merge,
    random_turns,
    refine,
)

from benchmarks.ablate import measure, with_and_without
from benchmarks.captures.capture_files import read_capture, write_capture
from benchmarks.captures.subsets import thin_tracks
from roba_colmap.kernels.two_view import RelativePoses
from roba_colmap.linalg.rotations import angles_deg, inverse
from roba_colmap.rotations import initialization
from roba_colmap.rotations.averaging import average
from roba_colmap.rotations.cycles import weigh_poses
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import fit_baselines
from roba_colmap.rotations.submaps import add_submaps


def at_the_truth(scene):
    return fit_baselines(Estimate.start(graph_of(scene), scene.cam_from_world))


def true_and_false_poses(scene, false_deg):
    """Each pair's true pose and one that is this far off, which both fit alike."""
    first, second = scene.cam_from_world[graph_of(scene).pairs.T]
    true = first @ inverse(second)
    false = random_turns(np.random.default_rng(0), len(true), false_deg) @ true
    ones = np.ones((len(true), 2))
    return RelativePoses(np.stack([true, false], 1), np.zeros((len(true), 2, 3)), ones, 0 * ones)


def test_triangles_tell_two_poses_apart():
    scene = make_scene()
    arguments = graph_of(scene), true_and_false_poses(scene, 10.0)
    usual, off = with_and_without("triangles", weigh_poses, *arguments)
    assert usual[:, 0].min() > 0.95 and np.all(off == 0.5)


def test_poses_that_fit_badly_count_for_less_in_the_average():
    scene = make_scene()
    graph = graph_of(scene)
    poses = true_and_false_poses(scene, 2.0)
    poses.misfit_px[:, 1] = 10.0
    is_false = np.arange(len(graph.pairs)) % 5 < 2
    belief = np.column_stack([~is_false, is_false])
    usual, off = with_and_without("strength by misfit", average, graph, poses, belief)
    assert error_deg(usual, scene.cam_from_world) < 0.5 * error_deg(off, scene.cam_from_world)


def test_of_two_poses_that_fit_alike_the_smaller_turn_wins():
    scenes = (make_drive(40, reach=6, density=3, noise_px=2.0, seed=seed) for seed in range(2))
    scene = merge(*scenes)
    graph = graph_of(scene)
    first, second = scene.cam_from_world[graph.pairs.T]

    def mean_error_deg():
        found = initialization.relative_poses(graph).cam1_from_cam2[:, 0]
        return angles_deg(found, first @ inverse(second)).mean()

    usual, off = with_and_without("small turns", mean_error_deg)
    assert usual < 0.9 * off


@pytest.mark.slow
def test_a_falling_scale_undoes_a_wrong_pair_in_the_tree(write_hard_capture, tmp_path):
    write_hard_capture(tmp_path, "dropped-pairs", "fox", seed=100)
    usual, off = with_and_without("falling scale", measure, tmp_path)
    assert usual.is_right and off.error_deg > 2 * usual.error_deg


def test_weighing_by_parallax_escapes_repeated_windows(data, tmp_path):
    castle = read_capture(data / "scenes" / "castle-P19")
    write_capture(tmp_path, thin_tracks(np.random.default_rng(1), castle, num_matches=8000))
    usual, off = with_and_without("typical parallax", measure, tmp_path)
    assert usual.error_deg < 0.7 * off.error_deg


def with_repeated_windows(share, rise_px):
    """The next window is 150 px further along the epipolar line, and `rise_px` beside it."""
    rng = np.random.default_rng(0)
    scene = make_scene("slide", 10, points=rng.uniform([-3, -3, 7], [3, 3, 9], (200, 3)))
    keypoints = list(scene.keypoints)
    for pair in scene.pairs:
        second, matches = pair.image2, pair.matches
        wrong = rng.random(len(matches)) < share
        beside = keypoints[second][matches[wrong, 1]] + (150.0, rise_px)
        matches[wrong, 1] = len(keypoints[second]) + np.arange(len(beside))
        keypoints[second] = np.vstack([keypoints[second], beside])
    return replace(scene, keypoints=keypoints)


def test_relative_poses_weigh_by_parallax_too():
    """That is compiled into the kernel. Without it, a quarter of these poses are over 1° off."""
    scene = with_repeated_windows(share=0.2, rise_px=12.0)
    graph = graph_of(scene)
    first, second = scene.cam_from_world[graph.pairs.T]
    found = initialization.relative_poses(graph).cam1_from_cam2[:, 0]
    assert np.mean(angles_deg(found, first @ inverse(second)) > 1.0) < 0.1


@pytest.mark.slow
def test_gravity_outweighs_the_drift_of_real_matches(data, tmp_path):
    def error():
        report = refine(data / "cases" / "drive-with-gravity", output=tmp_path, use_gravity=True)
        return report.reference.after.mean_l1_deg

    usual, off = with_and_without("gravity gain", error)
    assert usual < 0.9 * off


def test_a_pair_that_fits_badly_loses_its_weight():
    pairs = at_the_truth(make_scene()).pairs
    pairs.fits.median_px[0] = 5.0
    usual, off = with_and_without("pair weights", lambda: pairs.weights[0])
    assert 0.0 < usual < 0.01 and off > 0.99


def test_a_strained_pair_keeps_its_weight_among_very_precise_ones():
    pairs = at_the_truth(make_scene(noise_px=0.05)).pairs
    pairs.fits.median_px[0] = 0.3
    usual, off = with_and_without("floor of the pair cutoff", lambda: pairs.weights[0])
    assert usual > 0.5 and off < 0.05


def test_a_thin_pair_has_no_such_floor():
    scene = make_scene(noise_px=0.05)
    scene.pairs[0] = scene.pairs[0]._replace(matches=scene.pairs[0].matches[:20])
    pairs = at_the_truth(scene).pairs
    pairs.fits.median_px[0] = 0.3
    usual, off = with_and_without("floor for main pairs only", lambda: pairs.weights[0])
    assert usual < 0.05 and off > 0.5


def test_copies_do_not_set_the_noise():
    rotations, centres = make_poses(np.random.default_rng(0), "arc", 5)
    place = [0, 1, 2, 2, 3, 4]
    scene = make_scene(count=6, poses=(rotations[place], centres[place]))
    scene.keypoints[3] = scene.keypoints[2]
    pairs = [p if p[:2] == (2, 3) else p._replace(matches=p.matches[:12]) for p in scene.pairs]
    usual, off = with_and_without("noise without copies", at_the_truth, replace(scene, pairs=pairs))
    assert usual.noise_px > 0.1 and off.noise_px < 0.001


@pytest.fixture(scope="module")
def drive():
    return at_the_truth(make_drive(60, density=10))


def test_a_typical_image_is_in_two_submaps(drive):
    def typical_cover():
        members = add_submaps(drive).submaps.members
        return np.median(np.bincount(np.concatenate([np.unique(each) for each in members])))

    usual, off = with_and_without("second cover", typical_cover)
    assert usual >= 2 > off


@pytest.mark.slow
def test_submaps_that_overlap_only_in_part_are_more_precise(data):
    usual, off = with_and_without("shifted submaps", measure, data / "scenes" / "trafalgar-39")
    assert usual.error_deg < 0.7 * off.error_deg


def test_a_keypoint_counts_once_in_all_submaps_together(drive):
    def largest_total():
        tracks = add_submaps(drive).submaps.bundle.tracks
        return np.bincount(tracks.keypoint, tracks.share).max()

    usual, off = with_and_without("keypoint shares", largest_total)
    assert usual == pytest.approx(1.0) and off >= 2.0


def test_a_pair_gives_way_to_a_submap_that_has_its_matches(drive):
    usual, off = with_and_without("pair shares", add_submaps, drive)
    assert np.median(usual.pairs.shares / off.pairs.shares) < 0.2


def test_a_pair_keeps_more_weight_for_the_matches_that_submaps_lack(drive, monkeypatch):
    monkeypatch.setattr("roba_colmap.rotations.submap_choice._SUBMAP_BUDGET", 0)
    monkeypatch.setattr("roba_colmap.rotations.submap_choice._MIN_QUOTA", 10)
    usual, off = with_and_without("leftover matches", add_submaps, drive)
    assert np.median(usual.pairs.shares / off.pairs.shares) > 1.5
