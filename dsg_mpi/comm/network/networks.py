"""Choose the kind of node that a run needs. Each is imported only if it is the one."""

from typing import TYPE_CHECKING, cast

from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.mpi import MpiGroup
    from dsg_mpi.comm.network.wire import Wire


def make_node(instance: Instance, *, centralized: bool, begun: int = 0) -> NetworkNode:
    view, costs, impairments = instance.view, instance.costs, instance.impairments
    ranks = None if instance.options.engine == "local" else cast("MpiGroup", instance.group)
    if centralized:
        from dsg_mpi.comm.network.server import ServerNode

        return ServerNode(view, costs, ranks.algorithm, ranks.watch) if ranks else ServerNode(view, costs, None, None)
    if impairments.active or instance.changing_graph:
        from dsg_mpi.comm.network.faults import Faults
        from dsg_mpi.comm.network.impaired import ImpairedNode

        faults = Faults(view, impairments, seed=instance.options.seed, graph_period=instance.graph_period, begun=begun)
        return ImpairedNode(costs, _wire(instance, ranks), faults, impairments)
    if ranks is None:
        from dsg_mpi.comm.network.local import local_node

        return local_node(view, costs)
    from dsg_mpi.comm.network.mpi import MpiNode

    return MpiNode(view, costs[0], ranks.algorithm, ranks.watch)


def _wire(instance: Instance, ranks: "MpiGroup | None") -> "Wire":
    if ranks is None:
        from dsg_mpi.comm.network.wire import LocalWire

        return LocalWire(instance.view)
    from dsg_mpi.comm.network.wire_async import AsyncWire
    from dsg_mpi.comm.network.wire_mpi import MpiWire

    return (AsyncWire if instance.impairments.asynchronous else MpiWire)(instance.view, ranks.algorithm, ranks.watch)
