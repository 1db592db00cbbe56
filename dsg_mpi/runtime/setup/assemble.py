"""Put a process's share of the network and its costs together, and check that they fit."""

import operator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.groups.memory import require_memory
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import MEASURES, Experiment
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import Objects, is_code
from dsg_mpi.core.usercode import load_object
from dsg_mpi.core.view import View
from dsg_mpi.inputs.points import read_points
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.results.model import BATCH_COLUMNS, HISTORY_COLUMNS
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.measures import try_measure
from dsg_mpi.runtime.setup.instance import Instance, Problem

if TYPE_CHECKING:
    from dsg_mpi.graphs.build import Topology

STATE_VECTORS, MESSAGE_VECTORS = 16, 3  # generous for the built-in methods


class Share(NamedTuple):
    view: View
    impairments: Impairments
    neighbours: dict[int, str]  # how to name each in a time-out


def assemble(
    group: Group,
    experiment: Experiment,
    objects: Objects,
    share: Share,
    problem: Problem,
    topology: "Topology | None",
    listener: Listener,
) -> Instance:
    view, options, costs = share.view, experiment.run, problem.costs

    def kinds() -> dict[tuple[int, bool], int]:
        nodes = reversed([*zip(view.nodes, costs, strict=True)])
        return {(cost.dimension, bool(cost.module)): node for node, cost in nodes}

    node_of = group.allreduce(kinds, lambda a, b: b | a)
    if len({is_model for _, is_model in node_of}) > 1:
        group.refuse("some nodes have a torch_cost and others have not. Give every node one.")
    if len(node_of) > 1:
        found = " but ".join(f"node {node} has {size}" for (size, _), node in sorted(node_of.items())[:2])
        group.refuse(f"the nodes' costs differ in dimension: {found}. Give all the same one.")
    d = costs[0].dimension
    vectors = STATE_VECTORS * len(costs) + MESSAGE_VECTORS * len(view.incoming) * (options.engine == "mpi")
    gathered = view.size * (len(options.method) + 1) * (group.rank == 0)
    require_memory(group, 8.0 * d * (vectors + gathered), f"dimension {d:,} with {view.size:,} nodes")

    x0, test = np.zeros((len(costs), d), costs[0].dtype), problem.test
    if costs[0].module:
        from dsg_mpi.problems.models.nodes import common_start, own_test

        x0[:] = common_start(group, costs, view.nodes, options, listener)
        test = test or own_test(group, costs)
    if start := experiment.problem.start:
        x0[:] = group.scatter(lambda: read_points(start, objects, "the starting point", view.size, d))
    group.guard(share.neighbours, options.timeout)
    own_measures: dict[str, Any] = {_column(name): None for name in options.measure if is_code(name)}

    def check() -> str | None:
        warning = None
        for cost, row in zip(costs, x0, strict=True):
            if isinstance(cost, UserCost):
                cost.check(row, compare=options.check_gradient)
                fault = cost.vet_hessian(row, compare=options.check_gradient)
                warning = warning or fault
            if cost.regularizer:
                cost.regularizer.check(row, compare=options.check_gradient)
        for name in filter(is_code, options.measure) if group.rank == 0 else ():
            column = _column(name)
            counts = (*HISTORY_COLUMNS, *(BATCH_COLUMNS if options.batch_size else ()))
            if own_measures[column] or column in (*counts, "method", *map(_column, MEASURES)):
                raise InputError(f"the history has a column '{column}' already. Give your measure another name.")
            own_measures[column] = load_object(name, objects)
            try_measure(column, own_measures[column], x0[0])
        return warning

    if (own_measures or is_code(experiment.problem.problem)) and (
        warning := group.allreduce(check, lambda a, b: a or b)
    ):
        listener.warn(warning)
    if costs[0].regularizer and group.allreduce(lambda: sum(bool(cost.parts) for cost in costs), operator.add):
        from dsg_mpi.problems.reference.feasibility import require_feasible

        with np.errstate(all="ignore"):
            require_feasible(group, costs, x0[0])
    period = experiment.network.graph_period
    return Instance(
        group,
        options,
        view,
        share.impairments,
        period,
        costs,
        x0,
        topology,
        test,
        own_measures,
        coupling=problem.coupling,
    )


def _column(measure: str) -> str:
    return measure.rpartition(":")[2].replace("-", "_").replace("#", "_")
