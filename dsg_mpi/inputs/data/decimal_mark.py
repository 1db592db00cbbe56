"""Which mark, point or comma, a table's numbers use for decimals."""

from collections.abc import Collection
from typing import NamedTuple, TypeAlias

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.grid import SPACES, WORKBOOK
from dsg_mpi.inputs.files.messages import quoted, quoting_note
from dsg_mpi.inputs.files.numbers import Mark, marks_that_fit
from dsg_mpi.inputs.files.table import Table


class Example(NamedTuple):
    """A cell and its place in a file, to quote in a message."""

    place: str
    cell: str


# Evidence holds the first cell of each sort. The sorts "." and "," are cells that are numbers only with that decimal
# mark. In the sorts "?." and "?," the sign could also be a thousands separator, as in 1,234. The sort "~." is like
# "?.", in a file whose column separator makes that reading unlikely.
Evidence: TypeAlias = dict[str, Example]


def gather_evidence(table: Table, columns: list[int]) -> Evidence:
    """Return the first cell of each sort in these columns."""
    evidence: Evidence = {}
    # Those who write a thousand as 1.000 do not separate cells with commas, and seldom with spaces.
    doubts = {",": "?,", ".": "~." if table.grid.separator in (",", SPACES, WORKBOOK) else "?."}
    for sign, doubt in doubts.items():
        for j in columns:
            for row, cell in table.columns[j].containing(sign):
                marks = marks_that_fit(cell)
                sort = doubt if marks == ".," else marks
                if sort and sort not in evidence:
                    evidence[sort] = Example(table.place(row), cell)
                if marks == sign:
                    break  # A later cell with the other mark is reported as a word in a column of numbers.
    return evidence


def shown_mark(evidence: Collection[str]) -> Mark | None:
    """Return the mark that some cells need, or None if no cell needs one or if both are needed."""
    return None if ("." in evidence) == ("," in evidence) else "." if "." in evidence else ","


def decide_mark(evidence: Evidence, everywhere: Collection[str], notes: list[str]) -> Mark:
    """Return a file's decimal mark. If its cells do not show it, use the mark that the other files show.

    `everywhere` has the sorts of cell that occur in any file.
    """
    if shown := shown_mark(everywhere):
        evidence = {shown: Example("", "")} | evidence  # No file has the other mark, so this is never quoted.
    if "." in evidence and "," in evidence:
        point, comma = evidence["."], evidence[","]
        raise InputError(
            f"{comma.place}: {quoted(comma.cell)} has a decimal comma, but {quoted(point.cell)} "
            f"({point.place}) has a decimal point. Write all numbers in one way, or if one of these "
            "columns is text, name it with --categorical or --drop."
        )
    doubtful = evidence.get("?,") or evidence.get("?.")
    if doubtful and "." not in evidence and "," not in evidence:
        raise InputError(
            f"{doubtful.place}: the mark in {quoted(doubtful.cell)} could set off decimals or thousands, and "
            "no other cell settles it. Say which is the decimal mark, with --decimal . or --decimal , "
            "(in a data frame, convert the column to numbers)."
        )
    mark: Mark = "," if "," in evidence else "."
    if mark == ",":
        notes.append("numbers have decimal commas")
    if grouped := evidence.get("?,") if mark == "." else evidence.get("?.") or evidence.get("~."):
        note = f"{grouped.place}: the mark in {quoted(grouped.cell)} is taken to set off thousands"
        sign = "," if mark == "." else "."
        notes.append(
            quoting_note(note, f"in some files, the mark in numbers like 1{sign}000 is taken to set off thousands")
        )
    return mark
