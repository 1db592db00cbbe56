"""Build a coupled problem from the nodes' participants."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.fields import flag
from dsg_mpi.problems.changing import CostSource
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.coupled.cost import PriceCost
from dsg_mpi.problems.coupled.participant import Participant
from dsg_mpi.problems.coupled.problem import CoupledProblem
from dsg_mpi.problems.coupled.program import Program, checked
from dsg_mpi.problems.loading.given import GivenCosts

# A problem's option is refused unless it is here, so that a new one is never silently ignored.
PROBLEM_OPTIONS = ("problem", "data", "start", "encoding", "separator", "seed_costs")
OTHER_METHODS_OPTIONS = ("step", "safeguards", "lipschitz", "convexity", "measure", "batch_size")


def coupled_problem(
    group: Group,
    experiment: Experiment,
    participants: Sequence[Participant],
    nodes: range,
    files: Sequence[Path],
    outputs: Sequence[Ints] | None = None,
    given: Sequence[Any] = (),
    **about: Any,
) -> GivenCosts:
    """Check the participants and return their costs. `outputs` maps each variable to an entry of the allocation."""
    _refuse_options(group, experiment)
    programs = group.each(lambda: list(map(checked, participants, nodes)))

    def own_counts() -> dict[tuple[int, int], int]:
        """Return the first node that has each kind of shared constraint with each number of rows."""
        pairs = reversed([*zip(nodes, programs, strict=True)])
        return {(kind, rows): node for node, each in pairs for kind, rows in enumerate(each.shared.counts) if rows}

    node_of, counts = group.allreduce(own_counts, lambda a, b: b | a), [0, 0]
    if not node_of:
        group.refuse("the participants share nothing. Give them `shared_equal` or `shared_at_most`.")
    for (kind, rows), node in sorted(node_of.items()):
        if other := counts[kind]:
            group.refuse(
                f"the rows of `{('shared_equal', 'shared_at_most')[kind]}` differ in number: node "
                f"{node_of[kind, other]} has {other} but node {node} has {rows}. Give all a row for each resource."
            )
        counts[kind] = rows
    programs = [program.with_shared_rows(*counts) for program in programs]
    costs: list[LocalCost] = group.each(lambda: [PriceCost(program) for program in programs])
    shared = {"shared": {"equal": counts[0], "at_most": counts[1]}}
    outputs = outputs or [np.arange(len(program.c)) for program in programs]
    source = CostSource(given, partial(_replacing, programs, nodes)) if given else None
    return GivenCosts(
        costs, files, source=source, kind=partial(CoupledProblem, outputs=outputs, summary=shared | about)
    )


def _replacing(programs: Sequence[Program], nodes: range, participants: Sequence[Any]) -> list[LocalCost]:
    """Return the costs of participants that take the place of these programs."""
    costs: list[LocalCost] = []
    for old, node, participant in zip(programs, nodes, participants, strict=True):
        if not isinstance(participant, Participant):
            raise InputError(f"node {node} began as a Participant, and its new cost is none. Give a Participant.")
        new, counts = checked(participant, node), old.shared.counts
        if len(new.c) != len(old.c) or any(
            rows not in (0, due) for rows, due in zip(new.shared.counts, counts, strict=True)
        ):
            raise InputError(
                f"the new participant of node {node} has another number of variables or of shared rows. Keep them, "
                "and fix a variable that is not in use by equal bounds."
            )
        costs.append(PriceCost(new.with_shared_rows(*counts)))
    return costs


def _refuse_options(group: Group, experiment: Experiment) -> None:
    if experiment.run.private:
        group.refuse(
            "--private cannot be used with shared resources: checking that they can be met sums the nodes' "
            "matrices on rank 0. Leave out --private."
        )
    unusable = [name for name in experiment.problem.names() if name not in PROBLEM_OPTIONS]
    for options, names in ((experiment.problem, unusable), (experiment.run, OTHER_METHODS_OPTIONS)):
        for field in dataclasses.fields(options):
            if field.name in names and getattr(options, field.name) != field.default:
                group.refuse(f"{flag(field.name)} does not apply to a problem with shared resources. Leave it out.")
