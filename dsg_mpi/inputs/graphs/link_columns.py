"""Which two columns of an edge list hold the ends of its links."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.components import count_components
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.inputs.files.grid import Grid, Row
from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.numbers import is_number, parse_integer, parse_number
from dsg_mpi.inputs.files.text import folded
from dsg_mpi.inputs.graphs.graph_file import column_named, label_key

Pair = tuple[int, int]

HEADING_ROWS = 10
_PLACE = "node|vertex|site|host|router|city|station|bus|junction|switch|airport|endpoint"
_NODE = f"(?:{_PLACE}|end|id|name|label|rank)"
_NUMBERED_ENDS = ((f"{_NODE}+0", f"{_NODE}+1"), (f"{_NODE}+[1aiu]", f"{_NODE}+[2bjvz]"))
_HEADERS = (
    (
        f"{_NODE}?(source|src|from|start|origin|tail|sender){_NODE}*",
        f"{_NODE}?(target|dst|dest|destination|to|end|head|receiver){_NODE}*",
    ),
    *_NUMBERED_ENDS,
    (f"(first|left|parent){_NODE}*", f"(second|right|child){_NODE}*"),
    ("f(bus|node)", "t(bus|node)"),
    ("u", "v"),
    ("i", "j"),
)
_EITHER_END = f"({_PLACE}){_NODE}*"  # twice in a header, as in "linkID nodeID nodeID"
_LINK_ID = "(link|edge|line|branch|arc|pipe|cable|circuit)(id|no|nr|number|name|index)?"
_DATE_OR_TIME = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[./]\d\d?[./]\d{4}|\d\d?:\d\d:\d\d(\.\d+)?)([T ].*)?")
_UNIX_TIME = 10**8  # Unix time passed this many seconds in 1973.


def find_header(rows: list[Row]) -> tuple[int, Pair] | None:
    """Return the index of a row that names the two ends of a link, and the columns of those ends."""
    for index, (_, cells) in enumerate(rows[:HEADING_ROWS]):
        for (first, second), numbered in _named_ends(cells):
            # "u v" is a link if u comes again, and so is "node1 node2" if others are named in that way.
            ends = {folded(cells[first]), folded(cells[second])}
            stem = folded(cells[first])[:-1] if numbered else None
            others = {folded(cell) for cell in {cell for i, row in enumerate(rows) if i != index for cell in row.cells}}
            after_id = first > 0 and column_named(cells[:1], f"{_LINK_ID}|id|name|") == 0
            if after_id or not any(cell in ends or (stem and cell.startswith(stem)) for cell in others):
                return index, (first, second)
    return None


def _named_ends(cells: list[str]) -> list[tuple[Pair, bool]]:
    """Return each pair of columns that are named like a link's ends, and whether the names are like node1, node2."""
    found = []
    for names in _HEADERS:
        first, second = (column_named(cells, pattern) for pattern in names)
        if first is not None and second is not None and first != second:
            found.append(((first, second), names in _NUMBERED_ENDS))
    first = column_named(cells, _EITHER_END)
    if first is not None and cells[first + 1 : first + 2] == [cells[first]]:
        found.append(((first, first + 1), False))
    return found


def names_ends(cells: list[str], columns: Pair) -> bool:
    """Return whether a header calls these two columns the ends of a link."""
    return any(pair == columns for pair, _ in _named_ends(cells))


def names_link_ids(cells: list[str]) -> bool:
    """Return whether a header says that the first of three or more columns names links."""
    return len(cells) > 2 and column_named(cells[:1], _LINK_ID) == 0


def chosen_columns(grid: Grid, rows: list[Row], wanted: tuple[str, ...]) -> tuple[int | None, Pair]:
    """Return the columns that --link-columns gives by number or by name, and the header row if names showed it."""
    if len(wanted) != 2 or folded(wanted[0]) == folded(wanted[1]):
        raise InputError("--link-columns takes two different columns, as in --link-columns 2,3 or from,to.")
    width = max(len(row.cells) for row in rows)
    numbers = [int(name) - 1 if name.isdecimal() and len(name) < 9 else None for name in wanted]
    headers = [(None, grid.commented_names), *((i, row.cells) for i, row in enumerate(rows[:HEADING_ROWS]))]
    for index, cells in headers:
        names = list(map(folded, cells))
        # R writes no name above its row names.
        shift = index is not None and len(cells) == width - 1 and counts_rows(rows[index + 1 :], 0)
        first, second = (
            number if number is not None else names.index(folded(name)) + shift if folded(name) in names else -1
            for name, number in zip(wanted, numbers, strict=True)
        )
        if 0 <= first < width and 0 <= second < width and first != second:
            return index, (first, second)
    raise InputError(
        f"{grid.path} has no columns {' and '.join(map(quoted, wanted))} for --link-columns. Give numbers from 1 to "
        f"{width}, or names from a header; its first row has {listed(map(quoted, rows[0].cells))}."
    )


def counts_rows(rows: Sequence[Row], column: int) -> bool:
    """Return whether a column goes up by one from row to row."""
    start = parse_integer(rows[0].cells[column]) if rows else None
    return start is not None and all(parse_integer(row.cells[column]) == start + i for i, row in enumerate(rows))


class Reading:
    """The graph that two columns would make if they were the ends of links, with measures of how plausible it is."""

    def __init__(self, rows: Sequence[Row], columns: Pair) -> None:
        self.rows, self.columns = rows, columns
        spellings = [[row.cells[j] if j < len(row.cells) else "" for row in rows] for j in columns]
        keys = {cell: label_key(cell) for cell in {*spellings[0], *spellings[1]}}
        self.ends = [[keys[cell] for cell in cells] for cells in spellings]
        self.first, self.second = map(set, self.ends)
        self.nodes = self.first | self.second
        self.numbered = all(isinstance(node, int) for node in self.nodes)
        self.named = all(isinstance(node, str) and node and not is_number(node) for node in self.nodes)
        # In a real edge list, many nodes occur in both columns.
        self.overlap = len(self.first & self.second) / len(self.nodes)

    @cached_property
    def loops(self) -> int:
        return sum(a == b for a, b in zip(*self.ends, strict=True))

    @cached_property
    def gaps(self) -> int:
        """How many links it would take to connect the graph."""
        rank = {node: i for i, node in enumerate(self.nodes)}
        edges = np.array([[rank[node] for node in ends] for ends in self.ends]).T
        return count_components(Graph.from_edges([""] * len(rank), edges)) - 1

    @cached_property
    def faults(self) -> int:
        """The number of self-loops, repeated links and links that are missing for a connected graph."""
        repeats = len(self.rows) - len(set(map(frozenset, zip(*self.ends, strict=True))))
        return self.loops + self.gaps + repeats

    @property
    def gapless(self) -> bool:
        """Whether the nodes are consecutive whole numbers."""
        numbers = [node for node in self.nodes if isinstance(node, int)]
        return self.numbered and max(numbers) - min(numbers) < len(numbers)


def skip_link_ids(grid: Grid, rows: list[Row], columns: Pair, header: list[str]) -> Pair:
    """Return `columns`, or columns further right if those before them name the links and not their ends.

    `header` is what stands above the rows, and may be only a title or a comment.
    """
    width = min(len(row.cells) for row in rows)
    if width <= max(columns) + 1 or len(rows) < 2:
        return columns
    plain = Reading(rows, columns)
    named = [pair for pair, _ in _named_ends(header)] if len(header) <= width else []
    if columns in named and (len(header) == width or header is grid.commented_names):
        return columns
    rival = None
    for shift in range(1, width - max(columns)):
        shifted = Reading(rows, (columns[0] + shift, columns[1] + shift))
        announced = len(header) == width and (shifted.columns in named or (shift == 1 and names_link_ids(header)))
        ids = {label_key(row.cells[shift - 1]) for row in rows}
        distinct, apart = len(ids) == len(rows), not ids & shifted.nodes
        words = apart and all(isinstance(key, str) for key in ids)
        if shifted.numbered or shifted.named:
            sound = not shifted.loops and not shifted.gaps
            like_ids = distinct and (apart or counts_rows(rows, shift - 1))
            if sound and ((distinct and announced) or (like_ids and _outweighs(plain, shifted, words))):
                return shifted.columns
            # Words that are never an end may say what kind of link it is, so they need not be distinct.
            kinds = words and sound and shifted.overlap > 0.25
            if kinds or (distinct and (announced or _rivals(plain, shifted))):
                rival = rival or shifted.columns
            if sound:
                break
        if not distinct or not plain.faults:
            break
    if rival:
        raise _question(grid, rows[0], "a link's ID or time", columns, rival)
    return columns


def check_not_times(grid: Grid, rows: list[Row], columns: Pair) -> None:
    """Refuse what may be a list of contacts, `time i j`, whose times would otherwise become nodes."""
    first, width = columns[0], min(len(row.cells) for row in rows)
    if width < first + 3 or len(rows) < 2:
        return
    dated = [all(_DATE_OR_TIME.fullmatch(row.cells[j]) for row in rows) for j in (first, first + 1)]
    shift = 2 if all(dated) else 1  # A space may separate the date from the time of day.
    later = (first + shift, first + shift + 1)
    if later[1] >= width:
        return
    plain, shifted = Reading(rows, columns), Reading(rows, later)
    if (dated[0] and not plain.overlap) or _starts_with_times(plain, shifted):
        raise _question(grid, rows[0], "a time", columns, later)


def _starts_with_times(plain: Reading, shifted: Reading) -> bool:
    """Return whether the first of three columns is numeric, and the second resembles the third more than the first."""
    times = [parse_number(row.cells[plain.columns[0]]) for row in plain.rows]
    if None in times or not (shifted.numbered or shifted.named) or 100 * shifted.loops > len(times):
        return False
    values = np.array(times)
    if not plain.overlap and (shifted.named or values.min() >= _UNIX_TIME > max(map(int, shifted.nodes))):
        return shifted.overlap > 0 or values.min() >= _UNIX_TIME
    if len(plain.first) == 1 or len(shifted.second) == 1:  # The first is a hub, or the third is a constant weight.
        return False
    if shifted.overlap > 2 * plain.overlap:
        return True
    steps = np.diff(values)
    in_order = bool((steps >= 0).all() or (steps <= 0).all())
    like_graph = shifted.overlap >= 0.25 or (shifted.gapless and not shifted.gaps and not shifted.loops)
    # Times that count from 0 look like nodes' numbers. Read as nodes they tend to make self-loops, or repeated links in
    # a star.
    unlike_graph = plain.loops > shifted.loops or (len(shifted.first) == 1 and plain.faults > 0)
    return in_order and like_graph and unlike_graph


def _outweighs(plain: Reading, shifted: Reading, own_words: bool) -> bool:
    """Return whether the shifted columns are clearly the links.

    They must make fewer faults than the plain columns, and must not look like a node and a weight.
    """
    if plain.faults <= shifted.faults or (len(shifted.second) == 1 and shifted.numbered and not own_words):
        return False
    return (own_words or counts_rows(plain.rows, 0) or shifted.overlap >= 0.25) and len(plain.rows) > 2


def _rivals(plain: Reading, shifted: Reading) -> bool:
    """Return whether the shifted columns make a graph so plausible that the user must be asked."""
    rows, counting = len(plain.rows), counts_rows(plain.rows, 0)
    if len(shifted.second) == 1:  # This is the hub of a star, or the same weight on every link.
        suspect = plain.loops > 1 or shifted.second == {0} or (plain.gaps > 0 and (counting or shifted.gapless))
        return shifted.faults == 0 and suspect
    if plain.faults > shifted.faults or (plain.faults == shifted.faults > 0 and not shifted.loops):
        return counting or shifted.gapless or shifted.overlap >= 0.25
    meshed = len(shifted.nodes) < rows and len(shifted.first) < rows
    if shifted.faults:  # Real networks have a few parallel links and separate components.
        only_islands = shifted.faults == shifted.gaps
        return meshed and shifted.overlap >= (0.25 if only_islands else 0.5) and 4 * shifted.faults <= rows
    star = len(shifted.first) == 1 and shifted.named
    # Along a path or a ring both ends count up, and any small weights would leave no gap among them.
    tree = shifted.gapless and not counts_rows(plain.rows[:-1], plain.columns[1])
    return meshed or star or tree or shifted.overlap >= 0.25


def _question(grid: Grid, row: Row, other: str, *readings: Pair) -> InputError:
    """Return the error that asks the user which of two pairs of columns holds the links."""
    plain, shifted = (f"{first + 1},{second + 1}" for first, second in readings)
    return InputError(
        f"{grid.place(row.line)}: does {quoted(' '.join(row.cells))} start with {other}, or with a link's two ends? "
        f"Pass --link-columns {shifted} for the first, or --link-columns {plain} for the second."
    )
