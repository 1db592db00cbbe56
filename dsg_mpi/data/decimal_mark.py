"""Which mark, point or comma, a table's numbers use for decimals."""

import re
from typing import NamedTuple, TypeAlias

from dsg_mpi.errors import InputError
from dsg_mpi.files.grid import SPACES, WORKBOOK
from dsg_mpi.files.messages import quoted
from dsg_mpi.files.numbers import Mark, marks_that_fit
from dsg_mpi.files.table import Table


class Example(NamedTuple):
    place: str
    cell: str


# The first cell that needs a point ('.'), that needs a comma (','), and that reads two ways ('.,').
Evidence: TypeAlias = dict[str, Example]


def gather_evidence(table: Table, columns: list[int]) -> Evidence:
    evidence: Evidence = {}
    for sign in ",.":
        cells = re.compile(rf"^[^\n{sign}]*[{sign}].*", re.MULTILINE)
        for column in (table.columns[j] for j in columns if sign in table.columns[j]):
            for cell in cells.finditer(column):
                marks = marks_that_fit(cell[0])
                if marks == ".," and sign == "." and table.grid.separator in (",", SPACES, WORKBOOK):
                    continue  # those who write a thousand as 1.000 do not separate cells like this
                if marks and marks not in evidence:
                    evidence[marks] = Example(table.place(column.count("\n", 0, cell.start())), cell[0])
                if marks == sign:
                    break  # a cell that disagrees with its own column is caught as a stray word
    return evidence


def merge_evidence(earlier: Evidence, later: Evidence) -> Evidence:
    return later | earlier


def decide_mark(evidence: Evidence) -> Mark:
    if "." in evidence and "," in evidence:
        point, comma = evidence["."], evidence[","]
        raise InputError(
            f"{comma.place}: {quoted(comma.cell)} has a decimal comma, but {quoted(point.cell)} "
            f"({point.place}) has a decimal point. Write all numbers in one way, or if one of these "
            "columns is text, name it with --categorical or --drop."
        )
    if list(evidence) == [".,"]:
        place, cell = evidence[".,"]
        raise InputError(
            f"{place}: the mark in {quoted(cell)} could set off decimals or thousands, and no other cell "
            "settles it. Say which is the decimal mark, with --decimal . or --decimal ,"
        )
    return "," if "," in evidence else "."
