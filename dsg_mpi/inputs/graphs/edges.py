"""Edge lists: two nodes per line, which are named, or numbered from 0 or 1."""

from collections import Counter
from itertools import cycle, islice
from typing import NoReturn

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.grid import SPACES, Grid, Row, usual_width
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.inputs.files.numbers import is_number, parse_integer
from dsg_mpi.inputs.files.table import MISSING_NUMBER
from dsg_mpi.inputs.files.text import folded
from dsg_mpi.inputs.graphs.coordinates import X_NAMES, Y_NAMES
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, column_named, label_key
from dsg_mpi.inputs.graphs.link_columns import (
    HEADING_ROWS,
    Pair,
    check_not_times,
    chosen_columns,
    find_header,
    names_ends,
    names_link_ids,
    skip_link_ids,
)

_ARROWS = {"-", "--", "->", "<->", "–", "—", "→"}
_ONE_WAY = {"->", "→", "Directed"}
_NO_NODE = MISSING_NUMBER - {"na"}  # NA can be the name of a place, such as North America.
_MOST_COLUMNS = 4  # without a header: two nodes, a weight and a time
_SAMPLE_ROWS = 200
_INSIST = "If the file is right as it is, pass --graph-format edges or --link-columns."
_OR_LISTS = "For lists of neighbours, pass --graph-format adjlist."


def edge_list_graph(grid: Grid, rows: list[Row], options: Source, *, two_sided: bool = False) -> GraphFile:
    """Read rows as links. Unless the user declared them that, refuse what may be something else.

    In a `two_sided` list each column counts its own nodes, so 1 in one is not 1 in the other.
    """
    if not options.directed and any(_ONE_WAY.intersection(row.cells[1:]) for row in rows[:_SAMPLE_ROWS]):
        grid.notes.append(f"{grid.path}: links are read as two-way; --directed keeps their direction")
    if not options.link_columns:  # --link-columns numbers the cells as the file has them, arrows included.
        rows = [row if len(row.cells) == 2 else Row(row.line, _link_cells(row.cells)) for row in rows]
    start, (source, target), named = _find_links(grid, rows, options.link_columns)
    if start:
        first = quoted(" ".join(rows[0].cells))
        grid.notes.append(f"{grid.path}: skipped {counted(start, 'line')} above the links, from {first}")
    heading, rows = rows[:start], rows[start:]
    if not rows:
        raise InputError(f"{grid.path} holds no links. Write two nodes a line, as in: 0 1")
    for line, cells in rows:
        if len(cells) <= max(source, target) or not (cells[source] and cells[target]):
            raise InputError(
                f"{grid.place(line)}: {quoted(' '.join(cells))} is not a link. Write two nodes a line, "
                f"with the same separator on every line (--separator names it), or put # before it. {_OR_LISTS}"
            )
    ends = [cell for row in rows for cell in (row.cells[source], row.cells[target])]
    if not (options.format or options.link_columns):
        if not named:
            _check_not_coordinates(grid, heading)
        if not named and source == 0 and not two_sided:
            _check_shape(grid, rows, ends)
        _check_labels(grid, rows, ends, Counter(ends))
        line, cells = rows[-1]
        if min(source, target) > 0 and column_named(cells[:1], "(grand)?totals?|sum") == 0:
            raise InputError(f"{grid.place(line)}: {quoted(' '.join(cells))} is a row of totals. Remove it. {_INSIST}")
    if two_sided:
        ends = [f"{side} {end}" for side, end in zip(cycle(("left", "right")), ends)]
        grid.notes.append(f"{grid.path}: the graph is bipartite, so 'left 1' and 'right 1' are two nodes")
    spellings = Counter(ends)

    keys = {label: label_key(label) for label in spellings}
    labels: dict[int | str, str] = {}
    for label, key in keys.items():  # Nodes keep their order of first appearance, and take their commonest spelling.
        if spellings[label] > spellings[labels.setdefault(key, label)]:
            labels[key] = label
    merged = [label for label, key in keys.items() if isinstance(key, str) and labels[key] != label]
    if merged:
        pairs = (f"{quoted(label)} as {quoted(labels[keys[label]])}" for label in merged)
        grid.notes.append(f"{grid.path}: read {listed(pairs)}")
    if any(len(row.cells) > 2 for row in rows):
        grid.notes.append(f"{grid.path}: links are columns {source + 1} and {target + 1}; other columns are not used")
    index = {key: i for i, key in enumerate(labels)}
    edges = np.array([index[keys[end]] for end in ends], dtype=np.int64).reshape(-1, 2)
    return GraphFile(list(labels.values()), edges, options.directed, None, grid.notes)


def _link_cells(cells: list[str]) -> list[str]:
    """Return a row's cells without an arrow between the nodes, and without empty cells at the end."""
    # A space was typed where other lines have a tab or a comma.
    if len(cells) == 1 and len(words := cells[0].split()) == 2:
        return words
    if len(cells) > 2 and cells[1] in _ARROWS:
        cells = [cells[0], *cells[2:]]
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells or [""]


def _find_links(grid: Grid, rows: list[Row], wanted: tuple[str, ...]) -> tuple[int, Pair, bool]:
    """Return the first row of links, the columns of their ends, and whether the user or a header named those."""
    header = find_header(rows)
    if wanted:
        index, columns = chosen_columns(grid, rows, wanted)
        index = header[0] if index is None and header else index
        return _count_heading(rows, columns) if index is None else index + 1, columns, True
    if header:
        index, columns = header
        links, names = rows[index + 1 :], rows[index].cells
        # R writes no name above its column of row names.
        if links and all(len(row.cells) == len(names) + 1 for row in links):
            columns = skip_link_ids(grid, links, columns, [])
        return index + 1, columns, True
    start = _count_heading(rows, (0, 1))
    names = rows[start - 1].cells if start else grid.commented_names
    if start == len(rows):
        return start, (0, 1), False
    has_index = start and len(names) > 2 and not names[0]  # A data frame writes no name above its index.
    columns = (1, 2) if has_index else skip_link_ids(grid, rows[start:], (0, 1), names)
    if not names_ends(names, columns):
        check_not_times(grid, rows[start:], columns)
    return start, columns, False


def _count_heading(rows: list[Row], columns: Pair) -> int:
    """Return the number of rows above the links, where no header names the ends in a known way."""
    if rows[0].line == 0:  # Row 0 holds the column names of a Parquet file.
        return 1
    # Over a data frame's index there is no name, though the other names may be numbers.
    for index, (_, cells) in enumerate(rows[: min(HEADING_ROWS, len(rows) - 1)]):
        below = rows[index + 1 :]
        unnamed = len(cells) > 2 and not cells[0]
        if (unnamed or names_link_ids(cells)) and all(row.cells[0] and row.cells[0] != cells[0] for row in below):
            ends = {cell for row in below for cell in row.cells[1:3]}
            if unnamed or not ends.intersection(cells[:3]):
                return index + 1
    if columns != (0, 1):
        rows = [Row(line, [cells[j] for j in columns if j < len(cells)]) for line, cells in rows]
    return _count_titles(rows)


def _count_titles(rows: list[Row]) -> int:
    """Return the number of rows at the top that are unlike the others, and whose words do not come again."""
    shapes = [tuple(map(is_number, row.cells)) for row in rows[:_SAMPLE_ROWS]]
    for index, shape in enumerate(shapes[:-1]):
        if len(shape) > 1 and (all(shape[:2]) or shape in shapes[max(index + 1, len(shapes) // 2) :]):
            return index
        ends = set(rows[index].cells[:2]) - {""}
        if len(shape) > 1 and any(ends.intersection(row.cells) for row in islice(rows, index + 1, None)):
            return index
    return len(shapes) - 1 if shapes and len(shapes[-1]) > 1 else 0


def _check_not_coordinates(grid: Grid, heading: list[Row]) -> None:
    for line, cells in heading:
        if column_named(cells, X_NAMES) is not None and column_named(cells, Y_NAMES) is not None:
            raise InputError(
                f"{grid.place(line)}: {quoted(' '.join(cells))} names coordinates. Pass --radius to link "
                f"the nodes that are near each other. {_INSIST}"
            )


def _check_labels(grid: Grid, rows: list[Row], ends: list[str], spellings: Counter[str]) -> None:
    """Refuse a label that is a fraction or a missing value, or that is a lone word among numbers."""
    others = [label for label in spellings if parse_integer(label) is None]
    few = 2 * len(others) < len(spellings)
    for label in others:
        if is_number(label):
            fault = "is not a whole number. For coordinates pass --radius; a matrix must be square."
        elif folded(label) in _NO_NODE or label.strip("()[]{}:;,'").isdecimal() or (few and spellings[label] == 1):
            fault = "does not look like the other nodes, or like a node at all. Correct it."
        else:
            continue
        line = rows[ends.index(label) // 2].line
        raise InputError(f"{grid.place(line)}: {quoted(label)} {fault} {_INSIST}")


def _check_shape(grid: Grid, rows: list[Row], ends: list[str]) -> None:
    """Refuse other ways to write a graph, whose first two columns would pass for links."""

    def refuse(row: Row, fault: str) -> NoReturn:
        raise InputError(f"{grid.place(row.line)}: {quoted(' '.join(row.cells))} {fault} {_INSIST}")

    longer = [row for row in rows if len(row.cells) > 2]
    width = usual_width(row.cells for row in rows)
    uneven = [row for row in rows if len(row.cells) != width]
    two_values = width > 2 and len(set(ends)) <= 2 < len(rows)
    if two_values or (width > _MOST_COLUMNS and all(map(is_number, filter(None, rows[0].cells)))):
        refuse((uneven or rows)[0], "looks like a row of an adjacency matrix, but the matrix is not square.")
    # Further cells are usually weights, but words may be the rest of a name.
    if grid.separator == SPACES or uneven:
        for row in longer:
            if not all(is_number(cell) for cell in row.cells[2:] if cell):
                refuse(row, "is more than two nodes. Put a comma between names that hold spaces.")
    if longer and _lists_neighbours(rows, set(ends), even=not uneven):
        refuse(longer[0], f"may be a node with all its neighbours. Write one link a line. {_OR_LISTS}")
    if len(rows) > 3 and list(map(parse_integer, rows[0].cells)) == [len(set(ends[2:])), len(rows) - 1]:
        refuse(rows[0], "may be the numbers of nodes and links. If so, put # before it.")


def _lists_neighbours(rows: list[Row], nodes: set[str], *, even: bool) -> bool:
    """Return whether each row could be a node and its neighbours. Rows of one length must agree both ways."""
    if len({row.cells[0] for row in rows}) < len(rows):
        return False
    lists = {row.cells[0]: row.cells[1:] for row in rows}
    if even:
        return all(node in lists.get(other, ()) for node, others in lists.items() for other in others)
    return all(len(set(row.cells)) == len(row.cells) and nodes.issuperset(row.cells) for row in rows)
