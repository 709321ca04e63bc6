"""The pairs' term and its kernels, against plain NumPy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import graph_of, make_camera, make_scene, random_turns, with_camera

from roba_colmap.io.camera import with_lens
from roba_colmap.linalg.rotations import angles_deg, exp, inverse
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.initialization import relative_poses
from roba_colmap.rotations.refinement import fit_baselines
from roba_colmap.scene.lenses import MOUNT


def sampson_px(scene, rotations, baseline, cameras):
    """The first pair's epipolar errors over their derivatives by the pixels, by differences."""
    matches = scene.pairs[0].matches
    pixels = np.hstack([scene.keypoints[i][matches[:, i]] for i in range(2)])

    def error(pixels):
        a, b = (
            cameras[0].cam_ray_from_img(pixels[:, :2]),
            cameras[1].cam_ray_from_img(pixels[:, 2:]),
        )
        return np.cross(a, b @ (rotations[0] @ rotations[1].T).T) @ baseline

    slopes = [(error(pixels + step) - error(pixels - step)) / 0.2 for step in 0.1 * np.eye(4)]
    return error(pixels) / np.linalg.norm(slopes, axis=0)


def two_views(model, extra=(), noise_px=0.3):
    cameras = [make_camera(model, 600.0 + 90 * i, extra, camera_id=i + 1) for i in range(2)]
    points = np.random.default_rng(0).uniform([-4, -3, 4], [4, 3, 10], (200, 3))
    scene = make_scene(count=2, camera=cameras, noise_px=noise_px, points=points)
    graph = graph_of(scene, free_lenses=True)
    return scene, fit_baselines(Estimate.start(graph, scene.cam_from_world), 8)


def plain_equations(scene, estimate, cutoff_px):
    """By the rotation, both lenses and both principal points, with the baseline eliminated."""
    baseline = estimate.fits.baselines[0]
    tangents = np.linalg.svd(baseline[None])[2][1:]

    def residuals(x):
        steps = x[5:11].reshape(2, 3), x[11:].reshape(2, 2)
        lenses = zip(scene.cameras, estimate.graph.lenses.params, *steps, strict=True)
        cameras = [
            with_lens(
                camera, np.r_[lens[0] * np.exp(step[0]), lens[1:] + step[1:]], lens[0] * shift
            )
            for camera, lens, step, shift in lenses
        ]
        rotations = estimate.rig_from_world @ exp(np.array([x[2:5], np.zeros(3)]))
        return sampson_px(scene, rotations, baseline + x[:2] @ tangents, cameras)

    r = residuals(np.zeros(15))
    jacobian = np.column_stack([(residuals(s) - residuals(-s)) / 2e-4 for s in 1e-4 * np.eye(15)])
    rows = np.column_stack([jacobian, r])
    gram = rows.T @ (rows / (1 + (r[:, None] / cutoff_px) ** 2) ** 2)
    reduced = gram[2:, 2:] - gram[2:, :2] @ np.linalg.solve(gram[:2, :2], gram[:2, 2:])
    return reduced[:-1, :-1], reduced[:-1, -1], r


@pytest.mark.parametrize(
    ("model", "extra", "tolerance"),
    # The kernel's noise model leaves distortion out, so it only approximates those that have some.
    [("RADIAL", (), 2e-3), ("RADIAL", (-0.03, 0.01), 0.06), ("RADIAL_FISHEYE", (0.02,), 0.12)],
)
def test_normal_equations_match_finite_differences(model, extra, tolerance):
    scene, estimate = two_views(model, extra)
    turns = random_turns(np.random.default_rng(0), 2, 0.02)
    pairs = replace(estimate.pairs, noise_px=1.0)
    estimate = replace(estimate, rig_from_world=estimate.rig_from_world @ turns, pairs=pairs)
    found = pairs.linearize(estimate.freeing(np.tile(~MOUNT, (2, 1))).parameters).quadratic
    rows = np.flatnonzero(found.unknowns.plus[0] >= 0)
    hessian, gradient, residuals = plain_equations(scene, estimate, cutoff_px=4.5)
    scale = np.sqrt(np.diag(hessian))
    assert (
        np.abs((found.hessians[0][np.ix_(rows, rows)] - hessian) / np.outer(scale, scale)).max()
        < tolerance
    )
    gap = np.abs((found.gradients[0, rows] - gradient) / scale).max()
    assert gap < tolerance * np.linalg.norm(residuals)


def test_a_mounts_gradient_is_that_of_turning_its_camera():
    _, estimate = two_views("PINHOLE")
    parameters = estimate.freeing(np.tile(MOUNT, (2, 1))).parameters
    found = estimate.pairs.linearize(parameters).quadratic
    gradient = np.zeros(parameters.num_columns + 1)
    found.add_gradient(gradient)
    by_frames, by_cameras = parameters.split(gradient[:-1])
    in_cameras = np.einsum("nij,nj->ni", estimate.cam_from_world, by_frames)
    assert by_cameras[:, MOUNT] == pytest.approx(in_cameras, rel=1e-9) and by_frames.all()


def test_soft_median_and_inliers():
    scene, estimate = two_views("PINHOLE")
    residuals = sampson_px(scene, scene.cam_from_world, estimate.fits.baselines[0], scene.cameras)
    assert np.mean(residuals**2 / (residuals**2 + estimate.noise_px**2)) == pytest.approx(
        0.5, abs=0.005
    )
    inliers = estimate.with_inliers_only(0.3).graph
    assert np.array_equal(inliers.is_inlier, np.abs(residuals) <= 0.3)
    assert inliers.num_matches[0] == inliers.is_inlier.sum()


def test_a_match_outside_the_inlier_mask_counts_as_absent():
    scene = make_scene(
        count=2, points=np.random.default_rng(0).uniform([-2, -2, 5], [2, 2, 9], (900, 3))
    )
    (pair,) = scene.pairs
    is_inlier = np.random.default_rng(0).random(len(pair.matches)) < 0.6
    masked = graph_of(scene).with_inlier_mask(is_inlier)
    removed = graph_of(replace(scene, pairs=[pair._replace(matches=pair.matches[is_inlier])]))
    first, second = (
        fit_baselines(Estimate.start(graph, scene.cam_from_world)).hessian_blocks[0]
        for graph in (masked, removed)
    )
    assert np.allclose(first.hessians, second.hessians, rtol=1e-9)
    assert np.allclose(first.gradients, second.gradients, rtol=1e-9)


def test_truth_has_no_residual():
    scene, estimate = two_views("RADIAL", (0.1, 0.01), noise_px=0.0)
    baseline = scene.cam_from_world[0] @ np.subtract(*scene.centres)
    assert estimate.noise_px < 2e-4
    assert np.linalg.norm(np.cross(estimate.fits.baselines[0], baseline)) < 1e-5


@pytest.mark.parametrize(
    "model", ["OPENCV", "OPENCV_FISHEYE", "THIN_PRISM_FISHEYE", "RAD_TAN_THIN_PRISM_FISHEYE"]
)
def test_changing_a_lens_agrees_with_pycolmap(model):
    scene = make_scene(camera=make_camera(model, 600.0, (0.05, -0.01)))
    graph = graph_of(scene)
    lenses = replace(
        graph.lenses, params=np.array([[700.0, -0.04, 0.02]]), shift_px=np.array([[30.0, -20.0]])
    )
    camera = make_camera(model, 700.0, (-0.04, 0.02))
    camera.principal_point_x, camera.principal_point_y = 530.0, 380.0
    changed, expected = graph.with_lenses(lenses), graph_of(with_camera(scene, camera))
    assert np.abs(changed.bearings - expected.bearings).max() < 1e-6


@pytest.mark.parametrize("motion", ["arc", "ring", "panorama", "forward", "slide"])
def test_relative_rotations_despite_outliers(motion):
    scene = make_scene(motion, 12, outliers=0.2)
    graph = graph_of(scene)
    first, second = scene.cam_from_world[graph.pairs.T]
    errors = angles_deg(relative_poses(graph).cam1_from_cam2[:, 0], first @ inverse(second))
    assert np.median(errors) < 0.3 and np.mean(errors < 2.0) > 0.85
