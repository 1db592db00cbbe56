"""The kinds of file that `sweep` and `reproduce` both write: a growing CSV, tables, and a JSON summary."""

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
    """Return whether the folder holds a sweep, and not a run."""
    return (folder / "sweep.json").exists() and not (folder / "summary.json").exists()


def columns_of(record: Any) -> list[str]:
    """Return the header of a CSV whose rows are this dataclass. Fields that hold dictionaries are left out."""
    return [field.name for field in dataclasses.fields(record) if field.default_factory is not dict]


def header_marker(record: Any) -> str:
    """Return the start of that header. Every release has written it, so it marks a folder as written by dsg-mpi."""
    return ",".join(columns_of(record)[:4])


def csv_line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells)
    return text.getvalue()


def append_line(path: Path, line: str) -> None:
    """Append the line and close the file, so that the line is kept even if the process is killed afterwards."""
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
