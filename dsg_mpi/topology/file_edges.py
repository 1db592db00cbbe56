"""Edge lists: two nodes a line, numbered from 0 or 1 or named."""

from collections import Counter
from itertools import islice

import numpy as np

from dsg_mpi.errors import InputError
from dsg_mpi.files.grid import Grid, Row, usual_width
from dsg_mpi.files.messages import counted, listed, quoted
from dsg_mpi.files.numbers import is_number, parse_integer
from dsg_mpi.files.text import folded
from dsg_mpi.topology.file_coordinates import X_NAMES, Y_NAMES
from dsg_mpi.topology.file_graph import GraphFile, column_named, label_key

_NODE = "(?:node|vertex|site|host|router|city|station|end|endpoint|id|name|label|rank)"
_HEADERS = (
    (
        f"{_NODE}?(source|src|from|start|origin|tail|sender){_NODE}*",
        f"{_NODE}?(target|dst|dest|destination|to|end|head|receiver){_NODE}*",
    ),
    (f"{_NODE}+[1aiu]", f"{_NODE}+[2bjv]"),
    ("u", "v"),
    ("i", "j"),
)
_ARROWS = {"-", "--", "->", "<->", "–", "—", "→"}
_SAMPLE_ROWS = 200
_INSIST = "If the file is right as it is, pass --graph-format edges."


def edge_list_graph(grid: Grid, rows: list[Row], *, directed: bool, declared: bool) -> GraphFile:
    """Read rows as links. Unless the format was `declared`, refuse what may be something else."""
    rows = [Row(row.line, _link_cells(row.cells)) for row in rows]
    start, (source, target) = _find_start(grid, rows, declared)
    if start:
        first = quoted(" ".join(rows[0].cells))
        grid.notes.append(f"{grid.path}: skipped {counted(start, 'line')} above the links, from {first}")
    rows = rows[start:]
    if not rows:
        raise InputError(f"{grid.path} holds no links. Write two nodes a line, as in: 0 1")
    for line, cells in rows:
        if len(cells) <= max(source, target) or not (cells[source] and cells[target]):
            raise InputError(
                f"{grid.place(line)}: {quoted(' '.join(cells))} is not a link. Write two nodes a line, "
                "with the same separator on every line, or put # before it."
            )
    ends = [cell for row in rows for cell in (row.cells[source], row.cells[target])]
    spellings = Counter(ends)
    if not declared:
        _check_labels(grid, rows, ends, spellings)
        _check_columns(grid, rows, ends, spellings, has_header=start > 0)

    keys = {label: label_key(label) for label in spellings}
    labels: dict[int | str, str] = {}
    for label, key in keys.items():  # in order of first appearance, in the commonest spelling
        if spellings[label] > spellings[labels.setdefault(key, label)]:
            labels[key] = label
    merged = [label for label, key in keys.items() if isinstance(key, str) and labels[key] != label]
    if merged:
        pairs = (f"{quoted(label)} as {quoted(labels[keys[label]])}" for label in merged)
        grid.notes.append(f"{grid.path}: read {listed(pairs)}")
    if any(len(row.cells) > 2 for row in rows):
        grid.notes.append(
            f"{grid.path}: links are columns {source + 1} and {target + 1}; other columns are not used"
        )
    index = {key: i for i, key in enumerate(labels)}
    edges = np.array([index[keys[end]] for end in ends], dtype=np.int64).reshape(-1, 2)
    return GraphFile(list(labels.values()), edges, directed, None, grid.notes)


def _link_cells(cells: list[str]) -> list[str]:
    if len(cells) == 1 and len(words := cells[0].split()) == 2:  # a space typed among tabs or commas
        return words
    if len(cells) > 2 and cells[1] in _ARROWS:
        cells = [cells[0], *cells[2:]]
    while not cells[-1]:
        cells = cells[:-1]
    return cells


def _find_start(grid: Grid, rows: list[Row], declared: bool) -> tuple[int, tuple[int, int]]:
    """The first row of links, and the columns of their two ends.

    A title or a header has no cell that comes again, and has known names or an unusual shape.
    """

    def shape(cells: list[str]) -> tuple[bool, ...]:
        return tuple(map(is_number, cells))

    uses = Counter(cell for row in rows for cell in row.cells)
    sample = [row.cells for row in islice(rows, _SAMPLE_ROWS)]
    for index, cells in enumerate(sample):
        later = sample[index + 1 :]
        if any(uses[cell] > 1 for cell in cells[:2] if cell) and column_named(cells, _HEADERS[0][0]) is None:
            break
        for names in _HEADERS:
            source, target = (column_named(cells, pattern) for pattern in names)
            if source is not None and target is not None and source != target:
                # "node1 node2" is a link if other nodes are named in that way.
                stem = folded(cells[source])[:-1]
                alike = stem and any(folded(row[0]).startswith(stem) for row in later)
                if uses[cells[source]] == uses[cells[target]] == 1 and not alike:
                    return index + 1, (source, target)
        x, y = column_named(cells, X_NAMES), column_named(cells, Y_NAMES)
        if not declared and x is not None and y is not None and later and is_number(later[0][-1]):
            raise InputError(
                f"{grid.place(rows[index].line)}: {quoted(' '.join(cells))} names coordinates. Pass "
                f"--radius to link the nodes that are near each other. {_INSIST}"
            )
        is_link = len(cells) > 1 and (all(shape(cells[:2])) or shape(cells) in map(shape, later[1:] or later))
        if is_link or not later or any(uses[cell] > 1 for cell in cells[:2] if cell):
            break
    return (index if sample else 0), (0, 1)


def _check_labels(grid: Grid, rows: list[Row], ends: list[str], spellings: Counter[str]) -> None:
    others = [label for label in spellings if parse_integer(label) is None]

    def place(label: str) -> str:
        return f"{grid.place(rows[ends.index(label) // 2].line)}: {quoted(label)}"

    if others and all(map(is_number, others)):
        raise InputError(
            f"{place(others[0])} is not a whole number, so it does not look like a node. For coordinates "
            f"pass --radius; a matrix must be square. {_INSIST}"
        )
    if others and 2 * len(others) < len(spellings):
        for label in (label for label in others if spellings[label] == 1):
            raise InputError(f"{place(label)} is a stray word among numbered nodes. Correct it. {_INSIST}")


def _check_columns(
    grid: Grid, rows: list[Row], ends: list[str], spellings: Counter[str], *, has_header: bool
) -> None:
    if has_header and len({len(row.cells) for row in rows}) == 1 and len(rows[0].cells) == 2:
        return
    longer = [row for row in rows if len(row.cells) > 2]
    width = usual_width(row.cells for row in rows)
    loops = sum(u == v for u, v in zip(ends[::2], ends[1::2], strict=True))
    if width > 2 and len(spellings) <= 2 < len(rows) and loops:
        uneven = next((row for row in rows if len(row.cells) != width), rows[0])
        raise InputError(
            f"{grid.place(uneven.line)}: this looks like an adjacency matrix, but it is not square. "
            f"Give every node one row, with one entry for each node. {_INSIST}"
        )
    # Further cells are usually weights. Words may be the rest of a name, and nodes a list of neighbours.
    odd = [row for row in longer if not all(map(is_number, filter(None, row.cells[2:])))]
    lists = len(set(ends[::2])) == len(rows) and len({len(row.cells) for row in rows}) > 1 and len(longer) > 1
    if not has_header and (odd := odd if grid.separator == " " or len(longer) < len(rows) else []):
        raise InputError(
            f"{grid.place(odd[0].line)}: {quoted(' '.join(odd[0].cells))} is more than two nodes. Write one "
            f"link a line, with a comma between names that hold spaces. {_INSIST}"
        )
    if not has_header and lists and all(parse_integer(c) is not None for row in longer for c in row.cells):
        raise InputError(
            f"{grid.place(longer[0].line)}: {quoted(' '.join(longer[0].cells))} may be a node with all its "
            f"neighbours. Write one link a line. {_INSIST}"
        )
    sizes = [parse_integer(cell) for cell in rows[0].cells]
    if len(rows) > 3 and sizes == [len(set(ends[2:])), len(rows) - 1]:
        raise InputError(
            f"{grid.place(rows[0].line)}: {quoted(' '.join(rows[0].cells))} may be the numbers of nodes and "
            f"links. If so, put # before it. {_INSIST}"
        )
