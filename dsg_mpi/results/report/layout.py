"""Where to draw each node."""

from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.results.model import Results

SPRINGS_UP_TO = 150  # their cost grows with the square of the node count
PIVOTS = 30


def node_positions(results: Results) -> Floats:
    """The graph's own coordinates if it has any, or else a layout; either way within the unit square."""
    points = results.positions
    if points is None or points.shape[1] < 2 or not np.isfinite(points).all():
        points = _layout(len(results.labels), results.edges)
    points = points[:, :2] - points[:, :2].min(axis=0)
    points = points / (points.max() or 1)
    return points + (1 - points.max(axis=0)) / 2


def _layout(n: int, edges: Any) -> Floats:
    if n < 3:
        return np.column_stack([np.arange(n), np.zeros(n)])
    if n > SPRINGS_UP_TO:
        return _from_pivots(n, edges)
    import networkx as nx

    graph = nx.empty_graph(n)
    graph.add_edges_from(edges.tolist())
    placed = nx.kamada_kawai_layout(graph)
    return np.array([placed[node] for node in range(n)])


def _from_pivots(n: int, edges: Any) -> Floats:
    """Classical scaling of the hop counts to a few nodes, in time linear in the graph's size."""
    from scipy import sparse
    from scipy.sparse.csgraph import shortest_path

    rng = np.random.default_rng(0)
    links = sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), shape=(n, n))
    hops = shortest_path(links, directed=False, unweighted=True, indices=rng.choice(n, PIVOTS, replace=False))
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    # Nodes equally far from every pivot would hide one another.
    return points + rng.normal(scale=0.004 * (np.ptp(points) or 1), size=points.shape)
