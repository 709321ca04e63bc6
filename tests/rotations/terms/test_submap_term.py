"""A submap's reduced normal equations, against plain bundle adjustment by finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import error_deg, graph_of, make_camera, make_drive, make_scene, random_turns
from scipy.linalg import block_diag

from roba_colmap.kernels.triangulation import _TRACK_PRIOR_VIEWS
from roba_colmap.linalg.rotations import exp
from roba_colmap.rotations.estimate import Estimate
from roba_colmap.rotations.refinement import fit_baselines, iterate
from roba_colmap.rotations.submaps import add_submaps, fit_submap_centres
from roba_colmap.rotations.terms.submaps import SubmapTerm
from roba_colmap.scene.lenses import LENS, MOUNT

POINTS = np.random.default_rng(0).uniform([-2, -2, 5], [2, 2, 9], (40, 3))


def grouped(model, noise_px):
    scene = make_scene(count=4, camera=make_camera(model), points=POINTS, noise_px=noise_px)
    graph = graph_of(scene, free_lenses=True)
    estimate = add_submaps(fit_baselines(Estimate.start(graph, scene.cam_from_world), 5))
    submaps = estimate.submaps
    for _ in range(5):
        submaps = fit_submap_centres(submaps, graph, scene.cam_from_world)
    return scene, replace(estimate, submaps=submaps)


def with_medians(submaps, median_px):
    model = submaps.bundle
    model = replace(model, median_px=np.full_like(model.median_px, median_px))
    return replace(submaps, bundle=model)


def jacobian(function, size):
    return np.column_stack([(function(h) - function(-h)) / 2e-6 for h in 1e-6 * np.eye(size)])


def plain_equations(graph, submaps, cam_from_world):
    """For δ0 - δk and the camera, with the centres and points at their least-squares optimum."""
    tracks = submaps.bundle.tracks
    member, keypoint = tracks.view, tracks.keypoint
    point = tracks.of_observations(np.arange(len(tracks)))
    rotations, centres = cam_from_world[submaps.members[0]], submaps.bundle.centres
    bearings, count = graph.bearings[keypoint].astype(float), point.max() + 1
    focal_px, perspective = graph.lenses.params[0, 0], graph.lenses.perspective[0]
    across = np.eye(3) - np.einsum(
        "ni,nj->nij", *[(bearings[:, None] @ rotations[member])[:, 0]] * 2
    )
    normal, rhs = np.zeros((count, 3, 3)), np.zeros((count, 3, 1))
    np.add.at(normal, point, across)
    np.add.at(rhs, point, across @ centres[member, :, None])
    points = np.linalg.solve(normal, rhs)[..., 0]
    # A track that fits gains weight with each view beyond the 1.5 that its point takes up.
    root_weights = np.sqrt(1 + (np.bincount(point)[point, None] - 1.5) / _TRACK_PRIOR_VIEWS)

    def flat(rays):
        sine = np.linalg.norm(rays[:, :2], axis=1, keepdims=True)
        return rays[:, :2] * (
            1 / rays[:, 2:] if perspective else np.arctan2(sine, rays[:, 2:]) / sine
        )

    def residuals(x):
        turns, (log_focal, k1, k2, *principal_point), shifts = (
            np.vstack([[0, 0, 0], -x[:9].reshape(3, 3)]),
            x[9:14],
            x[14:],
        )
        offsets = (points + shifts[12:].reshape(-1, 3))[point] - (
            centres + shifts[:12].reshape(4, 3)
        )[member]
        predicted = np.einsum("nij,nj->ni", (rotations @ exp(turns))[member], offsets)
        seen = flat(bearings) - principal_point
        q2 = np.sum(seen**2, axis=1, keepdims=True)
        seen = seen / np.exp(log_focal) / (1 + k1 * q2 + k2 * q2**2)
        if perspective:
            return (root_weights * focal_px * (flat(predicted) - seen)).ravel()
        angle = np.linalg.norm(seen, axis=1, keepdims=True)
        ray = np.hstack([seen * np.sin(angle) / angle, np.cos(angle)])
        predicted /= np.linalg.norm(predicted, axis=1, keepdims=True)
        return (root_weights * focal_px * (predicted - ray)).ravel()

    size = 26 + 3 * count
    full = jacobian(residuals, size)
    kept, eliminated = full[:, :14], full[:, 14:]
    reduced = kept - eliminated @ np.linalg.lstsq(eliminated, kept, rcond=1e-7)[0]
    return reduced.T @ reduced, reduced.T @ residuals(np.zeros(size))


def kernel_equations(estimate):
    least_squares = SubmapTerm(with_medians(estimate.submaps, 1e3))
    parameters = estimate.freeing(~MOUNT[None]).parameters
    hessian_blocks = least_squares.linearize(parameters).quadratic
    return hessian_blocks.hessians[0, :14, :14], hessian_blocks.gradients[0, :14]


@pytest.mark.parametrize("model", ["RADIAL", "OPENCV_FISHEYE"])
def test_the_equations_are_bundle_adjustments(model):
    scene, estimate = grouped(model, 0.05)
    hessian, gradient = kernel_equations(estimate)
    plain_hessian, plain_gradient = plain_equations(
        estimate.graph, estimate.submaps, scene.cam_from_world
    )
    scale = np.sqrt(np.diag(plain_hessian))
    assert np.abs((hessian - plain_hessian) / np.outer(scale, scale)).max() < 0.02
    assert (
        np.abs((gradient - plain_gradient) / scale).max()
        < 0.05 * np.abs(plain_gradient / scale).max()
    )


def test_the_truth_has_no_error():
    _, estimate = grouped("RADIAL", 0.0)
    assert estimate.submaps.bundle.noise_px < 1e-3


@pytest.mark.parametrize("free_lenses", [False, True])
def test_submaps_converge_from_a_perturbed_start(free_lenses):
    scene, estimate = grouped("RADIAL", 0.001)
    start = scene.cam_from_world @ random_turns(np.random.default_rng(0), 4, 0.5)
    without_pairs = replace(estimate.pairs, shares=np.zeros(len(scene.pairs)))
    submaps = with_medians(estimate.submaps, 5.0)
    estimate = replace(estimate, rig_from_world=start, submaps=submaps, pairs=without_pairs)
    found = iterate(estimate.freeing(LENS[None] & free_lenses), 30, tolerance=0.01)
    assert error_deg(found.rig_from_world, scene.cam_from_world) < 0.002


def test_the_equations_of_separate_cameras_add_up_to_those_of_a_shared_one():
    scene, shared = grouped("RADIAL", 0.05)
    graph = shared.graph
    own = np.arange(4, dtype=np.int32)
    graph = replace(graph, camera_of_image=own, lenses=graph.lenses.take(0 * own))
    model = replace(shared.submaps.bundle, graph=graph)
    submaps = with_medians(replace(shared.submaps, bundle=model), 1e3)
    estimate = Estimate.start(graph, scene.cam_from_world).freeing(np.tile(~MOUNT, (4, 1)))
    hessian_blocks = SubmapTerm(submaps).linearize(estimate.parameters).quadratic
    tie = block_diag(np.eye(9), *[np.tile(np.eye(3), 4)] * 2)[:14]
    hessian, gradient = kernel_equations(shared)
    assert np.allclose(tie @ hessian_blocks.hessians[0] @ tie.T, hessian, rtol=1e-5, atol=1e-3)
    assert np.allclose(tie @ hessian_blocks.gradients[0], gradient, rtol=1e-5, atol=1e-3)


def test_the_equations_do_not_depend_on_chunks_or_shares(monkeypatch):
    scene = make_drive()
    estimate = add_submaps(fit_baselines(Estimate.start(graph_of(scene), scene.cam_from_world)))
    assert 2 < len(estimate.submaps.members) < 8
    usual = SubmapTerm(estimate.submaps).linearize(estimate.parameters).quadratic
    monkeypatch.setattr("roba_colmap.rotations.terms.submaps._SUBMAPS_PER_CHUNK", 2)
    monkeypatch.setattr("roba_colmap.rotations.terms.submaps.NUM_SHARES", 24)
    split = SubmapTerm(estimate.submaps).linearize(estimate.parameters).quadratic
    assert np.allclose(split.hessians, usual.hessians, atol=1e-7 * usual.hessians.max())
    assert np.allclose(split.gradients, usual.gradients, atol=1e-7 * usual.gradients.max())
