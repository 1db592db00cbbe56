"""Run a method from Python: on your own MPI ranks, or on all nodes in one process."""

import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from dsg_mpi.costs.base import Cost, LocalCost
from dsg_mpi.costs.user import UserCost
from dsg_mpi.errors import InputError
from dsg_mpi.experiment.fields import require_known_keys
from dsg_mpi.experiment.impairments import Impairments
from dsg_mpi.experiment.model import Experiment, NetworkOptions, RunOptions
from dsg_mpi.launch.environment import THREAD_VARIABLES
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.base import Method
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.group import Group
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.network_setup import make_topology
from dsg_mpi.runtime.runner import prepare, run_method
from dsg_mpi.runtime.setup import assemble, deal_network
from dsg_mpi.topology.build import Topology, build_topology
from dsg_mpi.topology.graph import Graph

if TYPE_CHECKING:
    import networkx as nx
    from mpi4py import MPI
    from numpy.typing import ArrayLike


class SolveOptions(TypedDict, total=False):
    """Keyword options, with the meanings and defaults of the flags of the same names."""

    method: "str | Method[Any] | type[Method[Any]]"
    weights: Any  # a rule's name, a file, or a dense or sparse matrix
    start: "ArrayLike | None"  # (d,) or (n, d), as given on rank 0
    impairments: Impairments | None
    step: float | str | None
    safeguards: str | tuple[float, float]
    lipschitz: float | None
    convexity: float | None
    seed: int
    iterations: int
    tol: float
    target_error: float | None
    reference: bool
    observer: bool
    check_gradient: bool
    fuse: bool
    timeout: float


def solve(
    cost: Cost, graph: "nx.Graph | str | None", *, comm: "MPI.Intracomm", **options: Unpack[SolveOptions]
) -> Result:
    """Minimize the sum of the ranks' costs. Every rank of `comm` calls it, with its own cost.

    The graph is needed on rank 0 only. Bad input raises InputError on every rank. Any other
    exception during the iterations aborts the job, since the other ranks cannot go on.
    """
    from mpi4py import MPI
    from threadpoolctl import threadpool_limits

    from dsg_mpi.launch.library import require_one_world
    from dsg_mpi.runtime.group_mpi import joined

    require_one_world(MPI.COMM_WORLD.size)
    chosen = any(name in os.environ for name in THREAD_VARIABLES)
    with joined(comm) as group, nullcontext() if chosen else threadpool_limits(1):
        return _run(group, [cost], graph, "mpi", options)


def simulate(costs: Sequence[Cost], graph: "nx.Graph | str", **options: Unpack[SolveOptions]) -> Result:
    """Minimize the sum of `costs`, one for each node, in this process. It needs no MPI.

    >>> import networkx as nx
    >>> from dsg_mpi import paper_cost
    >>> simulate([paper_cost(node) for node in range(8)], nx.cycle_graph(8), method="nids").status
    'converged'
    """
    if not len(costs):
        raise InputError("there are no costs. Give one for each node.")
    return _run(Group(), costs, graph, "local", options)


class _Warner(Listener):
    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=5)


def _run(group: Group, costs: Sequence[Cost], graph: Any, engine: str, given: SolveOptions) -> Result:
    n = len(costs) * group.size

    def describe() -> Experiment:
        require_known_keys(given, SolveOptions.__annotations__, "dsg-mpi")
        run = RunOptions.from_mapping({**given, "method": "dsg", "engine": engine})
        if not isinstance(impairments := given.get("impairments") or Impairments(), Impairments):
            raise InputError(f"`impairments` is a {type(impairments).__name__}. Give a dsg_mpi.Impairments.")
        return Experiment(run=run, impairments=impairments)

    experiment = group.from_root(describe)
    topology = group.on_root(lambda: _topology(graph, given.get("weights", "paper"), n, experiment.run))
    share = deal_network(group, topology, experiment.impairments, local=engine == "local")
    nodes = zip(costs, share.view.nodes, strict=True)
    own = group.each(lambda: [cost if isinstance(cost, LocalCost) else UserCost(cost, node) for cost, node in nodes])
    has_start = group.from_root(lambda: given.get("start") is not None)
    instance = assemble(
        group, experiment.run, share, own, topology, start=(lambda: given["start"]) if has_start else None
    )
    listener = _Warner() if group.rank == 0 else Listener()
    (plan,) = prepare(instance, [given.get("method", "dsg")], listener)
    return run_method(instance, plan, listener, request=StopRequest())


def _topology(graph: Any, weights: Any, n: int, run: RunOptions) -> Topology:
    if isinstance(graph, str | os.PathLike):
        graph = make_topology(Experiment(NetworkOptions(n, os.fspath(graph)), run=run), None).graph
    elif hasattr(graph, "is_directed"):
        graph = Graph.from_networkx(graph)
    else:
        raise InputError(f"the graph is a {type(graph).__name__}. Give a networkx graph, a family's name or a file.")
    if graph.size != n:
        raise InputError(f"the graph has {graph.size} nodes, but there are {n} costs. One rank, or cost, is one node.")
    return build_topology([graph], weights)
