"""Weka's ARFF files, dense or sparse.

scipy.io.arff is not used, because it reads neither string attributes nor sparse rows, and names no line.
"""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.grid import Grid, Row
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.table import MISSING_NUMBER, Table, check_width, table_of_rows
from dsg_mpi.inputs.files.text import folded, text_lines

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_CELL = re.compile(rf"\s*({_QUOTED}|[^,]*)\s*,")
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*")


class _Attribute(NamedTuple):
    name: str
    categories: dict[str, None] | None  # those that a nominal attribute declares, in order
    is_string: bool


def is_arff(path: Path, encoding: str | None) -> bool:
    return next(_statements(text_lines(path, encoding)), (0, ""))[1].lower().split()[:1] == ["@relation"]


def read_arff(path: Path, encoding: str | None) -> Table:
    """Read an ARFF file as a table, whose nominal attributes are marked as categorical."""
    grid = Grid(path, ",", iter(()), [])
    statements = _statements(text_lines(path, encoding, grid.notes))
    attributes = _attributes(grid, statements)
    check_width(path, len(attributes))
    first = list(islice(statements, 1))
    if first and first[0][1].startswith("{"):
        _check_dense_size(path, encoding, len(attributes))
    rows = _rows(grid, chain(first, statements), attributes)
    table = table_of_rows(grid, [attribute.name for attribute in attributes], rows)
    table.categorical = {j for j, attribute in enumerate(attributes) if attribute.categories is not None}
    for column, attribute in zip(table.columns, attributes, strict=False):
        # ARFF marks a missing value only with ?, so NA is a category like any other.
        values = column.texts().values if attribute.is_string else attribute.categories or ()
        column.literal = {value for value in values if folded(value) in MISSING_NUMBER} - {"?", ""}
    return table


def _check_dense_size(path: Path, encoding: str | None, width: int) -> None:
    """Count the rows of a sparse file before they are expanded, since a small file can stand for a huge table."""
    rows = sum(not text.startswith("@") for _, text in _statements(text_lines(path, encoding)))
    if 8 * rows * width > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{path}: ARFF is read as a dense table, and {rows:,} rows of {width:,} attributes pass the limit of "
            f"{limits.MAX_FILE_BYTES:,} bytes. Save it in LIBSVM format, which stays sparse."
        )


def _statements(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is not empty, without its comment."""
    for number, line in enumerate(lines, 1):
        if "%" in line and (statement := _BEFORE_COMMENT.match(line)):
            line = statement[0]
        if line := line.strip():
            yield number, line


def _unquoted(word: str) -> str:
    word = word.strip()
    if len(word) < 2 or word[0] not in "'\"" or word[-1] != word[0]:
        return word
    return re.sub(r"\\(.)", lambda escape: " " if escape[1] in "nrt" else escape[1], word[1:-1]).strip()


def _cells(text: str) -> list[str]:
    if "'" in text or '"' in text:
        return [_unquoted(cell) for cell in _CELL.findall(text + ",")]
    return [cell.strip() for cell in text.split(",")]


def _attributes(grid: Grid, statements: Iterator[tuple[int, str]]) -> list[_Attribute]:
    """Read the declarations up to the @data line."""
    attributes: list[_Attribute] = []
    next(statements)  # @relation
    for line, text in statements:
        if text.lower() == "@data" and attributes:
            return attributes
        declared = _ATTRIBUTE.fullmatch(text)
        if not declared or not re.match(r"\{.*\}$|(numeric|real|integer|string|date)\b", declared[2], re.IGNORECASE):
            raise InputError(
                f"{grid.place(line)}: {quoted(text, 60)} is not an ARFF attribute that can be read. "
                "Declare each as @attribute NAME and then numeric, string, date or {a,b}."
            )
        name, kind = declared.groups()
        categories = None
        if kind.startswith("{"):
            categories = dict.fromkeys(_cells(kind[1:-1]) if "," in kind else map(_unquoted, _WORD.findall(kind[1:-1])))
        attributes.append(_Attribute(_unquoted(name), categories, kind.lower().startswith("string")))
    raise InputError(f"{grid.path} has no @data line. Check that it was saved or copied in full.")


def _rows(grid: Grid, statements: Iterator[tuple[int, str]], attributes: list[_Attribute]) -> Iterator[Row]:
    nominal = [(j, name, categories) for j, (name, categories, _) in enumerate(attributes) if categories is not None]
    # A cell that a sparse row leaves out is 0, or the first category.
    zeros = [next(iter(attribute.categories or "0")) for attribute in attributes]
    for line, text in statements:
        if text.startswith("{"):
            cells = _sparse_cells(grid.place(line), text, zeros)
        else:
            cells = _cells(text) if "," in text else list(map(_unquoted, _WORD.findall(text)))
        if len(cells) != len(attributes) and (len(cells) < len(attributes) or any(cells[len(attributes) :])):
            raise InputError(
                f"{grid.place(line)}: {counted(len(cells), 'value')}, for {counted(len(attributes), 'attribute')}. "
                "Give one value for each, with ? for one that is missing."
            )
        for j, name, categories in nominal:
            if cells[j] not in categories and cells[j] != "?":
                raise InputError(
                    f"{grid.place(line)}: {quoted(cells[j])} is not among the values declared for {quoted(name)}. "
                    "Correct it, or add it to the @attribute line."
                )
        yield Row(line, cells[: len(attributes)])


def _sparse_cells(place: str, text: str, zeros: list[str]) -> list[str]:
    words = _WORD.findall(text[1:-1])
    indices = [int(word) if word.isdecimal() and len(word) < 10 else len(zeros) for word in words[::2]]
    if not text.endswith("}") or len(words) % 2 or max(indices, default=0) >= len(zeros):
        raise InputError(
            f"{place}: this is not a sparse row of {counted(len(zeros), 'attribute')}. "
            "Write it as {0 1.5, 3 yes}, counting from 0."
        )
    cells = zeros.copy()
    for index, word in zip(indices, words[1::2], strict=True):
        cells[index] = _unquoted(word)
    return cells
