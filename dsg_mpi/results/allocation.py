"""A coupled problem's allocation, as a table."""

import csv
import io
from collections import Counter

from dsg_mpi.inputs.files.text import spreadsheet_text
from dsg_mpi.results.records import ExperimentRecord, RunRecord

Cell = str | int | float


def allocation_header(results: ExperimentRecord) -> list[str]:
    """Return the columns' names. A power grid's variables are its generators' outputs."""
    return ["bus", "generator", "output_mw"] if "generator_buses" in results.about else ["node", "variable", "value"]


def allocation_rows(results: ExperimentRecord, run: RunRecord) -> list[list[Cell]]:
    """Return a row for each variable of each node, or for a power grid a row for each generator.

    Generators are numbered from 1 in the order of their file. One that is out of service has the output 0.
    """
    own = {results.labels[node]: values.tolist() for node, values in (run.allocation or {}).items()}
    if "generator_buses" not in results.about:
        return [[label, index, value] for label, values in own.items() for index, value in enumerate(values)]
    rows: list[list[Cell]] = []
    seen = Counter[str]()
    for generator, bus in enumerate(results.about["generator_buses"], 1):
        rows.append([bus, generator, own[bus][seen[bus]] if bus in own else 0.0])
        seen[bus] += 1
    return rows


def allocation_csv(results: ExperimentRecord) -> str:
    """Return the text of allocation.csv."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["method", *allocation_header(results)])
    for run in results.runs:
        for node, *rest in allocation_rows(results, run):
            writer.writerow([spreadsheet_text(run.method), spreadsheet_text(str(node)), *rest])
    return text.getvalue()
