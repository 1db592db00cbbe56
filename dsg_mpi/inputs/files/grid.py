"""Rows of cells, from text with any common separator, a workbook or a Parquet file."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.foreign import refuse_foreign_format
from dsg_mpi.inputs.files.lines import Lines
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.numbers import Mark, is_number
from dsg_mpi.inputs.files.parquet import is_parquet, parquet_rows
from dsg_mpi.inputs.files.stream import ZIP_MAGIC, first_bytes
from dsg_mpi.inputs.files.text import text_blocks, tidied
from dsg_mpi.inputs.files.workbook import sheet_rows

SPACES = " "
WORKBOOK = ""

_SEPARATORS = "\t;|,"  # in order of preference: a comma may also be a decimal mark
_SEPARATOR_NAMES = {"\t": "tab", SPACES: "space"}
_SAMPLE_LINES = 200
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_MARKUP = re.compile(r'\s*(\{\s*("|$)|\[\s*([\[{]|$)|<(!doctype|html|\?xml))', re.IGNORECASE)
# A comment has a space after its mark. "#N/A,3" and "#id,age" are rows.
_COMMENT = re.compile(r"\s*[#%]+(?: |$)")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Grid:
    """A file's rows, read lazily. Cells are trimmed, and rows with nothing in them are left out."""

    path: Path
    separator: str
    rows: Iterator[Row]
    notes: list[str]
    commented_names: list[str] = field(default_factory=list)  # the comment just above the first row
    lines: Lines | None = None  # a text file's lines after the last row that was read
    empty_rows: list[int] = field(default_factory=list)  # the lines so far that held a row of empty cells
    reopen: "Callable[[], Grid] | None" = None  # opens a text file again

    def place(self, line: int) -> str:
        """Return how a message refers to this line of the file."""
        return f"{self.path}, {'row' if self.separator == WORKBOOK else 'line'} {line}"


def read_grid(
    path: Path,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: Mark | None = None,
    separator: str | None = None,
) -> Grid:
    """Open a text table, a workbook or a Parquet file. A workbook's numbers are written out with `decimal`."""
    notes: list[str] = []
    if first_bytes(path).startswith(ZIP_MAGIC):
        refuse_foreign_format(path)
        rows = (Row(*row) for row in sheet_rows(path, sheet, decimal or ".", notes))
        return Grid(path, WORKBOOK, rows, notes)
    if sheet is not None:
        raise InputError(f"{path} is not an .xlsx workbook, so it has no sheets. Leave out --sheet.")
    if is_parquet(path):
        return Grid(path, WORKBOOK, (Row(*row) for row in parquet_rows(path, notes)), notes)
    grid = _split_blocks(path, text_blocks(path, encoding, notes), notes, separator)
    grid.reopen = lambda: read_grid(path, encoding=encoding, separator=separator)
    return grid


def split_lines(path: Path, lines: Iterable[str], notes: list[str], *, separator: str | None = None) -> Grid:
    """Split lines into cells; by default at the separator that gives the first lines the most even width."""
    rest = iter(lines)
    blocks = iter(lambda: "\n".join([*islice(rest, _SAMPLE_LINES), ""]), "")
    return _split_blocks(path, blocks, notes, separator)


def _split_blocks(path: Path, blocks: Iterator[str], notes: list[str], separator: str | None) -> Grid:
    """Find the separator from the first lines, and return a grid that reads all the lines lazily."""
    lines = Lines(map(tidied, blocks))
    head: list[str] = []
    sample: list[str] = []
    comment = ""
    for line in lines:
        if not sample and (hint := _EXCEL_HINT.fullmatch(line)):
            separator, line = separator or hint[1], ""
        elif mark := _COMMENT.match(line):
            comment = comment if sample else line[mark.end() :]
        elif line.strip(' "' + _SEPARATORS):
            sample.append(line)
        head.append(line)
        if len(sample) == _SAMPLE_LINES:
            break
    if sample and _MARKUP.match(sample[0]):
        raise InputError(f"{path} holds JSON, XML or a web page, not rows of cells. Save it as CSV.")
    separator = separator or _find_separator(path, sample)
    width = usual_width(_split(line, separator) for line in sample)
    lines.restart(head)
    grid = Grid(path, separator, iter(()), notes, _split(comment, separator), lines)
    grid.rows = _rows(grid, lines, width)
    return grid


def usual_width(rows: Iterable[list[str]]) -> int:
    """Return the commonest number of cells in a row; of two that are as common, the larger."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except (csv.Error, ValueError):
        return [line]


def _find_separator(path: Path, sample: list[str]) -> str:
    """Return the separator that splits the most lines of the sample into the same number of cells."""

    def even_rows(separator: str) -> int:
        # A first cell that ends in a comma shows that this separator is only padding.
        rows = [_split(line, separator) for line in sample if separator in line]
        rows = [row for row in rows if len(row) > 1 and not row[0].endswith((",", ";"))]
        width = usual_width(rows)
        return sum(len(row) == width for row in rows)

    def mostly(count: int) -> bool:
        return 2 * count >= len(sample)

    best = max(_SEPARATORS, key=even_rows)
    if not mostly(sum(len(_split(line, best)) > 1 for line in sample)):
        return SPACES
    spaced = (line.split() for line in sample)
    if best == "," and mostly(sum(len(row) > 1 and all(map(is_number, row[-3:])) for row in spaced)):
        return SPACES  # In a line such as "0,5 0,5 0", the commas are decimal marks.
    return best if best == "," else _check_other_separators(path, sample, best)


def _check_other_separators(path: Path, sample: list[str], best: str) -> str:
    """Return `best`, unless it leaves several numbers in one cell and another separator splits as evenly.

    In that case return spaces if the columns are aligned, and otherwise ask the user.
    """
    rows = {line: _split(line, best) for line in sample}
    width = usual_width(rows.values())
    words = {line: _bare_words(line, row) for line, row in rows.items() if len(row) == width}
    rivals = _SEPARATORS.replace(best, "") + (SPACES if best == "\t" else "")
    for rival in rivals:
        packed = [
            (line, cell)
            for line, cells in words.items()
            for cell in cells
            if rival in cell and sum(map(is_number, _split(cell, rival))) > 1
        ]
        if 2 * len(dict(packed)) < max(len(words), 1) or len({len(_split(line, rival)) for line in words}) > 1:
            continue
        if rival == SPACES and any("  " in cell for _, cell in packed):
            return SPACES  # The columns are aligned with spaces, and some have a tab before them.
        first, second = (_SEPARATOR_NAMES.get(mark, f"'{mark}'") for mark in (best, rival))
        raise InputError(
            f"{path}: cannot tell how to split {quoted(packed[0][0], 60)} into cells. "
            f"Say how with --separator {first} or --separator {second}."
        )
    return best


def _bare_words(line: str, cells: list[str]) -> list[str]:
    """Return the cells that are neither numbers nor quoted."""
    in_quotes = set(line.split('"')[1::2])
    return [cell for cell in cells if cell not in in_quotes and not is_number(cell)]


def _rows(grid: Grid, lines: Lines, width: int) -> Iterator[Row]:
    """Yield the rows that are not empty, skipping comments. `width` is the usual number of cells."""
    path, separator, notes = grid.path, grid.separator, grid.notes
    start = 0  # the line before the row that is being read
    started = reported = False

    def uncommented() -> Iterator[str]:
        nonlocal reported
        for line in lines:
            if lines.number == start + 1 and _COMMENT.match(line):
                if started and not reported:
                    notes.append(f"{path}: skipped comment lines between rows, the first at line {lines.number}")
                    reported = True
                line = ""
            yield (line.rstrip() if separator == SPACES else line) + "\n"

    try:
        for cells in _reader(uncommented(), separator):
            if lines.number > start + 1:
                _check_quotes(path, start + 1, separator.join(cells), separator, width)
                cells = [" ".join(cell.split()) for cell in cells]
            cells = list(map(str.strip, cells))
            if any(cells):
                started = True
                yield Row(start + 1, cells)
            elif len(cells) == width:
                grid.empty_rows.append(start + 1)
            start = lines.number
    except (csv.Error, ValueError):
        raise InputError(
            f"{path}, line {start + 1}: a cell here is too long to be part of a table. "
            "Look for a quotation mark that is never closed."
        ) from None


def _check_quotes(path: Path, line: int, text: str, separator: str, width: int) -> None:
    """Refuse a quoted cell that runs over whole rows, which would otherwise vanish into it."""
    if sum(part.count(separator) >= width - 1 for part in text.split("\n") if part.strip()) > 1:
        raise InputError(
            f"{path}, line {line}: a quotation mark is not closed, so the next rows would be read as "
            "one cell. Close it or remove it."
        )
