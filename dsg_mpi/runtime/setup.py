"""Hand each process its view of the network and its starting point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.costs.base import LocalCost
from dsg_mpi.errors import InputError
from dsg_mpi.experiment.impairments import Impairments
from dsg_mpi.experiment.model import RunOptions
from dsg_mpi.launch.memory import available_memory, require_room
from dsg_mpi.runtime.group import Group
from dsg_mpi.runtime.instance import Instance
from dsg_mpi.topology.view import View

STATE_VECTORS, MESSAGE_VECTORS = 16, 3  # generous for the built-in methods


class Share(NamedTuple):
    view: View
    impairments: Impairments
    neighbours: dict[int, str]  # how to name each in a time-out


def deal_network(group: Group, topology: Any, impairments: Impairments, *, local: bool) -> Share:
    """`topology` is needed on rank 0 only."""

    def shares() -> Any:
        graph, by_rank = topology.graph, impairments
        if impairments.link or impairments.node or impairments.partition:
            from dsg_mpi.network.faults import with_ranks

            by_rank = with_ranks(impairments, graph)
        if local:
            yield Share(topology.view(range(graph.size)), by_rank, {})
            return
        for node in range(graph.size):
            view = topology.view(range(node, node + 1))
            others = {*view.incoming.far.tolist(), *view.outgoing.far.tolist()}
            names = {
                j: f"neighbour {j}" + (f" ({graph.labels[j]})" if graph.labels[j] != str(j) else "") for j in others
            }
            yield Share(view, by_rank, names)

    return group.deal(shares)[0]


def require_memory(group: Group, needed: float, what: str) -> None:
    """Refuse, before allocating, what the processes of some host need between them and it lacks."""

    def merge(a: dict[str, float], b: dict[str, float]) -> dict[str, float]:
        return a | {host: a.get(host, 0) + size for host, size in b.items()}

    by_host = group.agree(lambda: {group.host: needed}, merge)
    if max(by_host.values()) > 2**26:
        group.each(lambda: require_room(by_host[group.host], available_memory(), f"{what} on {group.host}"))


def assemble(
    group: Group,
    options: RunOptions,
    share: Share,
    costs: list[LocalCost],
    topology: Any,
    *,
    start: Callable[[], Any] | None,
    graph_period: int = 1,
) -> Instance:
    """Check that the costs fit together and in memory. `start` is called on rank 0 only."""
    view = share.view

    def sizes() -> dict[int, int]:
        return {cost.dimension: node for node, cost in reversed([*zip(view.nodes, costs, strict=True)])}

    node_of = group.agree(sizes, lambda a, b: b | a)
    if len(node_of) > 1:
        found = " but ".join(f"node {node} has {size}" for size, node in sorted(node_of.items())[:2])
        group.refuse(f"the nodes' costs differ in dimension: {found}. Give all the same one.")
    d = costs[0].dimension
    vectors = STATE_VECTORS * len(costs) + MESSAGE_VECTORS * len(view.incoming) * (options.engine == "mpi")
    gathered = view.size * (len(options.method) + 1) * (group.rank == 0)
    require_memory(group, 8.0 * d * (vectors + gathered), f"dimension {d:,} with {view.size:,} nodes")

    x0 = np.zeros((len(costs), d))
    if start:
        x0[:] = group.deal(lambda: _starting_points(start(), view.size, d))
    group.guard(share.neighbours, options.timeout)
    return Instance(group, options, view, share.impairments, graph_period, costs, x0, topology)


def _starting_points(start: Any, n: int, d: int) -> Floats:
    sparse = hasattr(start, "toarray")  # and perhaps far too large to be made dense
    try:
        points: Any = start if sparse else np.array(start, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("the starting point is not an array of numbers. Give one of length d.") from None
    if points.shape not in ((d,), (1, d), (d, 1), (n, d)):
        raise InputError(f"the starting point has shape {points.shape}. Give {d} numbers, or {n} rows of {d}.")
    points = points.toarray() if sparse else points
    if not np.isfinite(points).all():
        raise InputError("the starting point is not finite. Give finite numbers.")
    return np.broadcast_to(points.reshape(-1, d), (n, d))
