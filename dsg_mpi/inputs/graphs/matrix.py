"""Matrices with a row and a column for each node: adjacency and weights."""

from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.matrix import LabelledMatrix, read_labelled_matrix
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.graphs.graph_file import GraphFile, label_key, match_labels

# What a matrix is called in a file that holds several. The last is SuiteSparse's.
ADJACENCY_NAMES = ("a", "adj", "adjacency", "network", "problem.a")
_WEIGHT_NAMES = ("w", "weights", "problem.a")


def read_weights(path: Path, labels: list[str], *, separator: str | None = None, notes: list[str] | None = None) -> Any:
    """Return W as a csr_array in rank order. A file without labels is taken to be in that order."""
    matrix = read_labelled_matrix(path, separator=separator, usual_names=_WEIGHT_NAMES)
    if notes is not None:
        notes += matrix.notes
    count = len(labels)
    if matrix.values.shape != (count, count):
        height, width = matrix.values.shape
        raise InputError(
            f"{path} holds a {height} x {width} matrix, but the graph has {count} nodes. "
            f"Give {count} rows of {count} weights."
        )
    own, values = _square(path, matrix)
    if own is None or (_only_numbered(own) and set(map(label_key, own)) != set(map(label_key, labels))):
        return values
    order = match_labels(path, own, labels, "matrix")
    return values[order][:, order]


def graph_from_array(array: Any) -> GraphFile:
    """Return the graph of a dense or sparse adjacency matrix in memory."""
    from scipy import sparse

    try:
        values = sparse.csr_array(array, dtype=np.float64, copy=True)
    except (TypeError, ValueError):
        values = None
    if values is None or not np.isfinite(values.data).all() or not 0 < values.shape[0] == values.shape[1]:
        raise InputError("the graph is not a square matrix of finite numbers. Give 1 for a link and 0 for none.")
    values.eliminate_zeros()
    return adjacency_graph(Path("the graph"), LabelledMatrix(values))


def adjacency_graph(path: Path, matrix: LabelledMatrix) -> GraphFile:
    """Return the graph with a link from node i to node j for each entry (i, j) that is not zero."""
    labels, values = _square(path, matrix)
    labels = labels or [str(i) for i in range(values.shape[0])]
    entries = values.tocoo()
    edges = np.column_stack([entries.row, entries.col]).astype(np.int64)
    if (entries.data < 0).any():
        i, j = edges[entries.data < 0][0]
        raise InputError(
            f"{path}: the entry for nodes {quoted(labels[i])} and {quoted(labels[j])} is negative. "
            "An adjacency matrix has 1 for a link and 0 for none."
        )
    notes = matrix.notes
    if (entries.data != 1).any():
        notes.append(f"{path}: every entry but 0 is a link; its size is not used (--weights reads weights)")
    linked = values != 0
    one_way = np.column_stack((linked > linked.T).nonzero())
    directed = len(one_way) > 0
    if directed:
        i, j = one_way[0]
        notes.append(
            f"{path}: the matrix is not symmetric ({quoted(labels[i])} links to {quoted(labels[j])}, "
            "but not back), so links are one-way, from row to column"
        )
    return GraphFile(labels, edges if directed else edges[edges[:, 0] <= edges[:, 1]], directed, None, notes)


def _only_numbered(labels: list[str]) -> bool:
    """Return whether the labels just count the rows, as 0, 1, 2 or R's V1, V2, V3 do."""
    numbers = [label_key(label.removeprefix("V")) for label in labels]
    return any(numbers == list(range(base, base + len(labels))) for base in (0, 1))


def _square(path: Path, matrix: LabelledMatrix) -> tuple[list[str] | None, Any]:
    """Return the nodes' labels, if there are any, and the matrix with its columns in the order of its rows."""
    height, width = matrix.values.shape
    if height != width:
        raise InputError(
            f"{path} holds a {height} x {width} matrix, which is not square. Give a row and a column for "
            "each node, or say what else the file is with --graph-format."
        )
    rows, columns = matrix.row_labels, matrix.column_labels
    if rows is None or columns is None:
        rows = columns = rows or columns
    elif _only_numbered(rows) and not any(isinstance(label_key(label), int) for label in columns):
        rows = columns  # The row labels are only a data frame's index.
    elif _only_numbered(columns) and not any(isinstance(label_key(label), int) for label in rows):
        columns = rows
    if rows is None or columns is None:
        return None, matrix.values
    return rows, matrix.values[:, match_labels(path, columns, rows, "columns")]
