"""Centres and points, on the paths where directions alone would fail."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
from scenes import (
    centre_errors,
    centres_in,
    make_drive,
    make_scene,
    perturb,
    refine,
    rotations_in,
    save,
    snapshot,
    write,
)

from benchmarks.captures.large import Size, simulate_large
from roba_colmap.io.bundle_adjustment import _choose_linear_solver
from roba_colmap.linalg.rotations import angles_deg, exp


def position(scene, folder, **arguments):
    return refine(save(scene, folder), stop_after="triangulation", **arguments)


@pytest.mark.parametrize("method", ["robust", "lm"])
@pytest.mark.parametrize("turn_deg", [0.0, 90.0])
def test_a_drive(turn_deg, method, tmp_path):
    scene = make_drive(turn_deg=turn_deg, outliers=0.05 * (method == "robust"))
    report = position(scene, tmp_path, method=method)
    assert centre_errors(tmp_path / "out", scene.centres).max() < 0.1  # Of a length of 40.
    assert report.warnings == [] and report.reprojection_error_px.after < 0.7


def test_a_turn_on_the_spot_within_a_video(tmp_path):
    along = np.r_[np.arange(8), np.full(6, 8), np.arange(9, 17)] * 0.25
    yaw = np.r_[np.zeros(8), np.linspace(0, 0.5, 6), np.full(8, 0.5)]
    points = np.random.default_rng(0).uniform([-10, -4, 5], [8, 4, 10], (600, 3))
    centres = np.outer(along, [1, 0, 0])
    scene = make_scene(count=22, points=points, poses=(exp(np.outer(yaw, [0, 1, 0])), centres))
    scene = replace(scene, pairs=[p for p in scene.pairs if p.image2 - p.image1 <= 2])
    report = position(scene, tmp_path)
    assert report.models[0].num_images == 22 and report.warnings == []
    assert centre_errors(tmp_path / "out", centres).max() < 0.02


@pytest.mark.parametrize("shares_points", [True, False])
def test_a_part_whose_scale_nothing_fixes_is_named(shares_points, tmp_path):
    scene = make_scene(count=9)
    pairs = [pair for pair in scene.pairs if pair.image2 <= 5 or pair.image1 >= 5]
    if not shares_points:  # Image 5 matches its even keypoints backwards, and the others forwards.
        for index, (first, second, matches, *_) in enumerate(pairs):
            if 5 in (first, second):
                own = matches[:, int(second == 5)]
                pairs[index] = pairs[index]._replace(matches=matches[own % 2 == (first == 5)])
    report = position(replace(scene, pairs=pairs), tmp_path)
    if shares_points:
        assert report.warnings == [] and centre_errors(tmp_path / "out", scene.centres).max() < 0.02
    else:
        assert "000006.jpg to 000008.jpg: doubtful, as too few points" in report.warnings[0]
    assert report.models[0].num_images == 9 and report.reprojection_error_px.after < 0.7


def test_wrong_observations_and_far_points_go(tmp_path):
    points = np.random.default_rng(0).uniform([-4, -3, 4], [4, 3, 10], (300, 3))
    points[250:] *= 1000
    position(make_scene(points=points, outliers=0.15), tmp_path)
    model = pycolmap.Reconstruction(tmp_path / "out")
    manager = pycolmap.ObservationManager(model)
    assert (
        manager.filter_all_points3D(4.5, 0.95)
        == manager.filter_observations_with_negative_depth()
        == 0
    )
    assert 230 < model.num_points3D() < 275 and model.compute_mean_track_length() > 6


def test_the_model_depends_on_neither_seed_nor_threads(tmp_path):
    save(simulate_large(Size(150, 1500, 1000)), tmp_path)  # Too large for all of its tracks.
    for seed, num_threads in enumerate((1, 3)):
        report = refine(
            tmp_path,
            output=str(seed),
            stop_after="triangulation",
            random_seed=seed,
            num_threads=num_threads,
        )
        (tmp_path / str(seed) / "report.json").unlink()
    assert snapshot(tmp_path / "0") == snapshot(tmp_path / "1")
    assert report.models[0].num_images == 150 and report.reprojection_error_px.after < 1.0


@pytest.mark.parametrize("origin", [[5e5, 5.4e6, 300.0], [4.1e6, 6e5, 4.8e6]], ids=["UTM", "ECEF"])
def test_adjustment_works_far_from_the_origin(origin, work):
    model = perturb(pycolmap.Reconstruction(work / "model"), 1.0)
    arguments = {"database": None, "stop_after": "bundle_adjustment", "method": "colmap"}
    near = refine(work, model=write(model, work / "near"), output="near", **arguments)
    model.transform(pycolmap.Sim3d(1.0, pycolmap.Rotation3d(), origin))
    far = refine(work, model=write(model, work / "far"), output="far", **arguments)
    assert far.reprojection_error_px.after == pytest.approx(
        near.reprojection_error_px.after, rel=1e-3
    )
    assert far.reprojection_error_px.after < 0.6
    assert np.abs(centres_in(work / "far") - origin - centres_in(work / "near")).max() < 1e-3
    assert angles_deg(rotations_in(work / "far"), rotations_in(work / "near")).max() < 1e-3


@pytest.mark.parametrize(
    "limits",
    [
        {
            "structure.bundle_adjustment._ADJUSTMENT_BUDGET": 800,
            "structure.bundle_adjustment._MIN_ADJUSTED_TRACKS": 50,
        },
        {"io.bundle_adjustment._MAX_SCHUR_TRACK_LENGTH": 2},
    ],
)
def test_the_shortcuts_of_a_large_adjustment_keep_every_point(limits, work, monkeypatch):
    solver = "colmap" if "io.bundle_adjustment._MAX_SCHUR_TRACK_LENGTH" in limits else "auto"
    whole = refine(work, output="whole", stop_after="bundle_adjustment", ba_solver=solver)
    for name, value in limits.items():
        monkeypatch.setattr(f"roba_colmap.{name}", value)
    short = refine(work, stop_after="bundle_adjustment", ba_solver=solver)
    assert short.models[0].num_points == whole.models[0].num_points
    assert short.reprojection_error_px.after != whole.reprojection_error_px.after
    assert short.reprojection_error_px.after < 1.03 * whole.reprojection_error_px.after
    assert short.reference.after.mean_l1_deg < 2 * whole.reference.after.mean_l1_deg


@pytest.mark.parametrize(
    ("length", "window", "expected"), [(4, 8, "direct"), (4, 3000, "COLMAP's"), (60, 80, "jacobi")]
)
def test_the_linear_solver_of_a_large_adjustment_suits_its_tracks(length, window, expected):
    rng = np.random.default_rng(0)
    tracks = (np.arange(3000)[:, None] + rng.integers(window, size=(3000, length))) % 3000
    model = SimpleNamespace(
        registered=np.ones(3000, bool),
        image_of_observation=rng.permutation(3000)[tracks.ravel()],
        points=SimpleNamespace(track_lengths=np.full(3000, length)),
    )
    ceres = pycolmap.CeresBundleAdjustmentOptions(auto_select_solver_type=True)
    _choose_linear_solver(ceres, model)
    assert ceres.auto_select_solver_type == (expected != "jacobi")
    assert (ceres.max_num_images_direct_sparse_cpu_solver >= 3000) == (expected == "direct")
