"""Files of node coordinates: nodes within a radius of each other are linked."""

from collections import Counter

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.geometry import pairs_within
from dsg_mpi.inputs.files.grid import read_grid
from dsg_mpi.inputs.files.matrix import is_matrix_format, parse_entry, read_matrix
from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.numbers import parse_integer
from dsg_mpi.inputs.files.table import Table, read_table
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, check_counts, column_named

X_NAMES = r"(pos|coord)?x(pos|coord|coordinate|m|km)?|easting|lon|lng|long|longitude"
Y_NAMES = r"(pos|coord)?y(pos|coord|coordinate|m|km)?|northing|lat|latitude"
_Z_NAMES = r"(pos|coord)?z(pos|coord|coordinate|m|km)?"
_LABEL_NAMES = r"(node|sensor|site)?(id|name|label)|node|rank"
_FARTHEST = 1e150  # Larger coordinates overflow when squared.
_CURE = "Write one node a line, as x,y or name,x,y, or name the columns x, y and z in a header."


def read_coordinates(source: Source) -> GraphFile:
    path, radius = source.path, source.radius
    if radius is None or not 0 < radius < np.inf:
        raise InputError(f"{path}: coordinates need a positive --radius, the distance up to which nodes are linked.")
    labels: list[str] | None = None
    notes: list[str] = []
    if is_matrix_format(path):
        matrix = read_matrix(path)
        if matrix.shape[1] not in (2, 3):
            raise InputError(f"{path} holds an array of shape {matrix.shape}. Save (n, 2) or (n, 3) coordinates.")
        points = matrix.toarray()
        if np.abs(points).max(initial=0) >= _FARTHEST:
            raise InputError(f"{path} holds coordinates past {_FARTHEST:g}. Write them in larger units.")
    else:
        table = read_table(read_grid(path, separator=source.separator))
        label, axes = _columns(table)
        points, notes = np.column_stack([_numbers(table, j) for j in axes]), table.grid.notes
        labels = None if label is None else _labels(table, label)
        used = listed(quoted(table.names[j]) if table.names[j] else str(j + 1) for j in axes)
        notes.append(f"{path}: coordinates are columns {used}, and --radius is a straight line in their units")
    check_counts(path, len(points), 0)
    labels = labels or [str(i) for i in range(len(points))]
    return GraphFile(labels, pairs_within(points, radius), False, points[:, :2], notes)


def _columns(table: Table) -> tuple[int | None, list[int]]:
    """Return the column of labels, if there is one, and those of the coordinates."""
    x, y, z = (column_named(table.names, names) for names in (X_NAMES, Y_NAMES, _Z_NAMES))
    label = column_named(table.names, _LABEL_NAMES)
    if x is not None and y is not None:
        axes = [x, y] if z is None else [x, y, z]
        return 0 if label is None and 0 not in axes and _holds_labels(table) else label, axes
    if label is None and len(table.names) > 2 and _holds_labels(table):
        label = 0
    axes = [j for j in range(len(table.names)) if j != label]
    if len(axes) not in (2, 3):
        raise InputError(f"{table.place(0)}: cannot tell which columns hold the coordinates. {_CURE}")
    return label, axes


def _holds_labels(table: Table) -> bool:
    """Return whether the first column looks like labels: mostly words, or distinct whole numbers."""
    cells = table.cells(0)
    if 2 * sum(parse_entry(cell) is None for cell in cells) > len(cells):
        return True
    return all(parse_integer(cell) is not None for cell in cells) and len(set(cells)) == len(cells)


def _labels(table: Table, column: int) -> list[str]:
    labels = table.cells(column)
    counts = Counter(labels)
    for row, label in enumerate(labels):
        if not label or counts[label] > 1:
            raise InputError(
                f"{table.place(row)}: the label {quoted(label)} is empty or repeated. Give each node its own."
            )
    return labels


def _numbers(table: Table, column: int) -> Floats:
    cells = table.cells(column)
    values = np.array([parse_entry(cell) for cell in cells], dtype=np.float64)
    faulty = ~(np.abs(values) < _FARTHEST)
    if faulty.any():
        row = int(faulty.argmax())
        raise InputError(f"{table.place(row)}: {quoted(cells[row])} is not a finite coordinate. {_CURE}")
    return values
