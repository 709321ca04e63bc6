import numpy as np
import pytest

from roba_colmap.solver.linalg.graphs import backbone, connected_components
from roba_colmap.solver.linalg.linear import NormalEquations, plan_layout


def chain(count, window):
    return np.array(
        [(i, j) for i in range(count) for j in range(i + 1, min(i + window + 1, count))], np.int32
    )


def random_graph(rng, count, num_edges):
    edges = rng.integers(count, size=(num_edges, 2), dtype=np.int32)
    return edges[edges[:, 0] != edges[:, 1]]


@pytest.mark.parametrize("strategy", ["dense", "banded", "iterative"])
@pytest.mark.parametrize("num_lenses", [0, 1, 7, 40])
def test_every_strategy_solves_the_same_equations(strategy, num_lenses):
    rng = np.random.default_rng(0)
    frames = rng.permutation(40).astype(np.int32)[chain(40, 3)]
    nodes = np.hstack([frames, 40 + frames % num_lenses]) if num_lenses else frames
    size, num_nodes = 9 if num_lenses else 3, 40 + num_lenses
    roots = rng.normal(size=(len(nodes), size, 12))
    blocks, weights = roots @ roots.mT, rng.uniform(0.1, 1, len(nodes))
    gradients = rng.normal(size=(len(nodes), size))

    matrix, rhs = 0.1 * np.eye(3 * num_nodes), np.zeros(3 * num_nodes)
    for ends, block, weight, gradient in zip(nodes, blocks, weights, gradients, strict=True):
        picks = np.eye(num_nodes)[ends]
        select = np.kron(np.vstack([picks[0] - picks[1], picks[2:]]), np.eye(3))
        matrix += weight * select.T @ block @ select
        rhs += weight * select.T @ gradient

    equations = NormalEquations(
        plan_layout(nodes, 40, num_lenses, strategy), blocks, weights, stiffness=0.1
    )
    assert np.allclose(equations.sum_by_node(gradients).ravel(), rhs)
    found = equations.solve(rhs.reshape(-1, 3), tolerance=1e-10)
    assert np.allclose(found.ravel(), np.linalg.solve(matrix, rhs), atol=1e-7)


def test_the_strategy_suits_the_graph():
    rng = np.random.default_rng(0)
    video = rng.permutation(5000).astype(np.int32)[chain(5000, 5)]
    assert plan_layout(chain(30, 29), 30).strategy == "dense"
    assert plan_layout(video, 5000).strategy == "banded"
    assert plan_layout(np.hstack([video, 5000 + 0 * video]), 5000, 1).width < 20
    assert plan_layout(np.hstack([video, 5000 + video]), 5000, 5000).width < 40
    assert plan_layout(random_graph(rng, 2000, 50_000), 2000).strategy == "iterative"


def test_the_backbone_is_sparse_and_keeps_a_weak_bridge():
    rng = np.random.default_rng(0)
    edges = np.vstack(
        [random_graph(rng, 100, 4000), 100 + random_graph(rng, 100, 4000), [[0, 100]]]
    )
    kept = backbone(200, edges, np.r_[rng.uniform(1, 2, len(edges) - 1), 0.0], degree=4)
    assert len(kept) <= 8 * 200 + 1
    assert not connected_components(200, edges[kept]).any()
