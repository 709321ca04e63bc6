import numpy as np
import pytest

from roba_colmap.solver.linalg.graphs import backbone, connected_components, triangles
from roba_colmap.solver.linalg.linear import NormalEquations, Terms, fit_differences, plan_layout


def chain(count, window):
    return np.array(
        [(i, j) for i in range(count) for j in range(i + 1, min(i + window + 1, count))], np.int32
    )


def random_graph(rng, count, num_edges):
    edges = rng.integers(count, size=(num_edges, 2), dtype=np.int32)
    return edges[edges[:, 0] != edges[:, 1]]


def random_terms(rng, frames, num_lenses):
    nodes = np.hstack([frames, 40 + frames[:, :2] % num_lenses]) if num_lenses else frames
    size = 3 * (nodes.shape[1] - 1)
    roots, weights = rng.normal(size=(len(nodes), size, 20)), rng.uniform(0.1, 1, len(nodes))
    gradients = rng.normal(size=(len(nodes), size))
    return Terms(np.ascontiguousarray(nodes), roots @ roots.mT, gradients, weights, frames.shape[1])


@pytest.mark.parametrize("strategy", ["dense", "banded", "iterative"])
@pytest.mark.parametrize("num_lenses", [0, 1, 7, 40])
def test_every_strategy_solves_the_same_equations(strategy, num_lenses):
    rng, num_nodes = np.random.default_rng(0), 40 + num_lenses
    order, groups = rng.permutation(40).astype(np.int32), np.arange(0, 36, 3)[:, None] + range(4)
    terms = [random_terms(rng, order[frames], num_lenses) for frames in (chain(40, 3), groups)]

    matrix, rhs = 0.1 * np.eye(3 * num_nodes), np.zeros(3 * num_nodes)
    for *arrays, size in terms:
        for ends, block, gradient, weight in zip(*arrays, strict=True):
            picks = np.eye(num_nodes)[ends]
            select = np.kron(np.vstack([picks[0] - picks[1:size], picks[size:]]), np.eye(3))
            matrix += weight * select.T @ block @ select
            rhs += weight * select.T @ gradient

    equations = NormalEquations(plan_layout(terms, 40, num_lenses, strategy), terms, stiffness=0.1)
    assert np.allclose(equations.gradient().ravel(), rhs)
    found = equations.solve(rhs.reshape(-1, 3), tolerance=1e-10)
    assert np.allclose(found.ravel(), np.linalg.solve(matrix, rhs), atol=1e-7)


def plan(nodes, num_frames, num_lenses=0):
    size = 3 * (nodes.shape[1] - 1)
    terms = Terms(nodes, np.empty((len(nodes), size, size)), None, None)
    return plan_layout([terms], num_frames, num_lenses)


def test_the_strategy_suits_the_graph():
    rng = np.random.default_rng(0)
    video = rng.permutation(5000).astype(np.int32)[chain(5000, 5)]
    assert plan(chain(30, 29), 30).strategy == "dense"
    assert plan(video, 5000).strategy == "banded"
    assert plan(np.hstack([video, 5000 + 0 * video]), 5000, 1).width < 20
    assert plan(np.hstack([video, 5000 + video]), 5000, 5000).width < 40
    assert plan(random_graph(rng, 2000, 50_000), 2000).strategy == "iterative"


def test_differences_are_fitted_despite_wrong_ones():
    rng, edges = np.random.default_rng(0), chain(30, 6)
    truth = rng.normal(0, 10, (30, 3))
    differences = truth[edges[:, 0]] - truth[edges[:, 1]]
    differences[::15] += 5.0
    information = np.tile(1e4 * np.eye(3), (len(edges), 1, 1))
    found = fit_differences(30, edges, differences, information)
    assert np.allclose(found - found[0], truth - truth[0], atol=0.02)


def test_triangles_lead_back_to_their_start():
    edges = np.array([[0, 1], [2, 1], [0, 2], [2, 3], [3, 0], [3, 4]])
    steps = triangles(5, edges, np.array([2, 5]))
    assert sorted(edges.ravel()[steps].tolist()) == [[0, 2, 1], [0, 2, 3]]


def test_the_backbone_is_sparse_and_keeps_a_weak_bridge():
    rng = np.random.default_rng(0)
    edges = np.vstack(
        [random_graph(rng, 100, 4000), 100 + random_graph(rng, 100, 4000), [[0, 100]]]
    )
    kept = backbone(200, edges, np.r_[rng.uniform(1, 2, len(edges) - 1), 0.0], degree=4)
    assert len(kept) <= 8 * 200 + 1
    assert not connected_components(200, edges[kept]).any()
