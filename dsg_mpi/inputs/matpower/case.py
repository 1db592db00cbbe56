"""What economic dispatch needs of a case: loads, generators with their costs, and which buses are linked."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import counted, listed
from dsg_mpi.inputs.matpower.costs import Segment, segments_of
from dsg_mpi.inputs.matpower.script import Row, read_tables

LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4}
BUS_TYPE, LOAD, SHUNT = 1, 2, 4  # columns, from 0
GENERATOR_STATUS, MOST, LEAST = 7, 8, 9
BRANCH_STATUS = 10
ISOLATED = 4
# These fields change MATPOWER's optimal power flow, but not this dispatch.
EXTENSIONS = {
    "extra constraints and variables": ("A", "l", "u", "z0", "zl", "zu", "user_constraints"),
    "extra costs": ("N", "fparm", "H", "Cw"),
    "reserve requirements": ("reserves",),
    "interface flow limits": ("if",),
    "soft limits": ("softlims",),
    "callbacks": ("userfcn",),
}


@dataclass(frozen=True)
class Case:
    """The buses, branches and generators of a power grid."""

    buses: list[str]
    loads: Floats
    branches: Ints  # in service, as pairs of places in `buses`
    # The next four fields have a row for each generator in the file.
    generator_buses: Any
    running: Bools
    limits: Floats  # least and most output
    costs: list[list[Segment]]
    notes: list[str]

    def on_buses(self, buses: list[str]) -> "Case":
        """Return the case with only these buses. Generators at other buses count as out of service."""
        kept = np.isin(self.buses, buses)
        branches = (np.cumsum(kept) - 1)[self.branches[kept[self.branches].all(axis=1)]]
        running = self.running & np.isin(self.generator_buses, buses)
        return replace(self, buses=buses, loads=self.loads[kept], branches=branches, running=running)


def read_case(path: Path, encoding: str | None = None) -> Case:
    """Read and check a case, leaving out isolated buses and what is out of service."""
    tables = read_tables(path, encoding, (*LEAST_COLUMNS, "dcline"), sum(EXTENSIONS.values(), ()))
    for name, least in LEAST_COLUMNS.items():
        _require_table(path, name, tables.get(name), least)
    bus, gen = tables["bus"], tables["gen"]
    place: dict[float, int] = {}
    for row in bus:
        number = row.values[0]
        if number in place or not number.is_integer() or row.values[BUS_TYPE] not in (1, 2, 3, ISOLATED):
            raise _fault(path, row, "a bus needs a whole number of its own, and a type from 1 to 4. Correct it.")
        place[number] = len(place)

    def places(rows: list[Row], column: int) -> Ints:
        for row in rows:
            if row.values[column] not in place:
                raise _fault(path, row, f"bus {row.values[column]:g} is not in mpc.bus. Add it, or correct the row.")
        return np.array([place[row.values[column]] for row in rows], dtype=np.int64)

    def numbers(rows: list[Row], column: int) -> Floats:
        for row in rows:
            if not np.isfinite(row.values[column]):
                raise _fault(path, row, f"column {column + 1} is {row.values[column]}. Give a finite number.")
        return np.array([row.values[column] for row in rows])

    labels, loads, at = np.array([f"{number:.0f}" for number in place]), numbers(bus, LOAD), places(gen, 0)
    live, branch = numbers(bus, BUS_TYPE) != ISOLATED, tables["branch"]
    running = (numbers(gen, GENERATOR_STATUS) > 0) & live[at]
    ends = np.column_stack([places(branch, 0), places(branch, 1)])
    ends = ends[(numbers(branch, BRANCH_STATUS) != 0) & live[ends].all(axis=1)]
    kept = live & ((loads != 0) | np.isin(np.arange(len(bus)), [*ends.ravel(), *at[running]]))
    if not running.any():
        raise InputError(f"{path} has no generator in service. Set the status of some, in column 8 of mpc.gen, to 1.")

    notes = []
    if not kept.all():
        dropped = f"{counted(int((~kept).sum()), 'isolated bus')} ({listed(labels[~kept])})"
        notes.append(f"{path.name}: left out {dropped}, with {loads[~kept].sum():,.6g} MW of load")
    if numbers(bus, SHUNT)[kept].any():
        notes.append(f"{path.name}: the power that shunts draw (Gs) counts as a loss, and is left out")
    if tables.get("dcline"):
        notes.append(f"{path.name}: the lines of mpc.dcline are left out")
    for what, fields in EXTENSIONS.items():
        if given := ", ".join(f"mpc.{field}" for field in fields if field in tables):
            notes.append(f"{path.name}: its {what} ({given}) are left out, so MATPOWER's dispatch may differ")
    limits, costs = _generators(path, gen, tables["gencost"], running)
    return Case(labels.tolist(), loads, ends, labels[at], running, limits, costs, notes).on_buses(labels[kept].tolist())


def _fault(path: Path, row: Row, text: str) -> InputError:
    return InputError(f"{path}, line {row.line}: {text}")


def _require_table(path: Path, name: str, rows: list[Row] | None, least: int) -> None:
    if rows is None or (not rows and name != "branch"):
        raise InputError(
            f"{path} has no table mpc.{name}. Dispatch needs a MATPOWER case with bus, gen, branch and gencost."
        )
    for row in rows:
        # Rows of gencost may differ in length, since each declares its own.
        if len(row.values) < least or (name != "gencost" and len(row.values) != len(rows[0].values)):
            raise _fault(
                path,
                row,
                f"this row of mpc.{name} has {counted(len(row.values), 'number')}. "
                f"Give all its rows the same count, of at least {least}.",
            )


def _generators(path: Path, gen: list[Row], gencost: list[Row], running: Bools) -> tuple[Floats, list[list[Segment]]]:
    """Return each generator's limits on its output, and its cost."""
    if len(gencost) not in (len(gen), 2 * len(gen)):  # The second half prices reactive power.
        raise InputError(
            f"{path} has {counted(len(gen), 'generator')} but {counted(len(gencost), 'row')} of mpc.gencost. "
            "Give each generator one."
        )
    limits, costs = np.zeros((len(gen), 2)), [[Segment()] for _ in gen]
    for index in np.flatnonzero(running).tolist():
        least, most = limits[index] = gen[index].values[LEAST], gen[index].values[MOST]
        if not (least <= most and least < np.inf and most > -np.inf):
            raise _fault(path, gen[index], f"no output lies between Pmin {least:g} and Pmax {most:g}. Correct them.")
        try:
            costs[index] = segments_of(gencost[index].values, least, most)
        except InputError as error:
            raise _fault(path, gencost[index], f"the cost of generator {index + 1} {error}") from None
    return limits, costs
