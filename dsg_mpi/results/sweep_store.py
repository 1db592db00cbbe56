"""A sweep on disk. Format 2 adds runs.jsonl to format 1: a line for each finished run, with its curves."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError, require_format
from dsg_mpi.results.atomic import replacing, write_text
from dsg_mpi.results.folder import FORMAT_MARKER, Files, OutputFolder
from dsg_mpi.results.report.earlier import remove_report
from dsg_mpi.results.sweeps.files import append_line, columns_of, csv_line, header_marker, write_summary, write_tables
from dsg_mpi.results.sweeps.record import TITLE, SweepRecord, sweep_notes, sweep_table
from dsg_mpi.results.sweeps.rows import Row

FORMAT = 2
JOURNAL = "runs.jsonl"
FILES: Files = {
    "sweep.json": FORMAT_MARKER,
    "sweep.csv": header_marker(Row),
    **dict.fromkeys([JOURNAL, "best.md", "best.tex"]),
}


def write_sweep(folder: Path, results: SweepRecord) -> None:
    """Write all files of a sweep. The summary goes first, because it marks the folder as a sweep's."""
    about = {key: value for key, value in results.about.items() if key != "format"}
    summary = {"best": [best.to_json() for best in results.best], "runs": [row.to_json() for row in results.runs]}
    write_summary(folder / "sweep.json", results.about.get("format", FORMAT), about | summary)
    if results.about.get("format") != 1:
        with replacing(folder / JOURNAL, "w") as file:
            file.writelines(_journal_line(number, row) for number, row in results.numbered.items())
    header = _header(results.about, results.runs)
    write_text(folder / "sweep.csv", "".join([csv_line(header), *(_csv_line(header, row) for row in results.runs)]))
    table, cases, texts = sweep_table(results)
    write_tables(folder / "best", table, sweep_notes(results), text_columns=texts, group_columns=cases)


def add_run(folder: Path, about: dict[str, Any], number: int, row: Row, first_rows: list[Row]) -> None:
    """Append one finished run to runs.jsonl and sweep.csv. If there are no `first_rows`, add this one to them.

    Those rows decide the CSV's header, since the measures are known only once a run has finished. A measure that they
    all lack gets its column when the whole file is written again.
    """
    append_line(folder / JOURNAL, _journal_line(number, row))
    if not first_rows:
        first_rows.append(row)
        write_text(folder / "sweep.csv", csv_line(_header(about, first_rows)))
    append_line(folder / "sweep.csv", _csv_line(_header(about, first_rows), row))


def _header(about: dict[str, Any], rows: list[Row]) -> list[str]:
    """Return the columns of sweep.csv, with one for each setting that any of the methods varies."""
    if not rows:
        return columns_of(Row)
    settings = {key: "" for each in about["grid"].get("candidates", ()) for key in each["settings"]}
    measures = {name: value for row in rows for name, value in row.measures.items()}
    return list(replace(rows[0], settings=dict(settings), measures=measures).flat())


def _csv_line(header: list[str], row: Row) -> str:
    return csv_line(map(row.flat().get, header))


def _journal_line(number: int, row: Row) -> str:
    curves = {name: [None if math.isnan(v) else v for v in values.tolist()] for name, values in row.curves.items()}
    return json.dumps({"number": number, **row.to_json(), "curves": curves}, separators=(",", ":")) + "\n"


def clear(folder: OutputFolder) -> None:
    """Remove an earlier sweep's files and its report."""
    remove_report(folder.path, TITLE)
    folder.clear()


def save_sweep(path: Path, results: SweepRecord, *, overwrite: bool) -> None:
    folder = OutputFolder(path, overwrite=overwrite, names=FILES)
    try:
        clear(folder)
        write_sweep(path, results)
    finally:
        folder.release()


def read_sweep_record(folder: Path) -> SweepRecord:
    """Return the sweep stored in this folder, in either format."""
    try:
        about = json.loads((folder / "sweep.json").read_text(encoding="utf-8"))
        if about["format"] != 1:
            require_format(folder, about["format"], FORMAT)
        del about["best"]
        listed = about.pop("runs")
        rows = dict(enumerate(Row(**run) for run in listed)) if about["format"] == 1 else _read_journal(folder, listed)
        results = SweepRecord(about, rows)
        sweep_table(results)  # Building the table now turns damaged values into the error below.
        return results
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"the sweep in {folder} is damaged or incomplete ({type(error).__name__}: {error}). "
            "Restore its files, or run it again."
        ) from None


def _read_journal(folder: Path, listed: list[Any]) -> dict[int, Row]:
    """Return the runs in runs.jsonl by their numbers. `listed` holds the runs that sweep.json names."""
    rows: dict[int, Row] = {}
    if listed or (folder / JOURNAL).exists():
        with open(folder / JOURNAL, encoding="utf-8") as file:
            # A kill can cut the last line short. That run is then made again.
            for run in (json.loads(line) for line in file if line.endswith("\n")):
                number, curves = run.pop("number"), run.pop("curves")
                rows[number] = Row(**run, curves={name: np.array(v, dtype=np.float64) for name, v in curves.items()})
    return rows


def read_unfinished(folder: Path) -> SweepRecord:
    """Return the stored sweep that is to be resumed, or raise if it cannot be."""
    if not (folder / "sweep.json").is_file():
        raise InputError(f"{folder} holds no sweep.json, so there is nothing to resume. Start the sweep without that.")
    if (results := read_sweep_record(folder)).about["format"] == 1:
        raise InputError(
            f"the sweep in {folder} comes from a release that kept no record of its inputs, so it cannot be resumed. "
            "Run it again in another folder."
        )
    return results
