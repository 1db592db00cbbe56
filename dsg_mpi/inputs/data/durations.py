"""Columns of durations, whose unit can differ from one data frame to the next."""

import numpy as np

from dsg_mpi.inputs.files.column import NumberColumn
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.table import Table

UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def convert_durations(table: Table, j: int, name: str, unit: str | None, notes: list[str]) -> None:
    """Convert column j to the model's unit. If only the column or only the model has a unit, add a note."""
    column, subject = table.columns[j], f"{table.grid.path}: {quoted(name)}"
    if column.unit and unit:
        own, wanted, counts = _PER_SECOND[column.unit], _PER_SECOND[unit], column.numbers(".")
        converted = counts * (wanted // own) if wanted > own else counts / (own // wanted)
        table.columns[j] = NumberColumn(converted, "float", unit)
    elif column.unit:
        notes.append(
            f"{subject} holds durations, but the model has no unit for it. They are read as "
            f"{UNIT_NAMES[column.unit]}, which is right only if the training data counted those"
        )
    elif unit and not np.isnan(column.numbers(".")).all():
        notes.append(f"{subject} holds plain numbers, which are read as {UNIT_NAMES[unit]}")
