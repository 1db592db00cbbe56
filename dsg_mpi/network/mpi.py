"""The fast path: one packed message a neighbour a round, over persistent requests."""

from operator import itemgetter
from os import sched_yield
from typing import Any

import numpy as np
from mpi4py import MPI

from dsg_mpi.arrays import Floats
from dsg_mpi.costs.base import LocalCost
from dsg_mpi.methods.node import OnLinks
from dsg_mpi.network.base import NetworkNode
from dsg_mpi.network.watch import Watch
from dsg_mpi.topology.view import View

start_all = MPI.Prequest.Startall
QUICK_TURNS = 1000  # before a wait is worth timing


class Channel:
    """Buffers and requests for one message layout. Row 0 is the node's own, then its neighbours'."""

    def __init__(self, node: "MpiNode", values: tuple[Any, ...]) -> None:
        view, comm, columns = node.view, node.comm, node.columns(values)
        self.rows = np.zeros((1 + len(view.incoming), columns[-1].stop + 1))
        self.own = self.rows[0]
        self.words: Any = self.rows[:, -1].data  # a memoryview reads and writes floats quickest
        self.slots = [self.own[part] for part in columns]
        self.on_links = tuple(
            OnLinks(np.broadcast_to(self.own[part], self.rows[1:, part].shape), self.rows[1:, part]) for part in columns
        )
        # One C call cuts a mixed row into its values; the last column stands in for a lone value's comma.
        places = [part.start if node.is_scalar(value) else part for part, value in zip(columns, values, strict=True)]
        self.split = itemgetter(*places) if len(places) > 1 else lambda row: (row[places[0]],)
        self.requests = [
            *(comm.Recv_init(row, j) for row, j in zip(self.rows[1:], view.incoming.far.tolist(), strict=True)),
            *(comm.Send_init(self.own, j) for j in view.outgoing.far.tolist()),
        ]
        self.bytes = self.own.nbytes * len(view.outgoing)


class MpiNode(NetworkNode):
    """Neighbours are always summed in the order of their ranks, so a run repeats bit for bit."""

    def __init__(self, view: View, cost: LocalCost, comm: MPI.Intracomm, watch: Watch) -> None:
        super().__init__(view, [cost], stacked=False)
        self.comm, self._watch = comm, watch
        self._link_weights = view.incoming.weights[0]
        self._row = np.concatenate([[1 - self._link_weights.sum()], self._link_weights])
        self._links = len(view.outgoing)
        self._channels: dict[tuple[type, ...], Channel] = {}

    def send(self, *values: Any) -> None:
        layout = tuple(map(type, values))
        try:
            channel = self._channel = self._channels[layout]
        except KeyError:
            channel = self._channel = self._channels[layout] = Channel(self, values)
        for slot, value in zip(channel.slots, values):  # noqa: B905 (equal by construction, and this is hot)
            slot[...] = value
        channel.words[0] = self.word
        start_all(channel.requests)

    def _finish(self) -> Channel:
        channel = self._channel
        # Polling is as quick as Waitall, and lets a silent neighbour be noticed. A test may take in
        # only one message, so it is tried a few times before the core goes to another rank.
        turns = 0
        for request in channel.requests:
            while not (request.Test() or request.Test() or request.Test() or request.Test()):
                turns += 1
                if turns > QUICK_TURNS:
                    self._watch.wait(channel.requests)
                sched_yield()
        self.word = max(channel.words)
        self.rounds += 1
        self.messages += self._links
        self.bytes += channel.bytes
        return channel

    def mixed(self) -> tuple[Any, ...]:
        channel = self._finish()
        return channel.split(self._row.dot(channel.rows))

    def received(self) -> tuple[OnLinks, ...]:
        return self._finish().on_links

    def exchange_rows(self, *values: Floats) -> tuple[Floats, Floats]:
        """One round, with the mixing left to the caller. Return the node's row of W, and the matching
        (1 + degree, values, d) view of the buffer, in which the node's own values come first."""
        self.send(*values)
        return self._row, self._finish().rows[:, :-1].reshape(len(self._row), len(values), -1)

    def disagreement(self) -> Floats:
        channel = self._finish()
        return self._link_weights.dot(channel.slots[0] - channel.on_links[0].theirs)

    def close(self) -> None:
        for channel in self._channels.values():
            for request in channel.requests:
                request.Free()
        self._channels.clear()
