"""Economic dispatch: each bus runs its own generators, and together they meet the load at the least cost."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.problems.coupled.loading import coupled_problem
from dsg_mpi.problems.coupled.participant import Participant
from dsg_mpi.problems.coupled.program import MOST_VARIABLES
from dsg_mpi.problems.loading.given import GivenCosts

if TYPE_CHECKING:
    from dsg_mpi.inputs.matpower.case import Case

ROUNDING = 1e-12


def dispatch_problem(group: Group, experiment: Experiment, nodes: range, notices: Notices) -> GivenCosts:
    """Read the case on rank 0, and send each bus its own load and generators."""
    path, generator_buses = experiment.problem.data_file(0), list[str]()

    def read() -> Iterator[tuple[Participant, Ints]]:
        from dsg_mpi.inputs.files.messages import counted
        from dsg_mpi.inputs.matpower.case import read_case
        from dsg_mpi.inputs.network import node_labels

        buses = node_labels(experiment)
        case = read_case(path, experiment.problem.encoding).on_buses(buses)
        generator_buses.extend(case.generator_buses.tolist())
        _require_balance(case, path)
        notices.note(
            f"Dispatch: {counted(int(case.running.sum()), 'generator')} in service for a load of "
            f"{case.loads.sum():,.6g} MW. Line limits and losses are left out, so all buses have one price."
        )
        return (_bus(case, bus, load) for bus, load in zip(buses, case.loads, strict=True))

    participants, generators = zip(*group.scatter(read), strict=True)
    files = [path] if group.rank == 0 else []
    return coupled_problem(group, experiment, participants, nodes, files, generators, generator_buses=generator_buses)


def _bus(case: "Case", bus: str, load: float) -> tuple[Participant, Ints]:
    """Return the bus's participant, with one variable per cost segment, and the generator of each variable.

    The balance is load − output = 0, which makes its price the cost of one more MW.
    """
    costs = [case.costs[generator] for generator in np.flatnonzero(case.generator_buses == bus)]
    lower, upper, square, linear, constant = np.reshape([segment for cost in costs for segment in cost], (-1, 5)).T
    if len(linear) > MOST_VARIABLES:
        segments = f", whose costs have {len(linear):,} segments" if len(linear) > len(costs) else ""
        raise InputError(
            f"bus {bus} has {len(costs):,} generators{segments}, and one node can hold {MOST_VARIABLES:,}. "
            "Move some to new buses with a branch to this one, which leaves the dispatch the same."
        )
    participant = Participant(
        linear=linear,
        quadratic=2 * square,
        constant=constant.sum(),
        lower=lower,
        upper=upper,
        shared_equal=(-np.ones(len(linear)), -load),
    )
    return participant, np.repeat(np.arange(len(costs)), list(map(len, costs)))


def _require_balance(case: "Case", path: Path) -> None:
    (least, most), load = case.limits[case.running].sum(axis=0), case.loads.sum()
    start = f"{path} is infeasible: its load of {load:,.10g} MW is"
    if load > most + ROUNDING * abs(load):
        raise InputError(
            f"{start} above the capacity of the generators in service, {most:,.10g} MW. "
            "Lower the load, or put more generators in service."
        )
    if load < least - ROUNDING * abs(load):
        raise InputError(
            f"{start} below the least output of the generators in service, {least:,.10g} MW. "
            "Lower their Pmin, or take some out of service."
        )
