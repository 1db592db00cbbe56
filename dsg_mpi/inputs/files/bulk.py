"""Many lines of a table at once, split and converted by pyarrow.

This takes only lines that it reads exactly as the line-by-line reader would. It leaves anything
unusual to that reader, which has the notes and messages for it.
"""

import csv
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.parallel import usable_cores
from dsg_mpi.inputs.files.arrow import filtered, offsets_of
from dsg_mpi.inputs.files.arrow_cells import ArrowCells, converted
from dsg_mpi.inputs.files.column import Cells
from dsg_mpi.inputs.files.grid import SPACES
from dsg_mpi.inputs.files.lines import Lines

_MOST_THREADS = 4
_ASCII_BLANKS = " \t\v\f\x1c\x1d\x1e\x1f"
_BLANKS = _ASCII_BLANKS + "\x85\u1680\u2028\u2029\u205f"  # all that str.strip removes from tidied text
_COMMENT = re.compile(r"\n[^\S\n]*[#%]+[ \n]")


def plain_blocks(
    lines: Lines,
    size: int,
    separator: str,
    width: int,
    names: list[str] | None,
    recall: Callable[[int, int], Cells] | None,
) -> Iterator[tuple[Ints, list[Cells]]]:
    """Yield the line numbers and the columns of each block of about `size` characters, until one is unusual.

    pyarrow releases the GIL, so several threads parse blocks while the next is read. If `recall` is given, the text of
    numbers is not kept, since `recall(block, column)` can read it again.
    """

    def work(text: str, index: int) -> tuple[int, Ints, list[Cells]] | None:
        if not (block := split_block(text, separator, width, names)) or not len(block[1]):
            return None
        count, rows, columns = block
        if recall:
            columns = [converted(cells, partial(recall, index, j)) for j, cells in enumerate(columns)]
        return count, rows, columns

    threads, indices = min(len(usable_cores()), _MOST_THREADS), itertools.count()
    waiting: deque[tuple[str, Future[tuple[int, Ints, list[Cells]] | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        while True:
            while len(waiting) <= threads and (text := lines.take(size)):
                waiting.append((text, pool.submit(work, text, next(indices))))
            if not waiting or not (block := waiting[0][1].result()):
                break
            waiting.popleft()
            count, rows, columns = block
            yield lines.number + 1 + rows, columns
            lines.number += count
    lines.put_back("".join(text for text, _ in waiting))


def split_block(text: str, separator: str, width: int, names: list[str] | None) -> tuple[int, Ints, list[Cells]] | None:
    """Return the number of lines, the indices of those that are rows, and the columns; None if a line is unusual."""
    if not separator.isascii() or (("#" in text or "%" in text) and _COMMENT.search("\n" + text)):
        return None
    if '"' in text and not _quotes_are_plain(text, separator):
        return None
    columns = _parse(_single_spaced(text.encode()) if separator == SPACES else text.encode(), separator, width)
    if columns is None or ('"' in text and len(columns[0]) != text.count("\n")):
        return None
    filled = np.zeros(len(columns[0]), bool)
    padded = not text.isascii() or any(blank in text for blank in _ASCII_BLANKS)
    for j, column in enumerate(columns):
        lengths = np.diff(offsets_of(column))
        if lengths.max() >= csv.field_size_limit():
            return None
        if padded and _is_padded(column):
            columns[j] = pc.utf8_trim(column, _BLANKS)
            lengths = np.diff(offsets_of(columns[j]))
        filled |= lengths > 0
    if names is not None and _has_row(columns, names):
        return None
    if not filled.all():
        lines = text.split("\n")
        # This is a row of empty cells, not an empty line.
        if any(lines[index] for index in np.flatnonzero(~filled).tolist()):
            return None
        columns = [filtered(column, filled) for column in columns]
    return len(filled), np.flatnonzero(filled), [ArrowCells(column) for column in columns]


def _quotes_are_plain(text: str, separator: str) -> bool:
    """Return whether no quoted cell follows a blank, which pyarrow would not unquote, or runs past the end."""
    if separator == SPACES:
        if "  " in text or "\t" in text:  # These blanks could be inside quotes, where they must not be merged.
            return False
    elif ' "' in text and re.search(rf'[\n{re.escape(separator)}] +"', "\n" + text):
        return False
    try:
        list(csv.reader([text[text.rfind("\n", 0, -1) + 1 :]], delimiter=separator, strict=True))
    except csv.Error:
        return False
    return True


def _single_spaced(content: bytes) -> bytes:
    """Return the lines with one space between words, and none around them."""
    letters = np.frombuffer(content.replace(b"\t", b" "), np.uint8)
    after_gap = np.concatenate([[True], (letters[:-1] == ord(" ")) | (letters[:-1] == ord("\n"))])
    return letters[~(after_gap & (letters == ord(" ")))].tobytes().replace(b" \n", b"\n")


def _parse(content: bytes, separator: str, width: int) -> list[Any] | None:
    if len(content) >= 2**31 - 1:
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def _is_padded(column: Any) -> bool:
    """Return whether a cell may start or end with a blank."""
    # As int8, every byte that is not ASCII is negative.
    letters, ends = np.frombuffer(column.buffers()[2], np.int8), offsets_of(column)
    outer = np.concatenate([ends[:-1], ends[1:] - 1])
    return bool(len(letters) and (letters.take(outer, mode="clip") <= ord(" ")).any())


def _has_row(columns: list[Any], cells: list[str]) -> bool:
    """Return whether some row has exactly these cells, as a repeated header does."""
    rows = np.arange(len(columns[0]))
    for column, cell in zip(columns, cells, strict=False):
        letters, ends = np.frombuffer(column.buffers()[2], np.uint8), offsets_of(column)
        rows = rows[ends[rows + 1] - ends[rows] == len(cell.encode())]
        for position, letter in enumerate(cell.encode()):
            rows = rows[letters[ends[rows] + position] == letter]
        if not len(rows):
            return False
    return True
