"""How a failure propagates: each node iterates until one of its rounds fails because a neighbour has stopped."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.comm.network.base import LinkCounts, NetworkNode
from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.methods.base import Method

if TYPE_CHECKING:
    from dsg_mpi.graphs.graph import Graph


class RoundInterrupted(BaseException):
    """This round will never finish. It is no Exception, so a user's method cannot catch it."""


class Propagation:
    """A node that is h links away from a stopped node begins h more rounds, and finishes all but the last.

    It keeps the x of its last complete step. A rank learns its h when a round fails. The local engine is given every h.
    """

    def __init__(self, node: NetworkNode, state: Any) -> None:
        self._node, self._state = node, state
        self.x: Floats = np.array(state.x, ndmin=2)
        self.links = LinkCounts(*map(np.array, node.link_counts()))
        self.work = np.full((len(self.x), 2), self._work_done() / len(self.x))  # each node's gradients and rows
        self.posted = 0  # the rounds begun since the change

    def _work_done(self) -> Floats:
        return np.array([self._node.gradients, self._node.oracle.rows_read], dtype=float)

    def run(self, method: Method[Any], most_steps: int, hops: Floats) -> None:
        """`hops` has the h of each node here. It is infinite on a rank that has yet to learn it."""
        node, plain_send = self._node, self._node.send
        owners = node.view.outgoing.own - node.view.nodes.start

        def send(*values: Any) -> None:
            self.posted += 1
            delivered = node.link_counts().delivered.copy()
            plain_send(*values)
            going = hops >= self.posted
            for kept, now in zip(self.links, (*node.link_counts()[:2], delivered), strict=True):
                kept[going[owners]] = now[going[owners]]
            self.work[going] = self._work_done() / len(going)
            if self.posted >= hops.max():
                raise RoundInterrupted

        setattr(node, "send", send)  # noqa: B010
        advance: Callable[[Any, Any], None] = node.iteration(method.step)
        with suppress(RoundInterrupted):
            for _ in range(most_steps if hops.any() else 0):
                advance(node, self._state)
                going = hops > self.posted
                self.x[going] = np.atleast_2d(self._state.x)[going]


def hops_from(graph: "Graph", stopped: Bools) -> Floats:
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    links = sparse.csr_array((np.ones(len(graph.senders)), graph.senders, graph.starts), (graph.size, graph.size))
    return dijkstra(links, indices=np.flatnonzero(stopped), unweighted=True, min_only=True)
