"""The paper's cost and algorithm, against a plain evaluation of its definitions."""

import numpy as np
import pytest
from scenes import error_deg, graph_of, make_scene, random_turns

from roba_colmap.linalg.rotations import exp, log
from roba_colmap.rotations.paper.adam import cost_and_gradient, solve_adam
from roba_colmap.rotations.paper.lm import solve_lm
from roba_colmap.rotations.paper.moments import Moments


def normals(graph, pair, rotations):
    (j, k), matches = graph.pairs[pair], graph.matches[slice(*graph.match_ranges[pair])]
    a, b = graph.bearings[graph.keypoint_offsets[[j, k]] + matches].astype(float).transpose(1, 0, 2)
    return np.cross(a, b @ (rotations[j] @ rotations[k].T).T)


def eigenvalues(graph, rotations):
    stacks = [normals(graph, pair, rotations) for pair in range(len(graph.pairs))]
    return np.array([np.linalg.eigvalsh(n.T @ n)[0] for n in stacks])


def turned(rotations, image, rotvec):
    rotations = rotations.copy()
    rotations[image] = rotations[image] @ exp(rotvec)
    return rotations


def setup(motion="arc", noise_px=0.5, angle_deg=1.0, count=9, **arguments):
    scene = make_scene(motion, count, noise_px=noise_px, **arguments)
    start = scene.cam_from_world @ random_turns(np.random.default_rng(1), count, angle_deg)
    return graph_of(scene), start, scene.cam_from_world


@pytest.mark.parametrize("motion", ["arc", "ring", "panorama", "forward"])
@pytest.mark.parametrize("angle_deg", [0.0, 1.0, 90.0, 179.999])
def test_both_kernels_give_the_smallest_eigenvalue_of_m(motion, angle_deg):
    points = np.random.default_rng(0).uniform([-4, -3, 4], [4, 3, 10], (700, 3))  # Several blocks.
    graph, rotations, _ = setup(motion, angle_deg=angle_deg, points=points)
    moments, expected = Moments(graph), eigenvalues(graph, rotations)
    assert np.allclose(moments.linearize(rotations)[0], expected, rtol=1e-8, atol=1e-12)
    costs = moments.edge_costs(np.stack([rotations] * 4), square_root=True, both_cameras=False)
    assert np.allclose(costs[:, 0], np.sqrt(expected), rtol=1e-6)


@pytest.mark.parametrize("motion", ["arc", "panorama"])
def test_exact_data_costs_nothing(motion):
    graph, _, rotations = setup(motion, noise_px=0.0)
    moments = Moments(graph)
    values, gradients, hessians = moments.linearize(rotations)
    costs = moments.edge_costs(np.stack([rotations] * 4), square_root=True, both_cameras=True)
    assert values.max() < 1e-11 and costs.max() < 1e-5
    assert np.abs(gradients).max() < 1e-5 and np.isfinite(hessians).all()


def test_gradient_matches_finite_differences():
    graph, rotations, _ = setup("ring")
    gradients = Moments(graph).linearize(rotations)[1]
    signs = (graph.pairs == 4) @ [1, -1]
    for axis, step in enumerate(1e-6 * np.eye(3)):
        plus, minus = (eigenvalues(graph, turned(rotations, 4, s)) for s in (step, -step))
        assert np.allclose(2 * signs * gradients[:, axis], (plus - minus) / 2e-6, atol=1e-6)


def test_hessian_is_the_gradients_derivative_at_zero_residual():
    graph, _, rotations = setup(noise_px=0.0)
    moments, signs = Moments(graph), (graph.pairs == 4) @ [1, -1]
    hessians = moments.linearize(rotations)[2]
    for axis, step in enumerate(1e-5 * np.eye(3)):
        plus, minus = (moments.linearize(turned(rotations, 4, s))[1] for s in (step, -step))
        assert np.allclose(signs[:, None] * hessians[:, axis], (plus - minus) / 2e-5, atol=2e-3)


def plain_gradient(graph, state, square_root, approximate):
    def costs(first, second):
        rotations = np.concatenate([exp(first), exp(second)])
        values = []
        for pair, (j, k) in enumerate(graph.pairs):
            n = normals(graph, pair, {j: rotations[j], k: rotations[len(state) + k]})
            values.append(np.linalg.eigvalsh(n.T @ n)[0] ** (0.5 if square_root else 1))
        return np.array(values)

    base, gradient = costs(state, state), np.zeros_like(state)
    for axis, delta in enumerate(1e-4 * np.eye(3)):
        by_first = costs(state + delta, state) - base
        by_second = -by_first if approximate else costs(state, state + delta) - base
        np.add.at(gradient[:, axis], graph.pairs[:, 0], by_first)
        np.add.at(gradient[:, axis], graph.pairs[:, 1], by_second)
    return base.sum(), gradient / 1e-4


@pytest.mark.parametrize("square_root", [True, False])
@pytest.mark.parametrize("approximate", [True, False])
def test_algorithm_3(square_root, approximate):
    graph, rotations, _ = setup(count=4)
    cost, gradient = cost_and_gradient(
        graph, Moments(graph), log(rotations), square_root, approximate
    )
    expected_cost, expected = plain_gradient(graph, log(rotations), square_root, approximate)
    assert cost == pytest.approx(expected_cost) and np.allclose(gradient, expected, atol=1e-5)


@pytest.mark.parametrize("switch", [True, False])
def test_algorithm_2(switch, monkeypatch):
    """On a scripted cost that rises five times in a row, but only from the sixth iteration on."""
    graph, rotations, _ = setup(count=4)
    costs = [5, 6, 7, 8, 1, 2, 3, 4, 5, 6, 1, 1]
    gradients = np.random.default_rng(0).normal(size=(len(costs), 4, 3))
    script = zip(costs, gradients, strict=True)
    monkeypatch.setattr(
        "roba_colmap.rotations.paper.adam.cost_and_gradient", lambda *_: next(script)
    )
    state, m, v = log(rotations), 0, 0
    for t, g in enumerate(gradients, start=1):
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g * g
        alpha = 0.001 if switch and t > 10 else 0.01
        state = state - alpha * (m / (1 - 0.9**t)) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8)
    found, _ = solve_adam(graph, rotations, num_iterations=len(costs), switch_step_size=switch)
    assert np.allclose(found, exp(state), atol=1e-12)


def test_lm_converges_below_the_cost_of_adam():
    graph, start, truth = setup()
    by_adam, adam_costs = solve_adam(graph, start)
    by_lm, lm_costs, converged = solve_lm(graph, start)
    assert len(adam_costs) == 100 and len(lm_costs) < 30 and converged
    assert lm_costs[-1] < min(adam_costs)
    assert error_deg(by_lm, truth) < 0.05 and error_deg(by_adam, truth) < 0.2
