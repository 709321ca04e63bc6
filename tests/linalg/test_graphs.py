import numpy as np
from edges import random_graph

from roba_colmap.linalg.graphs import bridges, connected_components, sparsify, triangles


def test_triangles_lead_back_to_their_start():
    edges = np.array([[0, 1], [2, 1], [0, 2], [2, 3], [3, 0], [3, 4]])
    steps = triangles(5, edges, np.array([2, 5]))
    assert sorted(edges.ravel()[steps].tolist()) == [[0, 2, 1], [0, 2, 3]]


def test_the_sparsified_graph_keeps_a_weak_bridge():
    rng = np.random.default_rng(0)
    edges = np.vstack(
        [random_graph(rng, 100, 4000), 100 + random_graph(rng, 100, 4000), [[0, 100]]]
    )
    kept = sparsify(200, edges, np.r_[rng.uniform(1, 2, len(edges) - 1), 0.0], degree=4)
    assert len(kept) <= 8 * 200 + 1
    assert not connected_components(200, edges[kept]).any()


def test_bridges_are_the_edges_whose_removal_splits_the_graph():
    edges = np.random.default_rng(0).integers(40, size=(48, 2))
    edges = edges[edges[:, 0] != edges[:, 1]]
    count = connected_components(40, edges).max()
    splits = [
        connected_components(40, np.delete(edges, i, axis=0)).max() > count
        for i in range(len(edges))
    ]
    assert bridges(40, edges).tolist() == splits and 0 < sum(splits) < len(edges)
