"""What both studies store: a CSV that grows a row at a time, a table in two markups, and a summary."""

import csv
import dataclasses
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dsg_mpi.core.errors import RunError
from dsg_mpi.core.version import __version__
from dsg_mpi.inputs.files.text import spreadsheet_text
from dsg_mpi.results.atomic import write_text
from dsg_mpi.results.latex import latex_table
from dsg_mpi.results.tables import Table, markdown_table, markdown_text, one_line


def holds_sweep(folder: Path) -> bool:
    return (folder / "sweep.json").exists() and not (folder / "summary.json").exists()


def columns_of(record: Any) -> list[str]:
    """The header of a CSV whose rows are this dataclass. A field that holds a dictionary is no column."""
    return [field.name for field in dataclasses.fields(record) if field.default_factory is not dict]


def header_stamp(record: Any) -> str:
    """The start of that header, which every release has written, and by which a folder is known as ours."""
    return ",".join(columns_of(record)[:4])


def csv_line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells)
    return text.getvalue()


def append_line(path: Path, line: str) -> None:
    """The line is in the file when this returns, however the process ends afterwards."""
    try:
        with open(path, "a", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(line)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}. Correct that; its earlier rows are intact.") from None


def write_tables(stem: Path, table: Table, notes: Sequence[str], *, text_columns: int, group_columns: int = 0) -> None:
    """Write STEM.md and STEM.tex."""
    markdown = markdown_table(table, text_columns=text_columns) + "".join(f"\n{markdown_text(n)}\n" for n in notes)
    write_text(stem.with_suffix(".md"), markdown)
    comments = "".join(f"% {one_line(note)}\n" for note in notes)
    latex = latex_table(table, text_columns=text_columns, group_columns=group_columns)
    write_text(stem.with_suffix(".tex"), comments + latex)


def write_summary(path: Path, format: int, summary: Mapping[str, Any]) -> None:
    write_text(
        path, json.dumps({"format": format, "version": __version__, **summary}, indent=1, allow_nan=False) + "\n"
    )
