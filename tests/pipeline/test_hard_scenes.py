"""Lenses, motions and matches that break the paper's assumptions."""

from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from scenes import (
    error_deg,
    error_of,
    graph_of,
    make_camera,
    make_poses,
    make_scene,
    merge,
    random_turns,
    refine,
    save,
    with_camera,
)

from benchmarks.captures.large import Size, simulate_large
from roba_colmap.io.paper_simulation import SETTINGS, simulate
from roba_colmap.io.records import CAMERA_MODELS
from roba_colmap.linalg.rotations import exp
from roba_colmap.pipeline.robust_method import RobustOptions, solve_robust
from roba_colmap.rotations.initialization import average_rotations


def statuses(report):
    return {image.name: image.status for image in report.images if image.status != "ok"}


@pytest.mark.parametrize("model", CAMERA_MODELS.values())
def test_every_camera_model(model, tmp_path):
    extra = {"FOV": (0.5,), "EUCM": (0.5, 1.1)}.get(model, (0.02,))
    camera = make_camera(model, 500.0, extra[: len(make_camera(model).extra_params_idxs())])
    report = refine(save(make_scene(camera=camera), tmp_path), stop_after="triangulation")
    assert error_of(report) < (0.2 if model == "EQUIRECTANGULAR" else 0.06)
    assert report.cameras[0].params.after == camera.params.tolist()
    assert report.models[0].num_points > 150 and report.reprojection_error_px.after < 0.8


def test_rays_behind_a_spherical_camera_count(tmp_path):
    points = np.random.default_rng(0).uniform([-4, -3, -10], [4, 3, -4], (250, 3))
    report = refine(
        save(
            make_scene(camera=make_camera("EQUIRECTANGULAR"), points=points, noise_px=0.1), tmp_path
        )
    )
    assert error_of(report) < 0.05 and report.match_counts.dropped < 20


@pytest.mark.parametrize("model", ["SIMPLE_FISHEYE", "OPENCV_FISHEYE"])
def test_fisheye_rays_beyond_90_degrees_are_dropped_and_counted(model, tmp_path):
    scene = make_scene(camera=make_camera(model, 230.0), noise_px=0.2)
    scene.keypoints[0][:10] = [500 + 230 * np.radians(110), 400]
    scene.keypoints[0][10] = np.nan
    report = refine(save(scene, tmp_path))
    lost = sum(np.sum(pair.matches[:, 0] <= 10) for pair in scene.pairs if pair.image1 == 0)
    assert report.num_matches_without_bearing == lost > 0
    assert error_of(report) < 0.05


@pytest.mark.parametrize(
    ("model", "focal", "prior"),
    [
        ("SIMPLE_RADIAL", 630.0, True),
        ("SIMPLE_RADIAL", 1200.0, False),
        ("OPENCV", 450.0, False),
        ("OPENCV_FISHEYE", 700.0, True),
    ],
)
def test_wrong_intrinsics_are_corrected(model, focal, prior, tmp_path):
    scene = make_scene(count=12, camera=make_camera(model, 600.0, (-0.06,)), outliers=0.05)
    save(with_camera(scene, make_camera(model, focal, prior=prior)), tmp_path)
    report = refine(tmp_path)
    camera = pycolmap.Reconstruction(tmp_path / "out").camera(1)
    assert (
        report.cameras[0].status == "refined"
        and report.cameras[0].params.after == camera.params.tolist()
    )
    assert camera.mean_focal_length() == pytest.approx(600, rel=0.005)
    assert camera.params[camera.extra_params_idxs()[0]] == pytest.approx(-0.06, abs=0.015)
    assert 10 * error_of(report) < error_of(refine(tmp_path, refine_intrinsics=False))


def test_only_the_wrong_one_of_many_cameras_changes(tmp_path):
    scene = make_scene(count=12, camera=[make_camera(camera_id=i + 1) for i in range(12)])
    scene.cameras[3] = make_camera(focal=680.0, camera_id=4)
    report = refine(save(scene, tmp_path))
    assert report.cameras[3].params.after[0] == pytest.approx(600, rel=0.005)
    assert sum(camera.status == "refined" for camera in report.cameras) == 1


@pytest.mark.parametrize(("focal", "measured"), [(622.0, False), (680.0, True)])
def test_one_wrong_camera_shows_in_its_own_residuals(focal, measured, tmp_path):
    cameras = [
        make_camera("SIMPLE_RADIAL", extra=(0.01 * measured,), camera_id=i + 1) for i in range(12)
    ]
    scene = make_scene(count=12, camera=cameras)
    scene.cameras[3] = make_camera("SIMPLE_RADIAL", focal, (0.01 * measured,), camera_id=4)
    assert refine(save(scene, tmp_path)).cameras[3].params.after[0] == pytest.approx(600, rel=0.01)


def test_a_measured_camera_with_the_wrong_distortion_is_repaired(tmp_path):
    scene = make_scene(camera=make_camera("SIMPLE_RADIAL", extra=(-0.04,)))
    report = refine(
        save(with_camera(scene, make_camera("SIMPLE_RADIAL", extra=(-0.02,))), tmp_path)
    )
    assert report.cameras[0].params.after[3] == pytest.approx(-0.04, abs=0.005)


def test_a_focal_length_within_the_slack_stays(tmp_path):
    scene = with_camera(make_scene(count=20, noise_px=0.2), make_camera(focal=601.0))
    assert refine(save(scene, tmp_path)).cameras[0].status == "not_demanded"


def test_a_models_intrinsics_are_held_unless_asked(tmp_path):
    save(with_camera(make_scene(), make_camera(focal=650.0)), tmp_path)
    assert refine(tmp_path, model="reference").cameras[0].status == "held"
    forced = refine(tmp_path, model="reference", refine_intrinsics=True)
    assert forced.cameras[0].params.after[0] == pytest.approx(600, rel=0.005)


@pytest.mark.parametrize(
    ("motion", "model", "status"),
    [
        ("forward", "SIMPLE_RADIAL", "undetermined"),
        ("slide", "PINHOLE", "undetermined"),
    ],
)
def test_intrinsics_that_cannot_be_found_stay_put(motion, model, status, tmp_path):
    stored = make_camera(model, 660.0, prior=False)
    save(with_camera(make_scene(motion, camera=make_camera(model)), stored), tmp_path)
    (camera,) = refine(tmp_path, refine_intrinsics=True).cameras
    assert camera.status == status and camera.params.after == stored.params.tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["panorama", "forward", "slide", "plane", "duplicates"])
def test_hard_motion_is_no_worse_than_the_start(kind, seed, tmp_path):
    if kind == "plane":
        points = np.random.default_rng(seed).uniform([-5, -4, 7], [5, 4, 7], (250, 3))
        scene = make_scene(points=points, seed=seed)
    elif kind == "duplicates":
        rotations, centres = make_poses(np.random.default_rng(seed), "arc", 5)
        scene = make_scene(
            count=10, poses=(rotations.repeat(2, 0), centres.repeat(2, 0)), seed=seed
        )
        scene.keypoints[1::2] = scene.keypoints[::2]
    else:
        scene = make_scene(kind, 10, seed=seed)
    report = refine(save(scene, tmp_path), stop_after="triangulation")
    assert report.image_counts.dropped == 0
    assert error_of(report) < min(0.08, report.reference.before.mean_l1_deg)
    assert error_of(report) < error_of(refine(tmp_path, method="colmap"))


@pytest.mark.parametrize("seed", range(4))
def test_driving_over_a_plane_avoids_its_false_pose(seed, tmp_path):
    rng = np.random.default_rng(seed)
    points = rng.uniform([-6, -5, 8], [6, 5, 8], (400, 3))
    points[:, 2] += 0.9 * points[:, 1]
    poses = random_turns(rng, 15, 2.0), np.outer(np.linspace(0, 2.5, 15), [0, 0, 1])
    scene = make_scene(count=15, points=points, poses=poses, seed=seed)
    assert error_of(refine(save(scene, tmp_path))) < 0.1  # The false one is 5° off.


@pytest.mark.parametrize("method", ["robust", "lm"])
def test_a_panorama_is_written_without_points(method, tmp_path):
    report = refine(
        save(make_scene("panorama"), tmp_path),
        stop_after="bundle_adjustment",
        output_type="TXT",
        method=method,
    )
    model = pycolmap.Reconstruction(tmp_path / "out")
    assert (model.num_reg_images(), model.num_points3D()) == (8, 0)
    assert "panorama" in report.warnings[0]


def test_a_panorama_calibrates_its_lens(tmp_path):
    scene = make_scene("panorama", camera=make_camera("SIMPLE_RADIAL", 600.0, (-0.05,)))
    report = refine(save(with_camera(scene, make_camera("SIMPLE_RADIAL", 640.0)), tmp_path))
    assert (
        report.cameras[0].params.after[0] == pytest.approx(600, rel=0.003)
        and error_of(report) < 0.05
    )


def test_a_slow_video_is_not_mistaken_for_a_panorama(tmp_path):
    centres = np.outer(np.arange(40), [0.012, 0, 0])  # One pixel of parallax for each frame.
    scene = make_scene(count=40, poses=(exp(np.zeros((40, 3))), centres))
    scene = replace(scene, pairs=[pair for pair in scene.pairs if pair.image2 - pair.image1 <= 8])
    assert error_of(refine(save(scene, tmp_path))) < 0.2  # The mistake would cost 1°.


def test_wrong_pairs_are_dropped(tmp_path):
    scene, rng = make_scene(count=12), np.random.default_rng(0)
    for pair in scene.pairs[::4]:
        rng.shuffle(pair.matches[:, 1])
    report = refine(save(scene, tmp_path))
    assert report.pair_counts.dropped == len(scene.pairs[::4]) and error_of(report) < 0.04


def test_weak_and_contradicting_images_are_named(tmp_path):
    scene = make_scene(count=12)
    np.random.default_rng(0).shuffle(scene.keypoints[2])
    pairs = [pair for pair in scene.pairs if pair.image2 != 11]
    last = scene.pairs[-1]
    in_a_corner = np.argsort(scene.keypoints[11][last.matches[:, 1]].sum(axis=1))[:16]
    pairs.append(last._replace(matches=last.matches[in_a_corner]))
    report = refine(save(replace(scene, pairs=pairs), tmp_path))
    assert statuses(report) == {"000002.jpg": "contradicts", "000011.jpg": "weak"}
    assert "Undecided: 000002.jpg (most of its matches do not fit it)" in str(report)
    assert report.reference.after.median_l1_deg < 0.04


def test_uncertainty_agrees_with_the_true_errors(tmp_path):
    ratios = []
    for seed in range(8):
        report = refine(save(simulate(SETTINGS["Fewer views"], seed), tmp_path / str(seed)))
        ratios += [image.error_after_deg / image.uncertainty_deg for image in report.images]
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def test_the_papers_simulation(tmp_path):
    save(simulate(SETTINGS["Baseline"], 0), tmp_path)
    averaging, adam, robust = (
        error_of(refine(tmp_path, method=m)) for m in ("colmap", "adam", "robust")
    )
    assert robust < adam < averaging and robust < 1.26


@pytest.mark.parametrize("size", [Size(300, 9000, 1000), Size(400, 3000, 1000, video=True)])
@pytest.mark.slow
def test_graphs_beyond_the_dense_solver(size, tmp_path):
    scene = simulate_large(size)
    wrong = {camera.camera_id: type(camera)(camera.todict()) for camera in scene.cameras}
    for camera in wrong.values():
        camera.focal_length *= 1.04 if size.video else 1 + 0.05 * np.sin(camera.camera_id)
    save(replace(scene, cameras=[wrong[camera.camera_id] for camera in scene.cameras]), tmp_path)
    report = refine(tmp_path)
    assert error_of(report) < 0.7 * error_of(refine(tmp_path, refine_intrinsics=False))
    focal = np.array([camera.params.after[0] for camera in report.cameras])
    assert (
        np.median(
            np.abs(focal / [camera.focal_length for camera in scene.cameras[: len(focal)]] - 1)
        )
        < 0.005
    )


def test_components_and_isolated_images_of_a_database(tmp_path):
    save(
        merge(
            make_scene(count=5, seed=1),
            make_scene(count=1),
            make_scene(),
            make_scene(count=2, seed=2),
        ),
        tmp_path,
    )
    report = refine(tmp_path, stop_after="triangulation")
    models = [pycolmap.Reconstruction(tmp_path / "out" / name) for name in (".", "1", "2")]
    assert [model.num_reg_images() for model in models] == [8, 5, 2]
    assert all(model.num_points3D() > 100 for model in models)
    assert statuses(report)["000005.jpg"] == "unmatched" and error_of(report) < 0.06


@pytest.mark.parametrize(
    ("count", "overlap", "outliers"), [(24, 1, 0.0), (24, 2, 0.0), (48, 3, 0.1)]
)
def test_sequential_matching_gives_the_right_positions(count, overlap, outliers, tmp_path):
    scene = make_scene("ring", count, outliers=outliers)
    scene = replace(scene, pairs=[p for p in scene.pairs if p.image2 - p.image1 <= overlap])
    refine(save(scene, tmp_path), stop_after="triangulation")
    model = pycolmap.Reconstruction(tmp_path / "out")
    centres = np.array([model.image(i + 1).projection_center() for i in range(count)])
    aligned = pycolmap.estimate_sim3d(centres, scene.centres) * centres
    assert np.linalg.norm(aligned - scene.centres, axis=1).mean() < 0.05  # Of a radius of 7.


def test_trying_both_planar_poses_mends_short_flights_towards_a_wall(monkeypatch):
    def is_wrong(seed):
        rng = np.random.default_rng(seed)
        wall = rng.uniform([-6, -5, 8], [6, 5, 8], (300, 3))
        wall[:, 2] += rng.normal(0, 0.3) * wall[:, 0]
        poses = exp(rng.normal(0, 0.08, (3, 3))), np.outer([0, 1.25, 2.5], [0.3, 0, 1])
        scene = make_scene(count=3, points=wall, poses=poses, seed=seed)
        graph = graph_of(scene)
        found = solve_robust(graph, average_rotations(graph), None, RobustOptions())
        return error_deg(found.rig_from_world, scene.cam_from_world) > 1.0

    with_both = sum(map(is_wrong, range(8)))
    monkeypatch.setattr("roba_colmap.rotations.initialization._MIN_AMBIGUOUS_SHARE", np.inf)
    assert with_both < sum(map(is_wrong, range(8)))
