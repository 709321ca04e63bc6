import numpy as np
import pytest

from roba_colmap.solver.kernels.schur import PointTerms
from roba_colmap.solver.kernels.triangulation import Rays
from roba_colmap.solver.linalg.linear import Layout
from roba_colmap.solver.structure.adjustment import CentreEquations, Placement, adjust_centres
from roba_colmap.solver.structure.points import triangulate

RNG = np.random.default_rng(0)
CENTRES, POINTS = RNG.uniform(-2, 2, (6, 3)), RNG.uniform([-3, -3, 6], [3, 3, 10], (30, 3))
IMAGE, POINT = np.tile(np.arange(6, dtype=np.int32), 30), np.repeat(np.arange(30), 6)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def make_rays(noise_rad=0.0):
    noise = np.random.default_rng(0).normal(0, noise_rad, (180, 3))
    directions = unit(unit(POINTS[POINT] - CENTRES[IMAGE]) + noise).astype(np.float32)
    return Rays(6 * np.arange(31), IMAGE, directions, np.full(180, 1000, np.float32))


@pytest.mark.parametrize("width", [1, 3])
def test_the_equations_are_those_of_finite_differences(width):
    rays, frame_of_image = make_rays(1e-4), np.array([0, 0, 1, 1, 2, 2], np.int32)

    def residuals(x):
        centres = CENTRES + x[:9].reshape(3, 3)[frame_of_image]
        offsets = (POINTS + x[9:].reshape(-1, 3))[POINT] - centres[IMAGE]
        return 1000 * (unit(offsets) - rays.directions).ravel()

    full = np.column_stack([(residuals(h) - residuals(-h)) / 2e-6 for h in 1e-6 * np.eye(99)])
    reduced = full[:, :9] - full[:, 9:] @ np.linalg.lstsq(full[:, 9:], full[:, :9])[0]
    hessian, gradient = reduced.T @ reduced, reduced.T @ residuals(np.zeros(99))

    weights = 1e6 / np.sum((POINTS[POINT] - CENTRES[IMAGE]) ** 2, axis=1)
    layout = Layout(np.array([2, 0, 1]), np.arange(3), width, "banded")
    equations = CentreEquations(
        layout, PointTerms(rays, POINTS, CENTRES, frame_of_image, weights, 0.0)
    )
    found = np.column_stack([equations.multiply(x.reshape(3, 3)).ravel() for x in np.eye(9)])
    assert np.allclose(found, hessian, rtol=1e-5) and np.allclose(
        equations.gradient().ravel(), gradient, rtol=1e-4
    )
    equations.max_num_iterations = 1 if width == 3 else 20  # A whole band is exact.
    assert np.allclose(
        hessian @ equations.solve(equations.gradient(), 1e-7).ravel(), gradient, rtol=1e-3
    )


@pytest.mark.parametrize("wrong_view", range(6))
def test_a_wrong_observation_does_not_move_its_point(wrong_view):
    rays = make_rays()
    rays.directions[wrong_view::6] = np.roll(rays.directions[wrong_view::6], 1, axis=0)
    fits = triangulate(rays, CENTRES, np.ones(6))
    assert np.abs(fits.xyz - POINTS).max() < 0.01
    assert np.array_equal(fits.errors_px > 4.0, wrong_view == IMAGE)


def test_diverging_rays_give_a_point_without_parallax():
    directions = unit(np.array([[-1e-4, 0, 1], [1e-4, 0, 1]], np.float32))
    rays = Rays(np.array([0, 2]), IMAGE[:2], directions, np.full(2, 1000, np.float32))
    fits = triangulate(rays, np.array([[0.0, 0, 0], [1, 0, 0]]), np.ones(2))
    assert fits.xyz[0, 2] > 500 and fits.parallax_rad[0] < 2e-3


@pytest.mark.parametrize("unit_length", [1e-4, 1.0, 1e5])
def test_centres_converge_from_a_perturbed_start(unit_length):
    start = unit_length * (CENTRES + np.random.default_rng(0).normal(0, 0.2, (6, 3)))
    found = adjust_centres(make_rays(), Placement.of_images(start)).placement.centres
    assert np.allclose(found.mean(axis=0), start.mean(axis=0))
    found, truth = found - found.mean(axis=0), CENTRES - CENTRES.mean(axis=0)
    assert np.abs(found * np.linalg.norm(truth) / np.linalg.norm(found) - truth).max() < 1e-4
