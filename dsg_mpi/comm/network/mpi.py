"""An unimpaired network over MPI: one packed message per neighbour per round, over persistent requests."""

from collections.abc import Callable
from operator import itemgetter
from os import sched_yield
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from dsg_mpi.comm.network.base import FLAG_BYTES, NetworkNode, columns_of
from dsg_mpi.comm.network.side_messages import exchange_side_messages
from dsg_mpi.comm.watchdog import Watchdog
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.node import OnLinks
from dsg_mpi.core.oracle import Oracle
from dsg_mpi.core.view import View

start_all = MPI.Prequest.Startall
QUICK_TURNS = 1000  # polls, after which the watchdog takes over the wait


class Channel:
    """Requests over the buffers of one round. Row 0 is the node's own message, and each row ends in the flag."""

    def __init__(self, rows: Floats, view: View, comm: MPI.Intracomm) -> None:
        # The flag is a float64 even after float32 values.
        flags = rows.view(np.uint8)[:, -FLAG_BYTES:].view(np.float64)[:, 0]
        # A memoryview is the quickest way to read and write single floats.
        self.flags: Any = flags.data if flags.flags.aligned else flags
        self.requests = [
            *(comm.Recv_init(row, j) for row, j in zip(rows[1:], view.incoming.far.tolist(), strict=True)),
            *(comm.Send_init(rows[0], j) for j in view.outgoing.far.tolist()),
        ]
        self.bytes = rows[0].nbytes * len(view.outgoing)


class Layout:
    """Where the values of one kind of message lie in a channel."""

    def __init__(self, node: "MpiNode", values: tuple[Any, ...]) -> None:
        columns, dtype = columns_of([*map(node.as_rows, values)]), node.row_of_w.dtype
        rows = self.rows = np.zeros((len(node.row_of_w), columns[-1].stop + FLAG_BYTES // dtype.itemsize), dtype)
        self.channel = node.open_channel(rows)
        self.slots = [rows[0, part] for part in columns]
        self.on_links = tuple(
            OnLinks(np.broadcast_to(rows[0, part], rows[1:, part].shape), rows[1:, part]) for part in columns
        )
        # One C call cuts a mixed row into its values.
        places = [part if np.ndim(value) else part.start for part, value in zip(columns, values, strict=True)]
        self.split = itemgetter(*places) if len(places) > 1 else lambda row: (row[places[0]],)


class MpiNode(NetworkNode):
    """One node on its own rank.

    Neighbours are always summed in the order of their ranks, so a run repeats bit for bit.
    """

    def __init__(self, view: View, oracle: Oracle, comm: MPI.Intracomm, watch: Watchdog) -> None:
        super().__init__(view, oracle, stacked=False)
        self.comm, self._watch = comm, watch
        weights = view.incoming.weights[0]
        self._link_weights = weights.astype(oracle.dtype)
        self.row_of_w = np.concatenate([[1 - weights.sum()], weights], dtype=oracle.dtype)
        self._links = len(view.outgoing)
        self._channels: list[Channel] = []
        self._layouts: dict[tuple[Any, ...], Layout] = {}

    def open_channel(self, rows: Floats) -> Channel:
        self._channels.append(Channel(rows, self.view, self.comm))
        return self._channels[-1]

    def post(self, channel: Channel) -> None:
        """Start a round's sends and receives."""
        channel.flags[0] = self.flag
        start_all(channel.requests)
        self.messages += self._links
        self.bytes += channel.bytes

    def finish(self, channel: Channel) -> None:
        """Wait for a round's messages, and take the largest control flag among them."""
        # Polling is as quick as Waitall, and lets a silent neighbour be noticed. One test may process only one message,
        # so it is tried a few times before the core is yielded to another rank.
        turns = 0
        for request in channel.requests:
            while not (request.Test() or request.Test() or request.Test() or request.Test()):
                if not turns:  # The clock is read only in a round that has to wait.
                    offset = self._watch.waited - perf_counter()
                elif turns >= QUICK_TURNS:
                    self._watch.wait(channel.requests)
                turns += 1
                sched_yield()
        if turns:
            self._watch.waited = offset + perf_counter()
        self.flag = max(channel.flags)
        self.rounds += 1

    def send(self, *values: Any) -> None:
        shapes = tuple([v.shape if type(v) is np.ndarray else () if type(v) is float else np.shape(v) for v in values])
        try:
            layout = self._layout = self._layouts[shapes]
        except KeyError:
            layout = self._layout = self._layouts[shapes] = Layout(self, values)
        for slot, value in zip(layout.slots, values):  # noqa: B905 (equal by construction, and this is hot)
            slot[...] = value
        self.post(layout.channel)

    def post_side_message(self, message: Floats, links: Ints) -> Callable[[], Floats]:
        self.count_side_message(message, links)
        return exchange_side_messages(message[0], self.view.incoming.far[links], self.comm, self._watch)

    def mixed(self) -> tuple[Any, ...]:
        layout = self._layout
        self.finish(layout.channel)
        return layout.split(self.row_of_w.dot(layout.rows))

    def received(self) -> tuple[OnLinks, ...]:
        self.finish(self._layout.channel)
        return self._layout.on_links

    def exchange_rows(self, *values: Floats) -> Floats:
        """Make one round without mixing, and return a (1 + degree, values, d) view of the buffer."""
        self.send(*values)
        self.finish(self._layout.channel)
        return self._layout.rows[:, :-1].reshape(len(self.row_of_w), len(values), -1)

    def disagreement(self) -> Floats:
        layout = self._layout
        self.finish(layout.channel)
        return self._link_weights.dot(layout.slots[0] - layout.on_links[0].theirs)

    def forget_layouts(self) -> None:
        """Make `send` allocate new buffers, so that the present ones are never written again."""
        self._layouts.clear()

    def close(self) -> None:
        while self._channels:
            for request in self._channels.pop().requests:
                request.Free()
