"""Read rows of cells, in text, a workbook or an array, as an edge list or as an adjacency matrix."""

import re

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.grid import Grid, Row, read_grid, split_lines
from dsg_mpi.inputs.files.matrix import is_matrix_format, matrix_from_rows, read_labelled_matrix
from dsg_mpi.inputs.files.numbers import is_number, parse_integer
from dsg_mpi.inputs.files.text import text_lines
from dsg_mpi.inputs.graphs.edges import edge_list_graph
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, check_counts, label_key
from dsg_mpi.inputs.graphs.lines import holds_lines, leading_comments, plain_lines
from dsg_mpi.inputs.graphs.link_columns import Reading, counts_rows, find_header
from dsg_mpi.inputs.graphs.matrix import ADJACENCY_NAMES, adjacency_graph

_MOST_TITLES = 20


def read_cells(source: Source) -> GraphFile:
    """Read a file that is an edge list or an adjacency matrix, deciding which unless the user said so."""
    path = source.path
    if is_matrix_format(path):
        return _from_array(source)
    comments: list[str] = []
    if holds_lines(path):
        notes: list[str] = []
        comments = leading_comments(text_lines(path))
        lines = plain_lines(path, text_lines(path, None, notes), source.separator)
        grid = split_lines(path, lines, notes, separator=source.separator)
    else:
        grid = read_grid(path)
    rows: list[Row] = []
    for row in grid.rows:
        rows.append(row)
        if len(rows) % 2**16 == 0:
            check_counts(path, 0, len(rows))
    if not rows:
        raise InputError(f"{path} is empty. Write two nodes a line, as in: 0 1")
    # KONECT's first line says whether the two columns count two sets of nodes, and whether links are one-way.
    konect = re.match(r"% *(bip|asym|sym) ", f"{comments[0]} ") if comments else None
    if konect and konect[1] == "asym" and not source.directed:
        grid.notes.append(f"{path}: links are read as two-way; --directed keeps their direction")
    undecided = not (source.format or source.link_columns or konect)
    if source.format == "adjacency" or (undecided and _is_adjacency(grid, rows)):
        return adjacency_graph(path, matrix_from_rows(grid, rows))
    grid.commented_names = re.findall(r"[^\s,;|#%/<>]+", comments[-1]) if comments else []
    if konect:
        grid.commented_names = ["from", "to"]
    return edge_list_graph(grid, rows, source, two_sided=bool(konect and konect[1] == "bip"))


def _from_array(source: Source) -> GraphFile:
    """Read a stored array as an edge list if it has two columns or the user says so, and else as a matrix."""
    matrix = read_labelled_matrix(source.path, usual_names=ADJACENCY_NAMES)
    height, width = matrix.values.shape
    declared_links = (source.format == "edges" or source.link_columns) and width >= 2
    looks_like_links = source.format is None and width == 2 and height != 2
    if not (declared_links or looks_like_links):
        return adjacency_graph(source.path, matrix)
    table = (matrix.values if source.link_columns else matrix.values[:, :3]).toarray().tolist()
    rows = [Row(number, list(map(repr, cells))) for number, cells in enumerate(table, 1)]
    return edge_list_graph(Grid(source.path, "", iter(()), matrix.notes), rows, source)


def _is_adjacency(grid: Grid, rows: list[Row]) -> bool:
    """Return whether the rows are a matrix rather than a list of links. A small table can be both."""
    width = max(len(row.cells) for row in rows)
    if len(rows) > width + _MOST_TITLES or find_header(rows):
        return False
    try:
        matrix = matrix_from_rows(Grid(grid.path, grid.separator, iter(()), []), rows)
    except InputError:
        # A wide table of numbers is a matrix with a fault, which its reader will name.
        return sum(len(row.cells) > 4 and sum(map(is_number, row.cells[1:5])) > 2 for row in rows) > 3
    size, columns = matrix.values.shape
    if size != columns or size == 1:
        return size == columns == width == 1
    side, top = (set(map(label_key, labels or [])) for labels in (matrix.row_labels, matrix.column_labels))
    if side and side == top:
        return True
    after_ids = Reading(rows[-size:], (1, 2))
    with_ids = after_ids.numbered and (side or counts_rows(rows[-size:], 0)) and not (after_ids.loops or after_ids.gaps)
    if size > 5 and not with_ids:
        return True

    values = matrix.values.toarray()
    ends = [frozenset(map(label_key, row.cells[:2])) for row in rows[-size:]]
    numbered = all(parse_integer(cell) is not None for row in rows[-size:] for cell in row.cells[:2])
    if size == 2 and numbered:  # The rows "0 1" and "1 0" are the same graph when read as links.
        return False
    as_links = numbered and all(len(pair) == 2 for pair in ends) and len(set(ends)) == size
    as_matrix = np.isin(values, (0, 1)).all() or not values.diagonal().any() or (values == values.T).all()
    if as_links == as_matrix and (as_links or with_ids or (numbered and size <= 3)):
        raise InputError(
            f"{grid.place(rows[-size].line)}: these {size} rows could be an edge list or an adjacency "
            "matrix. Say which with --graph-format edges or --graph-format adjacency, or give --link-columns."
        )
    return not as_links
