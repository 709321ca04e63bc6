"""Plain graphs, as (edges, 2) arrays."""

import numpy as np


def chain(count, window):
    return np.array(
        [(i, j) for i in range(count) for j in range(i + 1, min(i + window + 1, count))], np.int32
    )


def random_graph(rng, count, num_edges):
    edges = rng.integers(count, size=(num_edges, 2), dtype=np.int32)
    return edges[edges[:, 0] != edges[:, 1]]
