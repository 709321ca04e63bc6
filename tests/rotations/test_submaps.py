"""What submaps of views add to pairs, and what a result says about itself."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import (
    error_deg,
    error_of,
    graph_of,
    make_camera,
    make_drive,
    make_scene,
    random_turns,
    refine,
    save,
    with_camera,
)

import roba_colmap


@pytest.mark.parametrize("model", ["PINHOLE", "OPENCV_FISHEYE", "EQUIRECTANGULAR"])
def test_three_views_beat_pairs_on_a_drive(model, tmp_path):
    errors = np.zeros(2)
    for seed in range(3):
        folder = save(
            make_drive(25, reach=2, camera=make_camera(model), seed=seed), tmp_path / str(seed)
        )
        errors += [error_of(refine(folder, use_triplets=use)) for use in (True, False)]
    assert errors[0] < 0.9 * errors[1]


def test_plain_arrays_get_three_views_too():
    scene = make_drive(25, reach=2)
    graph = graph_of(scene)
    arguments = (
        scene.cam_from_world @ random_turns(np.random.default_rng(0), 25, 1.0),
        graph.pairs,
        np.split(graph.bearings, graph.keypoint_offsets[1:-1]),
        [pair.matches for pair in scene.pairs],
    )
    submaps, pairs = (
        error_deg(
            roba_colmap.solve_rotations(*arguments, roba_colmap.Options(use_triplets=use)),
            scene.cam_from_world,
        )
        for use in (True, False)
    )
    assert submaps < 0.9 * pairs


@pytest.mark.parametrize("kind", ["panorama", "two images"])
def test_without_submaps_the_pairs_result_stands(kind, tmp_path):
    save(make_scene("panorama") if kind == "panorama" else make_scene(count=2), tmp_path)
    assert error_of(refine(tmp_path)) == error_of(refine(tmp_path, use_triplets=False)) < 0.2


@pytest.mark.parametrize("seed", range(2))
def test_flat_ground_does_not_become_a_dome(seed, tmp_path):
    rng = np.random.default_rng(seed)
    ground = rng.uniform([-8, -7, 9.95], [20, 16, 10.05], (1500, 3))
    centres = np.array([[2.4 * x, 3.0 * y, 0.0] for y in range(4) for x in range(6)])
    poses = random_turns(rng, 24, 2.0), centres + rng.normal(0, 0.1, (24, 3))
    scene = make_scene(
        count=24, camera=make_camera("SIMPLE_RADIAL", 800.0, (-0.03,)), points=ground, poses=poses
    )
    report = refine(save(with_camera(scene, make_camera("SIMPLE_RADIAL", 780.0)), tmp_path))
    assert error_of(report) < 0.25 < 1.0 < error_of(refine(tmp_path, refine_intrinsics=False))


@pytest.mark.parametrize("stop_after", ["rotations", "bundle_adjustment"])
@pytest.mark.parametrize(("focal", "kept"), [(606.0, True), (660.0, False)])
def test_a_measured_calibration_moves_only_if_plainly_wrong(focal, kept, stop_after, tmp_path):
    true, stored = make_camera("PINHOLE"), make_camera("PINHOLE", focal)
    true.principal_point_x = stored.principal_point_x = 503.5
    (camera,) = refine(
        save(with_camera(make_scene(camera=true), stored), tmp_path), stop_after=stop_after
    ).cameras
    assert camera.params.after[0] == (focal if kept else pytest.approx(600, rel=0.005))


def with_a_gap(scene, gap, count):
    """Only one pair crosses from image `gap` to the next, with a few matches on one side of it."""
    (link,) = (pair for pair in scene.pairs if (pair.image1, pair.image2) == (gap, gap + 1))
    leftmost = np.argsort(scene.keypoints[gap][link.matches[:, 0], 0])[:count]
    pairs = [pair for pair in scene.pairs if not pair.image1 <= gap < pair.image2]
    return replace(scene, pairs=[*pairs, link._replace(matches=link.matches[leftmost])])


@pytest.mark.parametrize("seed", range(4))
def test_a_weak_link_holds_and_is_named(seed, tmp_path):
    report = refine(save(with_a_gap(make_drive(30, seed=seed), 14, 15), tmp_path))
    link = report.weak_links[0]
    assert (link.name1, link.name2, link.num_matches) == ("000014.jpg", "000015.jpg", 15)
    assert report.reference.after.max_l1_deg < min(3 * link.uncertainty_deg, 2.0)
    assert report.is_sound  # It holds, so the summary does not trouble the user with it.


def test_a_clean_scene_has_no_doubts(clean, tmp_path):
    report = refine(clean, output=tmp_path)
    assert report.converged and report.weak_links == report.warnings == []
    assert report.convergence[0] == report.residual_px.before


def test_a_doubtful_result_says_so(tmp_path):
    report = refine(save(make_drive(60, reach=1, density=4, noise_px=3.0), tmp_path))
    assert error_of(report) > 0.5 and "doubtful" in report.warnings[0]


@pytest.mark.parametrize("limit", [1, 3])
def test_the_limit_bounds_all_iterations(limit, tmp_path):
    save(with_camera(make_scene(), make_camera(focal=700.0)), tmp_path)
    report = refine(tmp_path, max_num_iterations=limit)
    assert len(report.convergence) == limit and report.converged is False
    assert "did not converge" in report.warnings[0]
