"""The mixing matrix W, held as one weight for each link. The diagonal is what a row has left."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.arrays import Floats, Ints
from dsg_mpi.errors import InputError
from dsg_mpi.topology.graph import Graph

# Wide enough for weights saved with six decimals. W is then made exactly stochastic.
ROUNDING = 1e-5

# Each rule gives w_ij from max(d_i, d_j) on every link.
RULES: dict[str, Callable[[Ints], Floats]] = {
    "paper": lambda degree: 1 / (2 * (1 + degree)),
    "metropolis": lambda degree: 1 / (1 + degree),
    "max-degree": lambda degree: np.full(len(degree), 1 / (1 + degree.max(initial=0))),
}


def by_rule(graph: Graph, rule: str) -> Floats:
    degree = np.diff(graph.starts)
    own = degree[graph.receivers]
    # Over a one-way link the receiver alone decides, and only the rows of W sum to 1.
    return RULES[rule](own if graph.directed else np.maximum(own, degree[graph.senders]))


def from_matrix(graph: Graph, matrix: Any) -> Floats:
    """Take the weights from a dense or sparse W, checking assumption A3 clause by clause."""
    from scipy import sparse

    n = graph.size
    try:
        matrix = sparse.csr_array(matrix, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("the weights are not a matrix of numbers. Give a rule's name or an n x n W.") from None
    if matrix.shape != (n, n):
        shape = " x ".join(map(str, matrix.shape))
        raise InputError(f"the weight matrix is {shape}, but the graph has {n} nodes. Give a {n} x {n} matrix.")

    def refuse(broken: Any, rows: Any, columns: Any, problem: str) -> None:
        if np.any(broken):
            first = np.argmax(broken)
            i, j = int(rows[first]), int(columns[first])
            facts = {"i": graph.labels[i], "j": graph.labels[j], "w": matrix[i, j], "back": matrix[j, i]}
            raise InputError(
                f"the weight matrix breaks assumption A3: {problem.format(**facts, total=matrix[[i]].sum())}. "
                "Correct it, or use --weights metropolis."
            )

    entries = matrix.tocoo()
    rows, columns, values = entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    refuse(~np.isfinite(values), rows, columns, "W[{i}, {j}] is {w}, which is not finite")
    refuse(values < 0, rows, columns, "W[{i}, {j}] = {w:g} is negative")
    stray = (values != 0) & (rows != columns) & ~np.isin(rows * n + columns, graph.keys)
    refuse(stray, rows, columns, "W[{i}, {j}] = {w:g}, but the graph has no link between these nodes")

    links = graph.receivers, graph.senders
    weights = matrix[links] if len(graph.keys) else np.zeros(0)
    if not graph.directed and len(weights):
        back = matrix[links[::-1]]
        problem = "it is not symmetric, as W[{i}, {j}] = {w:g} but W[{j}, {i}] = {back:g}"
        refuse(abs(weights - back) > ROUNDING, *links, problem)
        weights = (weights + back) / 2
    refuse(weights == 0, *links, "nodes {i} and {j} are linked, but W[{i}, {j}] is 0 and must be positive")
    nodes = np.arange(n)
    problem = "it is not stochastic, as the row of node {i} sums to {total:.7g} and not to 1"
    allowed = np.maximum(ROUNDING, 5e-7 * (1 + np.diff(graph.starts)))  # each entry may be rounded to six decimals
    refuse(abs(matrix.sum(axis=1) - 1) > allowed, nodes, nodes, problem)
    left = np.minimum(matrix.diagonal(), 1 - np.bincount(graph.receivers, weights, n))
    refuse(left <= 0, nodes, nodes, "the diagonal entry W[{i}, {i}] must be positive")
    return weights
