"""The lines of a graph file, without remarks and without the brackets that programs print."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.grid import SPACES
from dsg_mpi.inputs.files.matrix import is_matrix_format
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.numbers import is_number
from dsg_mpi.inputs.files.parquet import is_parquet
from dsg_mpi.inputs.files.stream import ZIP_MAGIC, first_bytes
from dsg_mpi.inputs.files.text import text_lines

TUPLE = r"\([^(),]*,[^()]*\)"  # a node of one of networkx's lattices

_COMMENT = re.compile(r"\s*(?:[#%](?!N/A|NV\b|[A-Z/0]+[!?])|//)")  # A spreadsheet's #N/A is not a comment.
_ATTRIBUTES = re.compile(r"\s\{.*\}\s*(?:#.*)?$")  # the dictionary that networkx writes
_HASH = re.compile(r'"[^"]*"|(\s#(?!\d|N/A))')
_NUMBERING = re.compile(r"\s*#\s*(?:[A-Za-z]?\d[\w.-]*|[A-Z])\s*")
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]],?\s*")  # "(0, 1)", as Python prints a link
_TUPLE_ENDS = re.compile(rf"\s*({TUPLE})[\s,;]+({TUPLE})([^()]*)")
_BRACKETED_ENDS = re.compile(r"\s*(\S+) \( (\S+) (\S+) \)(?:\s.*)?")  # "L1 ( a b ) 0.0", as in SNDlib
_SAMPLE_LINES = 200


def holds_lines(path: Path) -> bool:
    """Return whether a file is plain text, and not a workbook, a Parquet file or a stored matrix."""
    return not (first_bytes(path).startswith(ZIP_MAGIC) or is_parquet(path) or is_matrix_format(path))


def splits_lines(path: Path, separator: str) -> bool:
    """Return whether the file is text, and most of its lines have the separator between their cells."""
    if not holds_lines(path):
        return False
    sample = [_ATTRIBUTES.sub("", line).strip() for line in islice(_content(text_lines(path)), _SAMPLE_LINES)]
    if separator == SPACES:  # Spaces within names, or after commas, do not count.
        cells = [re.sub(rf'"[^"]*"|{TUPLE}|(?<=\d),(?=\d)', "_", line) for line in sample]
        return 2 * sum(len(line.split()) > 1 and not re.search("[,;]", line) for line in cells) >= max(len(sample), 1)
    return 2 * sum(separator in line for line in sample) >= max(len(sample), 1)


def _content(lines: Iterable[str]) -> Iterator[str]:
    return (line for line in lines if line.strip() and not _COMMENT.match(line))


def leading_comments(lines: Iterable[str]) -> list[str]:
    comments = []
    for line in lines:
        if _COMMENT.match(line):
            comments.append(line.strip())
        elif line.strip():
            break
    return comments


def plain_text(path: Path, lines: Iterable[str], separator: str | None) -> list[str]:
    """Return the lines without remarks and attributes. A comment becomes an empty line."""
    plain = ["" if _COMMENT.match(line) else _ATTRIBUTES.sub("", line) if "}" in line else line for line in lines]
    _remove_remarks(path, plain, separator)
    return plain


def plain_lines(path: Path, lines: Iterable[str], separator: str | None) -> Iterator[str]:
    """Yield the lines without remarks and brackets, so that they split into cells as a table's do."""
    for line in plain_text(path, lines, separator):
        yield _without_brackets(line, separator) if "(" in line or "[" in line else line


def _without_brackets(line: str, separator: str | None) -> str:
    if ends := _TUPLE_ENDS.fullmatch(line):
        return (separator or "\t").join([f'"{ends[1]}"', f'"{ends[2]}"', *re.findall(r"[^\s,;]+", ends[3])])
    if ends := _BRACKETED_ENDS.fullmatch(line):
        return " ".join(ends.groups())
    bracketed = _BRACKETED.fullmatch(line)
    return bracketed[1] if bracketed else line


class _Hash(NamedTuple):
    """A ` #` outside quotes, and the cell round it."""

    row: int
    position: int
    column: int
    before: str
    after: str


def _remove_remarks(path: Path, lines: list[str], separator: str | None) -> None:
    """Cut each line at a ` #` that starts a remark. Between commas it may be part of a name, as in Room # 1."""
    starts = {
        index: positions
        for index, line in enumerate(lines)
        if "#" in line and (positions := [match.start() for match in _HASH.finditer(line) if match[1]])
    }
    if not starts:
        return
    mark = separator or _mark_between_cells(lines, starts)
    hashes = []
    for index, positions in starts.items():
        for position in positions:
            *earlier, before = lines[index][:position].split(mark)
            after = lines[index][position:].split(mark)[0]
            hashes.append(_Hash(index, position, len(earlier), before.strip(), after))
    whole_cells = {cell.strip() for line in lines for cell in line.split(mark)}
    endings = defaultdict(set)
    for found in hashes:
        endings[found.before].add(found.after.strip())

    def is_remark(found: _Hash) -> bool:
        if mark == SPACES or not found.before or found.before.endswith('"') or is_number(found.before):
            return True
        if found.column == 0:  # A remark that started here would leave the link no second node.
            return mark not in lines[found.row][found.position :]
        numbered, also_alone = bool(_NUMBERING.fullmatch(found.after)), found.before in whole_cells
        if f"{found.before} {found.after.strip()}" in first_cells or (numbered and not also_alone):
            return False
        if not numbered and (also_alone or len(endings[found.before]) == 1):
            return True
        if found.column > 1:  # This is most likely not a node. If it is one, keeping the whole text merges no nodes.
            return False
        raise InputError(
            f"{path}, line {found.row + 1}: is {quoted(found.before + found.after)} a name, or "
            f"{quoted(found.before)} with a remark? Put the name in double quotes."
        )

    first_cells = {f"{found.before} {found.after.strip()}" for found in hashes if found.column == 0}
    cuts: dict[int, int] = {}
    for found in hashes:
        if found.row not in cuts and is_remark(found):
            cuts[found.row] = found.position
    for index, position in cuts.items():
        lines[index] = lines[index][:position]


def _mark_between_cells(lines: list[str], starts: dict[int, list[int]]) -> str:
    """Return the separator of most lines. Text after a ` #` is ignored, unless it is a number as in Room # 1."""

    def surely_cells(index: int) -> str:
        position = starts.get(index, [len(lines[index])])[0]
        named = _NUMBERING.fullmatch(re.split("[\t;|,]", lines[index][position + 1 :])[0])
        return lines[index] if named else lines[index][:position].strip()

    sample = [surely_cells(index) for index in islice((i for i, line in enumerate(lines) if line), _SAMPLE_LINES)]
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) >= len(sample)), SPACES)
