"""A matrix of numbers, from text, a workbook, NumPy's or MATLAB's files, or Matrix Market."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files import npz
from dsg_mpi.inputs.files.grid import Grid, Row, read_grid, usual_width
from dsg_mpi.inputs.files.market import is_matrix_market, read_matrix_market
from dsg_mpi.inputs.files.matlab import is_matlab, read_matlab
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.inputs.files.numbers import parse_integer, parse_number
from dsg_mpi.inputs.files.parquet import is_parquet
from dsg_mpi.inputs.files.stream import ZIP_MAGIC, first_bytes, within_memory


@dataclass
class LabelledMatrix:
    values: Any  # a scipy.sparse.csr_array
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    notes: list[str] = field(default_factory=list)


def read_matrix(path: Path) -> Any:
    """Return the file's matrix as a scipy.sparse.csr_array, without any labels that it has."""
    return read_labelled_matrix(path, square=False).values


def is_matrix_format(path: Path) -> bool:
    """Return whether the file's format can hold nothing but a matrix."""
    if npz.holds_arrays(path) or is_matlab(path):
        return True
    return not (first_bytes(path).startswith(ZIP_MAGIC) or is_parquet(path)) and is_matrix_market(path)


def read_labelled_matrix(
    path: Path, *, square: bool = True, separator: str | None = None, usual_names: tuple[str, ...] = ()
) -> LabelledMatrix:
    """Read a matrix with the labels of its rows and columns, if it has any.

    If it should be `square`, an extra row or column of numbers may be labels. If the file holds several matrices, the
    one with one of the `usual_names` is read.
    """
    with within_memory(path):
        if npz.holds_arrays(path) or is_matlab(path):
            notes: list[str] = []
            matrix = LabelledMatrix(_from_arrays(path, usual_names, notes), notes=notes)
        elif is_matrix_format(path):
            matrix = LabelledMatrix(read_matrix_market(path))
        else:
            grid = read_grid(path, separator=separator)
            matrix = matrix_from_rows(grid, list(grid.rows), square=square)
    matrix.values.eliminate_zeros()
    return matrix


def _pick_matrix(path: Path, arrays: dict[str, Any], usual_names: tuple[str, ...]) -> str:
    # MATLAB saves a number or a list as a matrix too.
    matrices = [name for name, array in arrays.items() if array.ndim == 2 and min(array.shape) > 1]
    matrices = matrices or [name for name, array in arrays.items() if array.ndim in (1, 2) and max(array.shape) > 1]
    matrices = matrices or [name for name, array in arrays.items() if array.ndim in (1, 2)]
    if len(matrices) > 1:
        matrices = [name for name in matrices if name.lower() in usual_names]
    if len(matrices) != 1:
        by_name = f", or name the one to use {usual_names[0].upper()}" if usual_names else ""
        raise InputError(f"{path} holds {npz.contents(arrays)}. Save exactly one matrix in it{by_name}.")
    return matrices[0]


def _from_arrays(path: Path, usual_names: tuple[str, ...], notes: list[str]) -> Any:
    from scipy import sparse

    arrays: dict[str, Any] = read_matlab(path) if is_matlab(path) else npz.read_arrays(path)
    matrix: Any = None if is_matlab(path) else npz.find_sparse(path, arrays)
    if matrix is None:
        name = _pick_matrix(path, arrays, usual_names)
        matrix = arrays.pop(name)
        if sparse.issparse(matrix):
            values = npz.finite_floats(path, name, matrix.data)
            matrix = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
        else:
            matrix = npz.finite_floats(path, name, np.atleast_2d(matrix))
        if arrays:
            notes.append(f"{path}: read the matrix {quoted(name)}, and not {listed(map(quoted, arrays))}")
    lists_links = isinstance(matrix, np.ndarray) and matrix.shape[1] in (2, 3) and len(matrix) <= limits.MAX_LINKS
    if matrix.shape[0] > limits.MAX_NODES and not lists_links:
        raise InputError(
            f"{path} holds a matrix of shape {matrix.shape}, past the limit of {limits.MAX_NODES:,} nodes. "
            "Check that it is the right file."
        )
    return sparse.csr_array(matrix)


def parse_entry(cell: str) -> float | None:
    """Return the value of a number or a fraction, or None.

    A lone comma or point is a decimal mark and never a thousands separator, because weights are small.
    """
    top, slash, bottom = cell.partition("/")
    if slash:
        numerator, denominator = parse_number(top.strip()), parse_number(bottom.strip())
        return numerator / denominator if numerator is not None and denominator else None
    return parse_number(cell, "," if cell.rfind(",") > cell.rfind(".") else ".")


def matrix_from_rows(grid: Grid, rows: list[Row], *, square: bool = True) -> LabelledMatrix:
    """Return the matrix in a grid's rows. Titles and labels are found from the cells; empty cells are 0."""
    from scipy import sparse

    rows, row_labels, column_labels = _without_labels(grid, rows, square)
    width = usual_width(row.cells for row in rows)
    known: dict[str, float] = {"": 0.0}  # Each different cell is parsed only once.
    indices, data = [], []
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{grid.place(line)}: {counted(len(cells), 'value')}, where other rows have {width}. "
                "Give every row of the matrix the same length."
            )
        for cell in set(cells).difference(known):
            value = parse_entry(cell)
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"{grid.place(line)}: {quoted(cell)} is not a finite number. "
                    "Write the entries of a matrix as 0.25 or 1/4."
                )
            known[cell] = value
        values = np.array([known[cell] for cell in cells])
        indices.append(np.flatnonzero(values))
        data.append(values[indices[-1]])
    if column_labels is not None and len(column_labels) != width:
        raise InputError(
            f"{grid.path} has {counted(len(column_labels), 'column label')} for {counted(width, 'column')}. "
            "Label every column, or none."
        )
    if any("" in row.cells for row in rows):
        grid.notes.append(f"{grid.path}: read empty cells as 0")
    starts = np.cumsum([0, *map(len, data)])
    matrix = sparse.csr_array((np.concatenate(data), np.concatenate(indices), starts), (len(rows), width))
    return LabelledMatrix(matrix, row_labels, column_labels, grid.notes)


def _is_word(cell: str) -> bool:
    return bool(cell) and parse_entry(cell) is None


def _are_numbered(cells: list[str]) -> bool:
    """Return whether the cells are different whole numbers, as labels are and a row of weights is not."""
    numbers = set(map(parse_integer, cells))
    return None not in numbers and len(numbers) == len(cells) > 1


def _without_labels(grid: Grid, rows: list[Row], square: bool) -> tuple[list[Row], list[str] | None, list[str] | None]:
    """Return the rows without titles and labels, then the row labels and the column labels."""
    width = usual_width(row.cells for row in rows)

    def is_title(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        other_width = not width - 1 <= len(cells) <= width or len(filled) < max(2, width - 2)
        return _is_word(filled[0]) and other_width and (len(filled) == 1 or _is_word(filled[1]))

    start = next((i for i, row in enumerate(rows) if not is_title(row.cells)), len(rows))
    if start == len(rows):
        raise InputError(f"{grid.path} holds no matrix. Write one row of numbers a line.")
    if start:
        grid.notes.append(f"{grid.path}: skipped {counted(start, 'line')} above the matrix")
    used = max(j + 1 for row in rows[start:] for j, cell in enumerate(row.cells) if cell)
    rows = [Row(line, cells[:used]) for line, cells in rows[start:]]

    top, side = rows[0].cells, [row.cells[0] for row in rows]
    corner = len(top) == used and parse_entry(top[0]) is None
    has_header = len(rows) > 1 and (
        2 * sum(map(_is_word, top[1:])) > len(top) - 1
        or (corner and _are_numbered(top[1:]) and (_are_numbered(side[1:]) or len(rows) == used))
        or (square and _are_numbered(top) and len(rows) == len(top) + 1)
    )
    unnamed = not top[0] or len(top) < used  # The first column has no name above it.
    if has_header:
        rows, side = rows[1:], side[1:]
    has_side = used > 1 and (
        2 * sum(map(_is_word, side)) > len(side)
        or (_are_numbered(side) and (used == len(rows) + 1 if square else has_header and unnamed))
    )
    if has_side:
        rows = [Row(line, cells[1:]) for line, cells in rows]
        top = top[1:] if len(top) == used else top
    return rows, side if has_side else None, top if has_header else None
