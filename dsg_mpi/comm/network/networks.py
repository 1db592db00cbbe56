"""The network that a process's nodes talk over: which links exist, and what happens to a message on the way."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.node import Condition
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.oracle import Oracle
from dsg_mpi.core.tree import Branch
from dsg_mpi.core.view import View

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.mpi import MpiGroup
    from dsg_mpi.comm.network.wire import Wire

# Working in chunks is quicker from these values of links × d, links per node, and d.
LARGE, LEAST_DEGREE, LEAST_DIMENSION = 2**19, 10, 4


class Share(NamedTuple):
    """What rank 0 tells a process about its own part of the network."""

    view: View
    impairments: Impairments
    neighbours: dict[int, str]  # the name of each neighbouring rank, for the message about a time-out
    branch: Branch | None = None  # its place in a spanning tree of the graph, if all messages must keep to the links


@dataclass(frozen=True, eq=False, repr=False)
class Network(ABC):
    """One process's part of the network. Each subclass is an engine, and imports a kind of node only to use it."""

    group: Group  # the processes that hold the network's nodes
    view: View
    impairments: Impairments  # These name nodes by number, not by label.
    graph_period: int  # the rounds for which each graph of a sequence lasts

    stacked: ClassVar[bool]  # whether a method's vectors have one row per node

    @property
    def has_graph_sequence(self) -> bool:
        return len(self.view.incoming.weights) > 1

    @property
    def conditions(self) -> list[Condition]:
        """The ways in which this network differs from a fixed, symmetric and lossless one."""
        present = {
            Condition.CHANGING_LINKS: self.impairments.cuts_links or self.has_graph_sequence,
            Condition.PACKET_LOSS: self.impairments.anywhere("packet_loss"),
            Condition.COMPRESSION: self.impairments.compress,
            Condition.DIRECTED: self.view.directed,
            Condition.ASYNCHRONY: self.impairments.asynchronous,
        }
        return [condition for condition, holds in present.items() if holds]

    def node(self, oracle: Oracle, seed: int, *, centralized: bool, begun: int = 0) -> NetworkNode:
        """Return the object through which a method that starts at iteration `begun` reaches costs and neighbours."""
        if centralized:
            return self._server_node(oracle)
        if self.impairments.active or self.has_graph_sequence:
            from dsg_mpi.comm.network.faults import Faults
            from dsg_mpi.comm.network.impaired import ImpairedNode

            faults = Faults(self.view, self.impairments, seed=seed, graph_period=self.graph_period, begun=begun)
            return ImpairedNode(oracle, self._wire(), faults, self.impairments)
        return self._clean_node(oracle)

    def part(self, group: Group, view: View, impairments: Impairments) -> Self:
        """Return the network among some of the nodes, on the same engine."""
        return replace(self, group=group, view=view, impairments=impairments)

    def mark(self, *, iterating: bool) -> None:  # noqa: B027
        """Mark where the method's own traffic begins and ends, so that a profiler can tell it from the rest."""

    @abstractmethod
    def subgroup(self, members: Sequence[int], tag: int, *, all_keep_history: bool) -> Group:
        """Return the group of the processes that hold these nodes. It makes no collective call."""

    @abstractmethod
    def _clean_node(self, oracle: Oracle) -> NetworkNode: ...

    @abstractmethod
    def _server_node(self, oracle: Oracle) -> NetworkNode: ...

    @abstractmethod
    def _wire(self) -> "Wire": ...


def local_node(view: View, oracle: Oracle) -> NetworkNode:
    """Return the quickest implementation of all nodes in one process, for a network of this size."""
    from dsg_mpi.comm.network.local import LocalNode

    links, d = len(view.incoming), oracle.dimension
    pays = links * d >= LARGE and links >= LEAST_DEGREE * view.size and d >= LEAST_DIMENSION
    if pays and oracle.dtype == float and np.bincount(view.incoming.own, minlength=view.size).all():
        from dsg_mpi.comm.network.local_chunked import ChunkedNode

        return ChunkedNode(view, oracle)
    return LocalNode(view, oracle)


class LocalNetwork(Network):
    """All nodes are in this process, and a round is a product with a sparse matrix."""

    stacked = True

    def subgroup(self, members: Sequence[int], tag: int, *, all_keep_history: bool) -> Group:
        return Group()

    def _clean_node(self, oracle: Oracle) -> NetworkNode:
        return local_node(self.view, oracle)

    def _server_node(self, oracle: Oracle) -> NetworkNode:
        from dsg_mpi.comm.network.server import ServerNode

        return ServerNode(self.view, oracle, None, None)

    def _wire(self) -> "Wire":
        from dsg_mpi.comm.network.wire import LocalWire

        return LocalWire(self.view)


class MpiNetwork(Network):
    """Each rank is one node, and a round is one point-to-point message per neighbour."""

    group: "MpiGroup"
    stacked = False

    def mark(self, *, iterating: bool) -> None:
        self.group.mark(int(iterating))

    def subgroup(self, members: Sequence[int], tag: int, *, all_keep_history: bool) -> Group:
        from dsg_mpi.comm.groups.subgroup import Subgroup

        return Subgroup(self.group, members, tag, all_keep_history=all_keep_history)

    def _clean_node(self, oracle: Oracle) -> NetworkNode:
        from dsg_mpi.comm.network.mpi import MpiNode

        return MpiNode(self.view, oracle, self.group.algorithm, self.group.watch)

    def _server_node(self, oracle: Oracle) -> NetworkNode:
        from dsg_mpi.comm.network.server import ServerNode

        return ServerNode(self.view, oracle, self.group.algorithm, self.group.watch)

    def _wire(self) -> "Wire":
        from dsg_mpi.comm.network.wire_async import AsyncWire
        from dsg_mpi.comm.network.wire_mpi import MpiWire

        wire = AsyncWire if self.impairments.asynchronous else MpiWire
        return wire(self.view, self.group.algorithm, self.group.watch)


ENGINES: dict[str, type[Network]] = {"local": LocalNetwork, "mpi": MpiNetwork}
