"""The rows of one sheet of an .xlsx workbook, as text."""

import io
import re
import unicodedata
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.numbers import Mark, is_number, marks_that_fit
from dsg_mpi.inputs.files.stream import check_size, read_blocks
from dsg_mpi.inputs.files.text import folded

_SAMPLE_ROWS = 100
_MERGED = re.compile(rb"""[<:]mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def sheet_rows(path: Path, sheet: str | None, mark: Mark, notes: list[str]) -> list[tuple[int, list[str]]]:
    """Return the number and cells of each row that is not empty, cut to the columns in use."""
    content = b"".join(read_blocks(path))
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns about styles and extensions, which hold no data.
            rows = _read(path, content, sheet, mark, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{path} is not an .xlsx workbook, or is damaged ({quoted(str(error), 80)}). "
            "Save it again as .xlsx or CSV; unpack a zip archive first."
        ) from None
    left = min((next(j for j, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    right = max((len(cells) for _, cells in rows), default=0)
    return [(number, (cells + [""] * (right - len(cells)))[left:]) for number, cells in rows]


def _read(path: Path, content: bytes, wanted: str | None, mark: Mark, notes: list[str]) -> list[tuple[int, list[str]]]:
    from openpyxl import load_workbook

    # The first pass reads formulas, not their values. Most workbooks have none, and need no second pass.
    with closing(load_workbook(io.BytesIO(content), read_only=True)) as book:
        title = _choose_sheet(path, book.worksheets, wanted).title
        if len(book.worksheets) > 1 and wanted is None:
            others = listed(quoted(name) for name in book.sheetnames if name != title)
            notes.append(f"{path}: read sheet {quoted(title)}, not {others} (--sheet picks a data sheet)")
        rows = []
        formulas: set[tuple[int, int]] = set()
        for number, cells in _cells(book[title]):
            formulas.update((number, j) for j, cell in enumerate(cells) if cell.data_type == "f")
            rows.append((number, _texts(cells, mark)))
        with book[title]._get_source() as source:  # A read-only sheet does not give its merged ranges.
            merged = [cells.decode() for cells in _MERGED.findall(source.read())]
    if formulas:
        rows = _calculated_rows(path, content, title, formulas, mark)
    rows = [(number, cells) for number, cells in rows if cells]
    if merged and _fill_merged(rows, merged):
        notes.append(f"{path}: the value of merged cells is read in each of them")
    return rows


def _calculated_rows(
    path: Path, content: bytes, title: str, formulas: set[tuple[int, int]], mark: Mark
) -> list[tuple[int, list[str]]]:
    """Read the sheet again with the saved value of each formula, and refuse formulas that have none."""
    from openpyxl import load_workbook

    def refuse(number: int, j: int) -> InputError:
        return InputError(
            f"{path}, row {number}: the formula in column {j + 1} has no saved value. "
            "Open the workbook in a spreadsheet program, recalculate it and save it again."
        )

    rows, all_zero = [], True
    with closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
        for number, cells in _cells(book[title]):
            for j, cell in enumerate(cells):
                if (number, j) in formulas:
                    if cell.value is None and cell.data_type == "n":
                        raise refuse(number, j)
                    all_zero &= cell.value == 0
            rows.append((number, _texts(cells, mark)))
    if all_zero:  # Libraries that cannot calculate save 0, and ask for a calculation on opening.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            if any(_NEVER_CALCULATED.search(archive.read(name)) for name in books):
                raise refuse(*min(formulas))
    return rows


def _fill_merged(rows: list[tuple[int, list[str]]], ranges: list[str]) -> bool:
    """Copy each merged value down its range, and across it in rows of data. A title stays one cell."""
    from openpyxl.utils import range_boundaries

    numbers, width = [number for number, _ in rows], max((len(cells) for _, cells in rows), default=0)
    filled = False
    for left, top, right, bottom in map(range_boundaries, ranges):
        start, right = bisect_left(numbers, top), min(right, width)
        if numbers[start : start + 1] != [top] or not any(value := rows[start][1][left - 1 : left]):
            continue
        for number, cells in rows[start : bisect_right(numbers, bottom)]:
            beside = cells[: left - 1] + cells[right:]
            is_data = any(beside) and any(map(is_number, beside + value))
            end = right if is_data else left
            cells.extend([""] * (end - len(cells)))
            cells[left - 1 : end] = value * (end - left + 1)
            filled |= number > top or end > left
    return filled


def _cells(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs declare too small a range, which would hide rows.
    return enumerate(sheet.iter_rows(), 1)


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | None) -> Any:
    if wanted is None:
        # Take the first sheet with at least half the cells of the largest, which skips a page of remarks.
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        sizes = [
            sum(cell.value is not None for _, cells in islice(_cells(sheet), _SAMPLE_ROWS) for cell in cells)
            for sheet in shown
        ]
        return next(sheet for sheet, size in zip(shown, sizes, strict=True) if 2 * size >= max(sizes))
    by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_name |= {folded(sheet.title): sheet for sheet in sheets}
    if folded(wanted) not in by_name:
        names = listed(quoted(sheet.title) for sheet in sheets)
        raise InputError(f"{path} has no sheet {quoted(wanted)}. Give --sheet one of {names}.")
    return by_name[folded(wanted)]


def _texts(cells: Any, mark: Mark) -> list[str]:
    texts = [_text(cell.value, mark) for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _text(value: object, mark: Mark) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # 1.234 could later be read as 1234 with a thousands separator, so it is written as 1.2340.
        return (text + "0" if marks_that_fit(text) == ".," else text).replace(".", mark)
    return " ".join(unicodedata.normalize("NFC", str(value)).split())
