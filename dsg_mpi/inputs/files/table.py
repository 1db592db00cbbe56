"""Turn a grid into named columns: find the header, and skip titles and totals."""

import re
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.column import Cells, Column, TextColumn
from dsg_mpi.inputs.files.grid import SPACES, WORKBOOK, Grid, Row, usual_width
from dsg_mpi.inputs.files.messages import counted, quoted, quoting_note
from dsg_mpi.inputs.files.numbers import is_number, parse_integer
from dsg_mpi.inputs.files.text import folded, plain_cell

# MISSING marks a missing value in any column. MISSING_NUMBER does so only in a column of numbers, because "-" and
# "none" can be categories.
MISSING = frozenset(
    {"", "na", "n/a", "n.a", "nan", "-nan", "null", "?", "<na>", "\\n"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
MISSING_NUMBER = MISSING | {"none", "nil", "missing", "-", "--", "–", "—", "."}

_SAMPLE_ROWS = 200
_CHUNK_CELLS = 200_000
_BLOCK_LETTERS = 2**22
_COLUMN_LETTERS = 2000  # A block has at least so many characters per column, since each column has a fixed cost.
_BULK_LETTERS = 2**20  # Less text than this is read line by line sooner than pyarrow is imported.
_LONE_ROW_CELLS = 10_000
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?")


@dataclass
class Table:
    """A file's columns, with the line on which each row starts."""

    grid: Grid
    names: list[str]  # "" for a column without one
    has_header: bool
    lines: Ints
    columns: list[Column]
    categorical: set[int] = field(default_factory=set)  # the columns that the file declares to be so
    header_guessed: bool = False  # whether the first row was taken for a header with no column of numbers to show it

    def cells(self, column: int) -> list[str]:
        return self.columns[column].cells()

    def take(self, path: Path, rows: Ints) -> "Table":
        """Return a table of only these rows, which messages call by another name."""
        columns = [column.take(rows) for column in self.columns]
        return replace(self, grid=replace(self.grid, path=path), lines=self.lines[rows], columns=columns)

    def forget_cells(self) -> None:
        """Free the memory of the columns."""
        self.columns.clear()
        if arrow := sys.modules.get("pyarrow"):  # pyarrow would otherwise keep the freed memory in its pool.
            arrow.default_memory_pool().release_unused()

    def place(self, row: int) -> str:
        return self.grid.place(int(self.lines[row]))


def read_table(grid: Grid, header: bool | None = None, known: Collection[str] = ()) -> Table:
    """Read a grid to its end. With `header` None, the cells decide whether there is one.

    `known` has the categories of earlier data, folded. A last row that starts with one is not a total.
    """

    @cache
    def as_text() -> list[list[Cells]]:
        assert grid.reopen is not None
        again = _gather(grid.reopen(), header, None)
        if list(map(len, again.lines)) != counts:
            raise InputError(f"{grid.path} changed while it was read. Wait until it is written in full.")
        return again.pieces

    store = _gather(grid, header, (lambda run, j: as_text()[run][j]) if grid.reopen else None)
    counts = list(map(len, store.lines))
    store.drop_total(known)
    return store.table()


def _gather(grid: Grid, header: bool | None, recall: Callable[[int, int], Cells] | None) -> "_Store":
    """Find the header, and read all rows into a store. For `recall`, see `_Store.add_rest`."""
    sample = list(islice(grid.rows, _SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{grid.path} is empty. Check that it was saved or copied in full.")
    check_width(grid.path, max(len(row.cells) for row in sample))
    if len(sample) == 1 and len(sample[0].cells) > _LONE_ROW_CELLS:
        raise InputError(
            f"{grid.path} is one line of {len(sample[0].cells):,} cells, not a table. Give each row its own line."
        )
    layout = _Layout(grid, sample)
    start, names = layout.find_header(header)
    has_names = names is not None
    body = sample[start + has_names :]
    if start:
        first = quoted(" ".join(filter(None, sample[0].cells)))
        note = f"{grid.path}: skipped {counted(start, 'line')} above the table"
        grid.notes.append(quoting_note(f"{note}, from {first}", note))
    if names is None and header is not False and layout.is_header(grid.commented_names):
        names = grid.commented_names
    width = max(layout.width, len(names or []))
    store = _Store(grid, names, layout.needed, width)
    store.header_guessed = header is None and has_names and not layout.numeric
    store.add_rows(iter(body))
    store.add_rest(recall)
    grid.empty_rows = [line for line in grid.empty_rows if not (start or has_names) or line > sample[start].line]
    return store


def table_of_rows(grid: Grid, names: list[str], rows: Iterator[Row]) -> Table:
    """Return the table of a format that says itself what the names and the rows are."""
    store = _Store(grid, names, len(names), len(names))
    store.add_rows(rows)
    return store.table()


def table_of_arrays(path: Path, arrays: list[tuple[str, Any]], notes: list[str]) -> Table:
    """Return the table of named Arrow arrays, each of them simplified."""
    from dsg_mpi.inputs.files.arrow import as_column, holds_codes

    if not arrays or not len(arrays[0][1]):
        raise InputError(f"{path} has no rows of data. Check how it was made.")
    check_width(path, len(arrays))
    return Table(
        Grid(path, WORKBOOK, iter(()), notes),
        [plain_cell(name) for name, _ in arrays],
        True,
        np.arange(1, len(arrays[0][1]) + 1),
        [as_column(array) for _, array in arrays],
        {j for j, (_, array) in enumerate(arrays) if holds_codes(array)},
    )


def check_width(path: Path, width: int) -> None:
    if width > limits.MAX_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns, past the limit of {limits.MAX_COLUMNS:,}. "
            "Put each row on a line of its own, or save wide data as .npz or in LIBSVM format."
        )


def _is_word(cell: str) -> bool:
    return not is_number(cell) and folded(cell) not in MISSING_NUMBER


class _Layout:
    """What the first rows say about the shape of the table."""

    def __init__(self, grid: Grid, sample: list[Row]) -> None:
        self.grid, self.sample = grid, sample
        self.width = usual_width(row.cells for row in sample)
        regular = [row.cells for row in sample if len(row.cells) == self.width]
        columns = list(zip(*regular, strict=True))
        self.used = [j for j, column in enumerate(columns) if any(column)]
        self.needed = self.used[-1] + 1
        # The later rows are the ones that are surely data.
        later = [column[len(column) // 2 :][-20:] for column in columns]
        self.numeric = {j for j in self.used if sum(map(is_number, later[j])) > sum(map(_is_word, later[j]))}

    def fits(self, cells: list[str]) -> bool:
        """Return whether a row has a cell for every column in use, and nothing beyond the table's width."""
        return len(cells) >= self.needed and not any(cells[self.width :])

    def is_header(self, cells: list[str]) -> bool:
        """Return whether a row has a word above every column of numbers."""
        return self.fits(cells) and bool(self.numeric) and all(_is_word(cells[j]) for j in self.numeric)

    def find_header(self, header: bool | None) -> tuple[int, list[str] | None]:
        """Return the index of the table's first row, and the names in that row if it is a header."""
        full = next((i for i, row in enumerate(self.sample) if not self._may_be_title(row.cells)), 0)
        if header is not False:
            while self._stands_above_header(full):
                full += 1
            if self._names_columns(full, sure=False):
                return full, self.sample[full].cells
            if full and (names := self._short_header(full)):
                return full - 1, names
        # With no header to show where the table starts, only what cannot be data is a title.
        start = next((i for i in range(full) if not self._must_be_title(self.sample[i].cells)), full)
        if header or (header is None and self._names_columns(start, sure=True)):
            return start, self.sample[start].cells
        return start, None

    def _may_be_title(self, cells: list[str]) -> bool:
        return not self.fits(cells) or 2 * sum(map(bool, cells)) <= len(self.used) - (not cells[0])

    def _stands_above_header(self, index: int) -> bool:
        """Return whether a row as wide as the table is a title, or names groups of the columns below it."""
        if index + 2 >= len(self.sample):
            return False
        row, below = self.sample[index : index + 2]
        if not (self.is_header(below.cells) and self._names_columns(index + 1, sure=False)):
            return False
        if not all(row.cells[1 : self.needed]):
            return not any(map(is_number, row.cells)) and all(below.cells[: self.needed])
        # Two full rows of words may also be names and units, which is left to be an error.
        apart = below.line > row.line + 1 or self.grid.separator == SPACES or not self.is_header(row.cells)
        return apart and len(self.numeric) > 1 and _is_word(row.cells[0]) and 0 in self.numeric

    def _must_be_title(self, cells: list[str]) -> bool:
        if not self.fits(cells):
            return sum(map(_is_word, cells)) >= max(1, sum(map(is_number, cells)))
        return 0 in self.numeric and _is_word(cells[0]) and not any(cells[1:])

    def _short_header(self, first: int) -> list[str] | None:
        """Return the names in a row of another width just above the data, as R writes them."""
        line, cells = self.sample[first - 1]
        if self.fits(cells) or not all(map(_is_word, filter(None, cells))):
            return None
        labels = [row.cells[0] for row in self.sample[first:]]
        counting = all(map(str.isdecimal, labels)) and labels[:2] == ["1", "2"]
        named = counting or 0 not in self.numeric
        if len(cells) == self.width - 1 > 1 and named and len(set(labels)) == len(labels):
            return ["", *cells]
        if 2 * sum(map(bool, cells)) > self.width and len(cells) > 2 and self.grid.separator != SPACES:
            raise _ragged(self.grid, line, len(cells), self.width)
        return None

    def _names_columns(self, index: int, *, sure: bool) -> bool:
        """Return whether a row is a header. With `sure`, a row that could be either is an error."""
        line, cells = self.sample[index]
        if not self.fits(cells):
            return False
        # Names, unlike categories, do not come again further down.
        below = [row.cells for row in self.sample[index + 1 :] if self.fits(row.cells) and row.cells != cells]
        text = [j for j in self.used if j not in self.numeric and cells[j]]
        again = sum(any(row[j] == cells[j] for row in below) for j in text)
        if not self.numeric:
            return 2 * again < len(text)
        words = [cells[j] for j in self.numeric if _is_word(cells[j])]
        numbers = [cells[j] for j in sorted(self.numeric) if is_number(cells[j])]
        # Columns are also named 0, 1, 2 or 2010, 2015, 2020.
        values = [value for value in map(parse_integer, numbers) if value is not None]
        steps = {b - a for a, b in pairwise(values)}
        even = len(values) == len(numbers) and len(steps) == 1 and min(steps) > 0
        counting = even and (steps == {1} or len(values) > 2)
        if len(words) > len(numbers) + again or (words and counting):
            return True
        if sure and (words or (counting and len(values) > 2 and self._could_number_columns(values, below))):
            raise InputError(
                f"{self.grid.place(line)}: cannot tell whether {quoted(' '.join(cells))} holds column "
                "names or data. Correct it, or pass --header or --no-header for a data file."
            )
        return False

    def _could_number_columns(self, values: list[int], below: list[list[str]]) -> bool:
        """Return whether a first row of evenly rising whole numbers could be the columns' names."""
        if values[:2] != [1, 2]:
            return values[0] == 0 or 1900 <= values[0] <= 2100
        # A short 1, 2, 3 is also an ordinary row among other whole numbers.
        cells = (row[j] for row in below for j in self.numeric)
        return len(values) > 5 or any(is_number(cell) and parse_integer(cell) is None for cell in cells)


def _ragged(grid: Grid, line: int, count: int, width: int) -> InputError:
    cure = "Put quotes around a cell that holds the separator" if count > width else "Complete the line"
    return InputError(
        f"{grid.place(line)}: {counted(count, 'cell')}, where other rows have {width}. {cure}, or remove it."
    )


class _Store:
    """The rows of data, gathered by column."""

    def __init__(self, grid: Grid, names: list[str] | None, needed: int, width: int) -> None:
        self.grid, self.names, self.needed, self.width = grid, names, needed, width
        self.lines: list[Ints] = []
        self.pieces: list[list[Cells]] = []  # for each run of rows, its columns
        self.repeats = 0
        self.header_guessed = False

    def add_rows(self, rows: Iterator[Row]) -> None:
        rows = self._regular(rows)
        while chunk := list(islice(rows, 20 + _CHUNK_CELLS // self.width)):
            self.lines.append(np.array([row.line for row in chunk], dtype=np.int64))
            self.pieces.append(list(map(Cells, zip(*(row.cells for row in chunk), strict=True))))

    def add_rest(self, recall: Callable[[int, int], Cells] | None) -> None:
        """Read the grid to its end: long runs of plain lines at once, and all others one by one.

        If `recall` can give the cells of a run's column again, the text of its numbers is not kept.
        """
        lines = self.grid.lines
        size = max(_BLOCK_LETTERS, _COLUMN_LETTERS * self.width)
        while lines and len(lines.peek(size)) >= _BULK_LETTERS:
            from dsg_mpi.inputs.files.bulk import plain_blocks

            again = partial(_recall_from, recall, len(self.pieces)) if recall else None
            for rows, columns in plain_blocks(lines, size, self.grid.separator, self.width, self.names, again):
                self.lines.append(rows)
                self.pieces.append(columns)
            if unusual := lines.peek(size):
                self.add_rows(_up_to(lines.number + unusual.count("\n"), self.grid.rows))
        self.add_rows(self.grid.rows)
        if self.repeats:
            self.grid.notes.append(f"{self.grid.path}: skipped {counted(self.repeats, 'repeat')} of the header")

    def _regular(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Yield the rows at the table's width, skip repeats of the header, and refuse rows that do not fit."""
        for row in rows:
            cells = row.cells
            if cells == self.names:
                self.repeats += 1
            elif len(cells) == self.width:
                yield row
            elif len(cells) >= self.needed and not any(cells[self.width :]):
                yield Row(row.line, (cells + [""] * self.width)[: self.width])
            else:
                raise _ragged(self.grid, row.line, len(cells), self.width)

    def drop_total(self, known: Collection[str]) -> None:
        """Remove a last row that starts with a word such as "Total", unless that word is a category."""
        if sum(map(len, self.lines)) <= 2:
            return
        j, word = next((j, word) for j, cells in enumerate(self.pieces[-1]) if (word := cells.last()))
        if not _TOTAL.fullmatch(folded(word)) or folded(word) in known:
            return
        if sum(columns[j].tolist().count(word) for columns in self.pieces) == 1:
            note = f"{self.grid.place(self.lines[-1][-1])}: skipped the closing row, {quoted(word)}"
            self.grid.notes.append(quoting_note(note, f"{self.grid.path}: skipped a closing row of totals"))
            self.lines[-1] = self.lines[-1][:-1]
            self.pieces[-1] = [Cells(cells.tolist()[:-1]) for cells in self.pieces[-1]]

    def table(self) -> Table:
        if not self.lines:
            raise InputError(f"{self.grid.path} has no rows of data. Check that it was saved or copied in full.")
        names = (self.names or []) + [""] * (self.width - len(self.names or []))
        columns: list[Column] = [TextColumn(list(pieces)) for pieces in zip(*self.pieces, strict=True)]
        # A separator at the end of each line leaves an empty column.
        while not names[-1] and not any(columns[-1].texts().values):
            del names[-1], columns[-1]
        lines = np.concatenate(self.lines)
        return Table(self.grid, names, self.names is not None, lines, columns, header_guessed=self.header_guessed)


def _recall_from(recall: Callable[[int, int], Cells], first: int, run: int, column: int) -> Cells:
    return recall(first + run, column)


def _up_to(line: int, rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows up to and including the first that starts at or after this line."""
    for row in rows:
        yield row
        if row.line >= line:
            return
