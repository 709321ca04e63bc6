"""Operations on plain graphs, given as (edges, 2) arrays of node indices."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..support.ranges import consecutive_ranges, rows_in


def adjacency(num_nodes: int, edges: np.ndarray) -> sparse.csr_array:
    """The (num_nodes, num_nodes) matrix with an entry for each edge, in one direction."""
    values = np.ones(len(edges), np.float32)
    return sparse.csr_array((values, (edges[:, 0], edges[:, 1])), shape=(num_nodes, num_nodes))


def connected_components(num_nodes: int, edges: np.ndarray) -> np.ndarray:
    """(nodes,) labels from 0 up."""
    return csgraph.connected_components(adjacency(num_nodes, edges), directed=False)[1]


def group_indices(labels: np.ndarray) -> list[np.ndarray]:
    """For each label from 0 up, the indices that carry it."""
    counts = np.bincount(labels)
    return np.split(_stable_order(labels, len(counts)), np.cumsum(counts)[:-1])


def _stable_order(labels: np.ndarray, count: int) -> np.ndarray:
    """NumPy uses a radix sort for types of up to 16 bits."""
    return np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")


def group_means(labels: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each item, the weighted mean of the (items,) or (items, n) values with its label."""
    if values.ndim == 2:
        return np.column_stack([group_means(labels, column, weights) for column in values.T])
    totals = np.bincount(labels, values * weights)
    return (totals / np.maximum(np.bincount(labels, weights), 1e-300))[labels]


def spanning_forest(num_nodes: int, edges: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Indices of the strongest edges that keep every component connected."""
    order = np.argsort(-strength, kind="stable")
    first, second = edges[order].T
    low = np.minimum(first, second)
    high = np.maximum(first, second)
    # SciPy would add up parallel edges, so only the strongest of them goes in.
    ranks = np.unique(low.astype(np.int64) * num_nodes + high, return_index=True)[1]
    ranks = ranks[low[ranks] != high[ranks]]
    costs = sparse.csr_array((ranks + 1.0, (low[ranks], high[ranks])), shape=(num_nodes,) * 2)
    return order[csgraph.minimum_spanning_tree(costs).data.astype(np.int64) - 1]


def sparsify(num_nodes: int, edges: np.ndarray, strength: np.ndarray, degree: int) -> np.ndarray:
    """Indices of at most about `2 degree` edges a node; of all edges, unless the graph is dense.

    Each node keeps its strongest edges, which are precise but near, and an even spread of the
    rest, which stiffen the graph. A spanning forest keeps it connected.
    """
    if len(edges) <= 3 * degree * num_nodes:
        return np.arange(len(edges))
    order = np.argsort(-strength, kind="stable")
    nodes = edges[order].ravel()
    ends = _stable_order(nodes, num_nodes)
    counts = np.bincount(nodes)
    first = (np.cumsum(counts) - counts)[counts > 0, None]
    counts = counts[counts > 0, None]
    ranks = np.arange(degree)
    strongest = np.minimum(ranks, counts - 1)
    spread = (ranks + 1) * counts // (degree + 1)
    chosen = order[ends[first + np.hstack([strongest, spread])] // 2]
    # The strongest edges between the parts that these leave join them again.
    part = connected_components(num_nodes, edges[chosen.ravel()])[edges]
    bridges = np.flatnonzero(part[:, 0] != part[:, 1])
    return np.union1d(chosen, bridges[spanning_forest(num_nodes, part[bridges], strength[bridges])])


def triangles(num_nodes: int, edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(triangles, 3) steps that lead around each triangle, the first along a `chosen` edge.

    Step 2 e follows edge e from its first node to its second, and step 2 e + 1 goes back.
    """
    tails = edges.ravel().astype(np.int64)
    heads = edges[:, ::-1].ravel().astype(np.int64)
    order = np.argsort(tails * num_nodes + heads)
    keys = (tails * num_nodes + heads)[order]
    leaving = consecutive_ranges(np.bincount(tails, minlength=num_nodes))[heads[2 * chosen]]
    first = np.repeat(2 * chosen, np.diff(leaving)[:, 0])
    second = order[rows_in(leaving)]
    wanted = heads[second] * num_nodes + tails[first]
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.column_stack([first, second, order[place]])[keys[place] == wanted]


def bridges(num_nodes: int, edges: np.ndarray) -> np.ndarray:
    """(edges,) bool: those that lie on no cycle.

    Each edge outside a spanning forest gives a random label to the cycle that it closes. A label
    cancels in any subtree that holds both ends of its edge.
    """
    tree = spanning_forest(num_nodes, edges, np.zeros(len(edges)))
    others = np.delete(edges, tree, axis=0)
    labels = np.zeros(num_nodes + 1, np.int64)
    np.bitwise_xor.at(labels, others, np.random.default_rng(0).integers(1, 2**62, (len(others), 1)))
    order, parent = search_forest(num_nodes, edges[tree])
    for node in order[::-1]:
        labels[parent[node]] ^= labels[node]
    first, second = edges[tree].T
    found = np.zeros(len(edges), bool)
    found[tree] = labels[np.where(parent[first] == second, first, second)] == 0
    return found


def search_forest(num_nodes: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in breadth-first order, and each one's parent.

    One extra node, `num_nodes`, is the parent of each tree's first node, and of itself.
    """
    roots = np.unique(connected_components(num_nodes, edges), return_index=True)[1]
    links = np.vstack([edges, np.column_stack([roots, np.full_like(roots, num_nodes)])])
    matrix = adjacency(num_nodes + 1, links)
    order, parent = csgraph.breadth_first_order(matrix, num_nodes, directed=False)
    parent[num_nodes] = num_nodes
    return order[1:], parent


def band_order(
    num_nodes: int, cliques: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, int]:
    """(nodes,) places that keep coupled nodes near each other, and the widest clique's span.

    Each set of cliques is (cliques + 1,) offsets into an array of nodes.
    """
    links = sparse.csr_array((num_nodes, num_nodes), dtype=bool)
    for offsets, nodes in cliques:  # A node may come once for each observation, so save memory.
        own = nodes.astype(np.int32, copy=False)
        ends = np.repeat(own[offsets[:-1]], np.diff(offsets)), own
        links += sparse.csr_array((np.ones(len(own), bool), ends), shape=links.shape)
    reordered = csgraph.reverse_cuthill_mckee((links + links.T).tocsr(), symmetric_mode=True)

    def span(place: np.ndarray) -> int:
        widest = 1  # A band always reaches the next node, so that it is told from a diagonal.
        for offsets, nodes in cliques:
            places = place.astype(np.int32)[nodes]
            last = np.maximum.reduceat(places, offsets[:-1])
            first = np.minimum.reduceat(places, offsets[:-1])
            widest = max(widest, int((last - first).max(initial=0)))
        return widest + 1

    # The frames of a video often come in a better order than the heuristic finds.
    candidates = [(place, span(place)) for place in (np.arange(num_nodes), np.argsort(reordered))]
    return min(candidates, key=lambda candidate: candidate[1])


def outside_majority(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """(items,) bool: its part has at most half of its whole. Both are labels."""
    return 2 * np.bincount(part)[part] <= np.bincount(whole)[whole]
