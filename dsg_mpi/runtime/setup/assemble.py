"""From an experiment to each process's share of it. Every process makes the same calls."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from dsg_mpi.comm.groups.base import Group, require_memory
from dsg_mpi.comm.network.networks import ENGINES, Network, Share
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, describe
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import Objects, is_code
from dsg_mpi.core.options.run import MEASURES
from dsg_mpi.core.usercode import load_object
from dsg_mpi.inputs.points import read_points
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.identical_costs import warn_if_identical
from dsg_mpi.problems.kinds import load_problem
from dsg_mpi.results.records import HISTORY_COLUMNS
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.runtime.setup.layout import Layout

# Generous counts of the vectors that a built-in method keeps per node and per link.
STATE_VECTORS, MESSAGE_VECTORS = 16, 3


class Setup(NamedTuple):
    experiment: Experiment  # with the defaults that depend on the graph and the costs filled in
    instance: Instance
    layout: "Layout | None"  # on rank 0
    neighbours: dict[int, str]


def set_up(group: Group, given: Experiment, objects: Objects, host_names: Sequence[str], notices: Notices) -> Setup:
    """Build the network and the problem, and raise on every process for bad input on any."""
    layout, share = _share_network(group, given, objects, host_names, notices)
    network = ENGINES[given.run.engine](group, share.view, share.impairments, given.network.graph_period)
    problem = load_problem(group, given, objects, share.view, notices)
    run = group.alike(lambda: problem.resolve(given.run, network.conditions))
    experiment = replace(given, run=run).on_nodes(share.view.size)

    _require_room(network, problem, methods=len(run.method))
    start = _starting_points(problem, experiment, objects, notices)
    # Reading data may take any time, so time-outs begin only here.
    group.guard(share.neighbours, run.timeout)
    problem.validate(start, run, notices)
    warn_if_identical(problem, start, given.problem.problem, objects, notices)
    problem.gradients.validate(group, problem.costs, start, run, notices)
    own_measures = _own_measures(problem, run.measure, objects, start[0])
    options = problem.gradients.with_length(run)
    instance = Instance(options, network, problem, start, layout.topology if layout else None, own_measures)
    return Setup(experiment, instance, layout, share.neighbours)


def given_optimum(setup: Setup, objects: Objects) -> Floats | None:
    """Return the optimum that the user gave, on every process."""
    name, problem = setup.experiment.problem.optimum, setup.instance.problem
    if not name:
        return None
    return problem.group.broadcast(lambda: read_points(name, objects, "the optimum", 1, problem.dimension)[0].copy())


def _share_network(
    group: Group, experiment: Experiment, objects: Objects, host_names: Sequence[str], notices: Notices
) -> "tuple[Layout | None, Share]":
    """Build the network on rank 0, and send each process its share."""

    def build() -> "Layout":
        from dsg_mpi.runtime.setup.layout import lay_out

        return lay_out(experiment, objects, host_names, notices)

    def cut() -> Iterator[Share]:
        from dsg_mpi.runtime.setup.layout import shares

        return shares(cast("Layout", layout).topology, experiment, group.size)

    layout = group.on_root(build)
    if node_of_rank := group.broadcast(lambda: cast("Layout", layout).placement.get("node_of_rank")):
        group.renumber(node_of_rank[group.rank])
    (share,) = group.scatter(cut)
    if share.branch:
        group.keep_to(share.branch)
    return layout, share


def _require_room(network: Network, problem: Problem, *, methods: int) -> None:
    view, d = network.view, problem.dimension
    buffers = 0 if network.stacked else MESSAGE_VECTORS * len(view.incoming)
    gathered = view.size * (methods + 1) if network.group.rank == 0 else 0
    vectors = STATE_VECTORS * len(view.nodes) + buffers + gathered
    require_memory(network.group, 8.0 * d * vectors, f"dimension {d:,} with {view.size:,} nodes")


def _starting_points(problem: Problem, experiment: Experiment, objects: Objects, notices: Notices) -> Floats:
    start = problem.default_start(experiment.run, notices)
    if given := experiment.problem.start:
        shape = problem.view.size, problem.dimension
        start[:] = problem.group.scatter(lambda: read_points(given, objects, "the starting point", *shape))
    return start


def _own_measures(problem: Problem, measures: Sequence[str], objects: Objects, x: Floats) -> dict[str, Any]:
    """Return the user's measures by column. Rank 0 loads and tries each, and other ranks hold None in its place."""
    names = list(filter(is_code, measures))
    functions: dict[str, Any] = dict.fromkeys(map(_column, names))
    taken = (*HISTORY_COLUMNS, *problem.gradients.columns, "method", *map(_column, MEASURES))

    def load() -> None:
        for name in names:
            column = _column(name)
            if functions[column] or column in taken:
                raise InputError(f"the history has a column '{column}' already. Give your measure another name.")
            functions[column] = load_object(name, objects)
            _try_measure(column, functions[column], x)

    if names:
        problem.group.broadcast(load)
    return functions


def _column(measure: str) -> str:
    return measure.rpartition(":")[2].replace("-", "_").replace("#", "_")


def _try_measure(name: str, function: Any, x: Floats) -> None:
    """Refuse now, and not after the run, a function of the user's that cannot serve."""
    try:
        float(function(x.copy()))
    except Exception as error:
        raise InputError(
            f"the measure {name} must take x, an array of {len(x)} numbers, and return one number. {describe(error)}"
        ) from None
