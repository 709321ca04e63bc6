from dataclasses import replace

import numpy as np
import pytest

from roba_colmap.linalg.rotations import identities
from roba_colmap.optim.layout import plan_layout
from roba_colmap.optim.normal_equations import NormalEquations, multiply
from roba_colmap.optim.parameters import Parameters
from roba_colmap.scene.lenses import Lenses
from roba_colmap.scene.view_graph import ViewGraph
from roba_colmap.structure.blocks import Centres
from roba_colmap.structure.bundle import Bundle
from roba_colmap.structure.centre_adjustment import adjust_centres
from roba_colmap.structure.rigs import Placement
from roba_colmap.structure.terms.reprojection import ReprojectionTerm
from roba_colmap.structure.ties import misfit_images, pairs_beside
from roba_colmap.structure.tracks import Tracks

RNG = np.random.default_rng(0)
CENTRES = RNG.uniform(-2, 2, (6, 3))
POINTS = RNG.uniform([-3, -3, 6], [3, 3, 10], (30, 3))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def make_rays(noise_rad=0.0):
    """(images, points, 3)."""
    noise = np.random.default_rng(0).normal(0, noise_rad, (6, 30, 3))
    return unit(unit(POINTS - CENTRES[:, None]) + noise)


def model_of(rays, centres):
    """Unturned cameras with a focal length of 1000 px, which all see every point."""
    num_images, num_points, _ = rays.shape
    lenses = Lenses.fixed(np.array([[1000.0, 0, 0]]), np.ones(1, bool))
    graph = ViewGraph.of(
        rays.reshape(-1, 3).astype(np.float32),
        num_points * np.arange(num_images + 1),
        *(np.zeros((0, 2), kind) for kind in (np.int32, np.int64, np.uint32)),
        np.zeros(num_images, np.int32),
        lenses,
    )
    keypoints = np.arange(num_images * num_points).reshape(num_images, -1).T.ravel()
    tracks = Tracks.of(np.full(num_points, num_images), keypoints // num_points, keypoints)
    return replace(Bundle.of_images(graph, identities(num_images), tracks), centres=centres)


@pytest.mark.parametrize("strategy", ["dense", "banded", "iterative"])
def test_the_equations_are_those_of_finite_differences(strategy):
    rays = make_rays(1e-4)
    frame_of_image = np.array([0, 0, 1, 1, 2, 2], np.int32)

    def residuals(x):
        centres = CENTRES + x[:9].reshape(3, 3)[frame_of_image]
        offsets = POINTS + x[9:].reshape(-1, 3) - centres[:, None]
        return 1000 * (offsets / offsets[..., 2:] - rays / rays[..., 2:]).ravel()

    full = np.column_stack([(residuals(h) - residuals(-h)) / 2e-6 for h in 1e-6 * np.eye(99)])
    reduced = full[:, :9] - full[:, 9:] @ np.linalg.lstsq(full[:, 9:], full[:, :9])[0]
    hessian = reduced.T @ reduced
    gradient = reduced.T @ residuals(np.zeros(99))

    least_squares = replace(model_of(rays, CENTRES), median_px=np.full(6, 1e3))
    origins = Centres(np.zeros((3, 3)), np.ones((3, 3), bool), np.zeros(3, int), np.ones(3, bool))
    parameters = Parameters(origins)
    quadratic = (
        ReprojectionTerm(least_squares, frame_of_image, CENTRES).linearize(parameters).quadratic
    )
    weight = quadratic.weight
    equations = NormalEquations(plan_layout(parameters, [quadratic], strategy), [quadratic], 1e-7)
    found = np.column_stack([equations.multiply(x) for x in np.eye(9)]) / weight
    assert np.abs(found - hessian).max() < 1e-3 * hessian.max()
    assert np.abs(equations.gradient() / weight - gradient).max() < 0.01 * np.abs(gradient).max()
    num_iterations = 20 if strategy == "iterative" else 1  # A whole factorisation is exact.
    step = equations.solve(equations.gradient(), 1e-7, num_iterations)
    assert np.allclose(weight * found @ step, equations.gradient(), rtol=1e-3)


@pytest.mark.parametrize("wrong_view", range(6))
def test_a_wrong_observation_does_not_move_its_point(wrong_view):
    rays = make_rays()
    rays[wrong_view] = np.roll(rays[wrong_view], 1, axis=0)
    model = replace(model_of(rays, CENTRES), median_px=np.ones(6))
    fits = model.triangulate()
    assert np.abs(fits.xyz - POINTS).max() < 0.01
    assert np.array_equal(fits.errors_px > 4.0, model.tracks.view == wrong_view)


def test_diverging_rays_give_a_point_without_parallax():
    rays = unit(np.array([[[-1e-4, 0, 1]], [[1e-4, 0, 1]]]))
    fits = model_of(rays, np.array([[0.0, 0, 0], [1, 0, 0]])).triangulate()
    assert fits.xyz[0, 2] > 500 and fits.parallax_rad[0] < 2e-3


@pytest.mark.parametrize("unit_length", [1e-4, 1.0, 1e5])
def test_centres_converge_from_a_perturbed_start(unit_length):
    start = unit_length * (CENTRES + np.random.default_rng(0).normal(0, 0.2, (6, 3)))
    model = model_of(make_rays(), start)
    found = adjust_centres(model, Placement.of_images(start)).placement.centres
    assert np.allclose(found.mean(axis=0), start.mean(axis=0))
    found = found - found.mean(axis=0)
    truth = CENTRES - CENTRES.mean(axis=0)
    assert np.abs(found * np.linalg.norm(truth) / np.linalg.norm(found) - truth).max() < 1e-4


def test_views_that_share_a_position_add_up_in_the_band():
    model = model_of(make_rays(1e-4), CENTRES)
    centres = Centres(CENTRES, np.ones((6, 3), bool), np.zeros(6, int), np.zeros(6, bool))
    term = ReprojectionTerm(model, np.arange(6, dtype=np.int32), np.zeros((6, 3)))
    quadratic = term.linearize(Parameters(centres)).quadratic
    position = (3 * np.array([0, 0, 1, 0, 2, 2])[:, None] + range(3)).ravel()
    band = np.zeros((9, 9))
    quadratic.add_to_band(np.append(position, -1), np.zeros(19, int), band)
    moves = np.eye(9)[:, position]
    expected = moves @ np.column_stack([multiply([quadratic], move) for move in moves])
    for column in range(9):
        assert np.allclose(band[column, : 9 - column], expected[column:, column], rtol=1e-5)


def test_an_image_whose_errors_stand_out_is_a_misfit_even_within_the_inlier_threshold():
    model = model_of(make_rays(), CENTRES)
    fits = model.triangulate()
    for noise_px, expected in ((0.3, [4]), (1.0, [])):
        noisy = replace(model, median_px=np.array([*[noise_px] * 4, 3.0, 1.8]))
        assert np.flatnonzero(misfit_images(noisy, fits)).tolist() == expected


@pytest.mark.parametrize(("num_skipping", "is_tied"), [(40, False), (200, True)])
def test_a_thin_pair_does_not_tie_the_two_sides_of_a_misfit(num_skipping, is_tied):
    pairs = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [1, 3]], np.int32)
    counts = np.array([300, 300, 300, 300, num_skipping])
    links = replace(model_of(make_rays(), CENTRES).graph, pairs=pairs, num_matches=counts)
    assert pairs_beside(np.arange(6) == 2, links).tolist() == [True, False, False, True, is_tied]
