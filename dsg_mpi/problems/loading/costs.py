"""Give each node the cost that an experiment describes."""

import inspect
import operator
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dsg_mpi.comm.groups.base import Group, require_memory
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.problem import DISPATCH
from dsg_mpi.core.options.references import Objects, is_code
from dsg_mpi.core.usercode import load_object, source_file
from dsg_mpi.core.view import View
from dsg_mpi.problems.changing import CostSource, sample_of
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.quadratic import paper_costs
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.loading.given import GivenCosts

PAPER_DIMENSION = 10


class PackedCosts(NamedTuple):
    """Costs from the Python process that started the ranks. Each is unpacked by its own node alone."""

    pickles: list[bytes]  # on rank 0


def load_costs(group: Group, experiment: Experiment, objects: Objects, view: View, notices: Notices) -> GivenCosts:
    """Return the costs of this process's nodes. Every process must call it."""
    options = experiment.problem
    if is_code(options.problem):
        given = _user_costs(group, experiment, group.each(lambda: load_object(options.problem, objects)), view)
    elif options.problem == DISPATCH:
        from dsg_mpi.problems.coupled.dispatch import dispatch_problem

        given = dispatch_problem(group, experiment, view.nodes, notices)
    elif options.data:
        from dsg_mpi.problems.loading.data import data_problem

        given = data_problem(group, experiment, objects, view, notices)
    else:
        d = options.dimension or PAPER_DIMENSION
        require_memory(group, 8.0 * d * d * (len(view.nodes) + 5), f"dense quadratics of dimension {d:,}")
        return GivenCosts([*paper_costs(view.nodes, dimension=d, seed=experiment.run.seed)])

    def check_dimension() -> None:
        if options.dimension not in (None, found := given.costs[0].dimension):
            raise InputError(f"--dimension is {options.dimension}, but the problem has {found}. Leave it out.")

    if options.dimension:
        group.each(check_dimension)
    return given


def _user_costs(group: Group, experiment: Experiment, source: Any, view: View) -> GivenCosts:
    name = experiment.problem.problem
    packed = group.scatter(lambda: source.pickles) if isinstance(source, PackedCosts) else None

    def build() -> list[Any]:
        if packed:
            return list(map(pickle.loads, packed))
        if callable(source):
            make = _with_seed(source, name, experiment)
            return [make(node, view.size) for node in view.nodes]
        if len(source) != view.size:
            raise InputError(f"there are {len(source)} costs for {view.size} nodes. Give every rank the whole list.")
        return [source[node] for node in view.nodes]

    given: list[Any] = []
    costs: list[Any] = []

    def kinds() -> dict[bool, int]:
        given.extend(build())
        if any(isinstance(cost, type) and inspect.isfunction(vars(cost).get("__init__")) for cost in given):
            raise InputError(
                "a cost is a class. Give an instance for each node, or the class itself in place of the list."
            )
        costs.extend(map(sample_of, given, view.nodes, [0] * len(given)) if experiment.run.change_every else given)
        return {_is_participant(cost): node for cost, node in zip(costs, view.nodes, strict=True)}

    node_of, files = group.allreduce(kinds, operator.or_), list(filter(None, [source_file(name)]))
    if len(node_of) > 1:
        group.refuse(f"node {node_of[True]} has a Participant, but node {node_of[False]} has not. Give every node one.")
    if True in node_of:
        from dsg_mpi.problems.coupled.loading import coupled_problem

        return coupled_problem(group, experiment, costs, view.nodes, files, given=given)

    def prepare(objects: Sequence[Any]) -> list[LocalCost]:
        nodes = zip(objects, view.nodes, strict=True)
        return [cost if isinstance(cost, LocalCost) else UserCost(cost, node) for cost, node in nodes]

    return GivenCosts(group.each(lambda: prepare(costs)), files, source=CostSource(given, prepare))


def _is_participant(cost: object) -> bool:
    """Return whether the cost is a Participant, without importing that module for problems that do not need it."""
    module = sys.modules.get("dsg_mpi.problems.coupled.participant")
    return module is not None and isinstance(cost, module.Participant)


def _with_seed(factory: Any, name: str, experiment: Experiment) -> Callable[[int, int], Any]:
    """Return the factory as a function of (node, size). It gets the run's seed if it has a parameter `seed`."""
    signature = inspect.signature(factory)
    asked = signature.parameters.get("seed")
    wanted = asked and (experiment.problem.seed_costs or asked.default is asked.empty)
    seed = {"seed": experiment.run.seed} if wanted and "seed" not in list(signature.parameters)[:2] else {}
    try:
        signature.bind(0, 1, **seed)
    except TypeError:
        raise InputError(
            f"{name} must take two arguments, (rank, size), and return that node's cost. It may also take `seed`."
        ) from None
    return lambda node, size: factory(node, size, **seed)
