"""A group's reduced normal equations, against plain bundle adjustment by finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import error_deg, graph_of, make_camera, make_scene, random_turns

from roba_colmap.solver import tuning
from roba_colmap.solver.linalg.rotations import exp
from roba_colmap.solver.robust.descent import descend, fit_baselines
from roba_colmap.solver.robust.estimate import Estimate, FreeLenses
from roba_colmap.solver.robust.groups import GroupLinearization, fit_centres
from roba_colmap.solver.robust.three_views import with_groups

POINTS = np.random.default_rng(0).uniform([-2, -2, 5], [2, 2, 9], (40, 3))


def grouped(model, noise_px):
    scene = make_scene(count=4, camera=make_camera(model), points=POINTS, noise_px=noise_px)
    graph = graph_of(scene, free_lenses=True)
    estimate = with_groups(fit_baselines(Estimate.start(graph, scene.cam_from_world), 5))
    groups = estimate.groups
    for _ in range(5):
        groups = fit_centres(groups, graph, scene.cam_from_world)
    return scene, replace(estimate, groups=groups)


def observations(arrays):
    """The member, point and keypoint of each."""
    batch = np.repeat(np.arange(len(arrays.view_offsets) - 1), np.diff(arrays.view_offsets))
    view, lane = np.nonzero(arrays.keypoints >= 0)
    point = np.unique(batch[view] * 1000 + lane, return_inverse=True)[1]
    return arrays.view_member[view], point, arrays.keypoints[view, lane]


def jacobian(function, size):
    return np.column_stack([(function(h) - function(-h)) / 2e-6 for h in 1e-6 * np.eye(size)])


def plain_equations(graph, groups, cam_from_world):
    """For δ0 - δk and the lens, with the centres and points at their least-squares optimum."""
    member, point, keypoint = observations(groups.arrays)
    rotations, centres = cam_from_world[groups.arrays.members[0]], groups.fits.centres[0]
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
    root_weights = np.sqrt(1 + (np.bincount(point)[point, None] - 1.5) / tuning.TRACK_PRIOR_VIEWS)

    def flat(rays):
        sine = np.linalg.norm(rays[:, :2], axis=1, keepdims=True)
        return rays[:, :2] * (
            1 / rays[:, 2:] if perspective else np.arctan2(sine, rays[:, 2:]) / sine
        )

    def residuals(x):
        turns, (log_focal, k1, k2), shifts = (
            np.vstack([[0, 0, 0], -x[:9].reshape(3, 3)]),
            x[9:12],
            x[12:],
        )
        offsets = (points + shifts[12:].reshape(-1, 3))[point] - (
            centres + shifts[:12].reshape(4, 3)
        )[member]
        predicted = np.einsum("nij,nj->ni", (rotations @ exp(turns))[member], offsets)
        seen = flat(bearings)
        q2 = np.sum(seen**2, axis=1, keepdims=True)
        seen = seen / np.exp(log_focal) / (1 + k1 * q2 + k2 * q2**2)
        if perspective:
            return (root_weights * focal_px * (flat(predicted) - seen)).ravel()
        angle = np.linalg.norm(seen, axis=1, keepdims=True)
        ray = np.hstack([seen * np.sin(angle) / angle, np.cos(angle)])
        predicted /= np.linalg.norm(predicted, axis=1, keepdims=True)
        return (root_weights * focal_px * (predicted - ray)).ravel()

    size = 24 + 3 * count
    full = jacobian(residuals, size)
    kept, eliminated = full[:, :12], full[:, 12:]
    reduced = kept - eliminated @ np.linalg.lstsq(eliminated, kept, rcond=1e-7)[0]
    return reduced.T @ reduced, reduced.T @ residuals(np.zeros(size))


def kernel_equations(graph, groups, cam_from_world):
    linearization = GroupLinearization(graph, groups, lenses=True)
    linearization.update(replace(groups, noise_px=1e3), graph, cam_from_world)  # Least squares.
    return linearization.terms.hessians[0], linearization.terms.gradients[0]


@pytest.mark.parametrize("model", ["RADIAL", "OPENCV_FISHEYE"])
def test_the_equations_are_bundle_adjustments(model):
    scene, estimate = grouped(model, 0.05)
    arguments = estimate.graph, estimate.groups, scene.cam_from_world
    (hessian, gradient), (plain_hessian, plain_gradient) = (
        equations(*arguments) for equations in (kernel_equations, plain_equations)
    )
    scale = np.sqrt(np.diag(plain_hessian))
    assert np.abs((hessian - plain_hessian) / np.outer(scale, scale)).max() < 0.02
    assert (
        np.abs((gradient - plain_gradient) / scale).max()
        < 0.05 * np.abs(plain_gradient / scale).max()
    )


def test_the_truth_has_no_error():
    _, estimate = grouped("RADIAL", 0.0)
    assert estimate.groups.noise_px < 1e-3


@pytest.mark.parametrize("free_lenses", [False, True])
def test_groups_converge_from_a_perturbed_start(free_lenses):
    scene, estimate = grouped("RADIAL", 0.001)
    groups = replace(estimate.groups, noise_px=5.0, pair_shares=np.zeros(len(scene.pairs)))
    start = scene.cam_from_world @ random_turns(np.random.default_rng(0), 4, 0.5)
    estimate = replace(estimate, rig_from_world=start, groups=groups)
    free = FreeLenses.of(estimate.graph) if free_lenses else None
    found = descend(estimate, free, tolerance=0.01, max_num_iterations=30)
    assert error_deg(found.rig_from_world, scene.cam_from_world) < 0.002
