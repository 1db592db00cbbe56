"""The mixing matrix W, held as one weight per link. Each diagonal entry is 1 minus the rest of its row."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.spectrum import spectrum

# This tolerance allows for weights that were saved with six decimals. W is then made exactly stochastic.
ROUNDING = 1e-5
MOST_ROUNDING = 0.02  # A row's sum may never be further than this from 1.
NOISE = 1e-12  # An entry this small is 0 up to rounding.
# Each step toward the fastest chain factorizes dense matrices with a row for each node, and for each link.
FASTEST_MIXING_NODES, FASTEST_MIXING_LINKS = 500, 1500


def _degree(graph: Graph) -> Ints:
    """Return max(d_i, d_j) for each link.

    In a directed graph, return the receiver's in-degree, so that only the rows of W sum to 1.
    """
    degree = np.diff(graph.starts)
    own = degree[graph.receivers]
    return own if graph.directed else np.maximum(own, degree[graph.senders])


def _require_one_symmetric_graph(graph: Graph, rule: str) -> None:
    if graph.directed or not graph.connected:
        fault = "the graph is directed" if graph.directed else "a graph of the sequence is not connected by itself"
        raise InputError(
            f"--weights {rule} makes a symmetric W mix quickly on a connected graph, but {fault}. "
            "Use --weights metropolis."
        )


def best_constant(graph: Graph) -> Floats:
    """Return the weight 2/(λ₂ + λₙ), from the Laplacian's eigenvalues, for every link (Xiao and Boyd)."""
    _require_one_symmetric_graph(graph, "best-constant")
    second, smallest = spectrum(graph, np.ones(len(graph.keys)))  # of I − Laplacian
    # The last digits depend on the BLAS, and a checkpoint resumes only with the same W.
    return np.full(len(graph.keys), float(f"{2 / (2 - second - smallest):.12g}"))


def fastest_mixing(graph: Graph) -> Floats:
    """Return the non-negative weights that give W the largest spectral gap."""
    _require_one_symmetric_graph(graph, "fastest-mixing")
    once = graph.receivers < graph.senders
    if graph.size > FASTEST_MIXING_NODES or once.sum() > FASTEST_MIXING_LINKS:
        raise InputError(
            f"--weights fastest-mixing takes up to {FASTEST_MIXING_NODES} nodes and {FASTEST_MIXING_LINKS:,} links, "
            f"but the graph has {graph.size:,} and {once.sum():,}. Use --weights best-constant or metropolis."
        )
    if not once.any():
        return np.zeros(0)
    from dsg_mpi.graphs.fastest_mixing import fastest_mixing_weights

    weights = fastest_mixing_weights(graph.size, graph.receivers[once], graph.senders[once])
    low, high = np.sort([graph.receivers, graph.senders], axis=0)
    return weights[np.searchsorted(graph.keys[once], low * graph.size + high)]


RULES: dict[str, Callable[[Graph], Floats]] = {
    "paper": lambda graph: 1 / (2 * (1 + _degree(graph))),
    "metropolis": lambda graph: 1 / (1 + _degree(graph)),
    "max-degree": lambda graph: np.full(len(graph.keys), 1 / (1 + _degree(graph).max(initial=0))),
    "best-constant": best_constant,
    "fastest-mixing": fastest_mixing,
}
# These give positive weights and a positive diagonal, so they mix on any connected graph.
DEGREE_RULES = ("paper", "metropolis", "max-degree")


def self_weights(graph: Graph, weights: Floats) -> Floats:
    """Return the diagonal of W."""
    return np.ones(graph.size) - np.bincount(graph.receivers, weights, graph.size)


def row_rounding(graph: Graph, decimals: int = 6) -> Floats:
    """Return how far each row's sum may be off, if every entry was rounded to so many decimals."""
    return np.clip(0.5 * 10.0**-decimals * (1 + np.diff(graph.starts)), ROUNDING, MOST_ROUNDING)


def _decimals(values: Floats) -> int:
    """Return how many decimals the entries were written with, counting no fewer than three and no more than six."""
    return next((count for count in (3, 4, 5) if (abs(values - values.round(count)) <= NOISE).all()), 6)


def from_matrix(graph: Graph, matrix: Any, notes: list[str]) -> tuple[Floats, float]:
    """Take the weights from a dense or sparse W that fits the graph, is symmetric and has rows that sum to 1.

    Also return the most by which rounding left a row's sum off 1. The diagonal makes up for that.
    """
    from scipy import sparse

    n = graph.size
    try:
        matrix = sparse.csr_array(matrix, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("the weights are not a matrix of numbers. Give a rule's name or an n x n W.") from None
    if matrix.shape != (n, n):
        shape = " x ".join(map(str, matrix.shape))
        raise InputError(f"the weight matrix is {shape}, but the graph has {n} nodes. Give a {n} x {n} matrix.")

    def refuse(broken: Any, rows: Any, columns: Any, problem: str, cure: str = "Correct it") -> None:
        if np.any(broken):
            first = np.argmax(broken)
            i, j = int(rows[first]), int(columns[first])
            facts = {"i": graph.labels[i], "j": graph.labels[j], "w": matrix[i, j], "back": matrix[j, i]}
            raise InputError(
                f"the weight matrix cannot be used: {problem.format(**facts, total=matrix[[i]].sum())}. "
                f"{cure}, or use --weights metropolis."
            )

    entries = matrix.tocoo()
    rows, columns, values = entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    refuse(~np.isfinite(values), rows, columns, "W[{i}, {j}] is {w}, which is not finite")
    stray = (abs(values) > NOISE) & (rows != columns) & ~np.isin(rows * n + columns, graph.keys)
    if graph.directed and np.isin(columns * n + rows, graph.keys)[(abs(values) > NOISE) & (rows != columns)].all():
        problem = "W[{i}, {j}] = {w:g} weighs what node {i} hears from node {j}, but the link goes the other way"
        refuse(stray, rows, columns, problem, "Transpose it")
    refuse(stray, rows, columns, "W[{i}, {j}] = {w:g}, but the graph has no link between these nodes")

    links = graph.receivers, graph.senders
    weights = matrix[links] if len(graph.keys) else np.zeros(0)
    if not graph.directed and len(weights):
        back = matrix[links[::-1]]
        problem = "it is not symmetric, as W[{i}, {j}] = {w:g} but W[{j}, {i}] = {back:g}"
        refuse(abs(weights - back) > ROUNDING, *links, problem)
        weights = (weights + back) / 2
    weights[(weights >= -ROUNDING) & (weights <= NOISE)] = 0  # A solver's zeros can be slightly negative or positive.
    nodes = np.arange(n)
    decimals, off = _decimals(values), abs(matrix.sum(axis=1) - 1)
    broken = off > row_rounding(graph, decimals)
    if (abs(matrix.sum(axis=0) - 1) <= row_rounding(graph.reversed, decimals)).all():
        problem = (
            "its columns sum to 1, but its rows must, and the row of node {i} sums to {total:.7g}. "
            "W holds the weights that nodes pull with; push-pull makes its own column-stochastic matrix to push with"
        )
        refuse(broken, nodes, nodes, problem, "Divide each row by its sum")
    refuse(broken, nodes, nodes, "it is not stochastic, as the row of node {i} sums to {total:.7g} and not to 1")
    if (off > row_rounding(graph)).any():
        notes.append(
            f"the rows of W miss a sum of 1 by up to {off.max():.2g}, which rounding to {decimals} decimals explains; "
            "its diagonal was changed to make up for that"
        )
    if graph.directed:
        refuse(weights < 0, *links, "W[{i}, {j}] = {w:g} is negative, which needs a symmetric W")
        left = np.minimum(matrix.diagonal(), self_weights(graph, weights))
        refuse(left <= 0, nodes, nodes, "on a directed graph, the diagonal entry W[{i}, {i}] must be positive")
    return weights, float(off.max())
