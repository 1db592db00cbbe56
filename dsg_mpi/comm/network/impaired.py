"""Nodes on an impaired network. Other networks do not run this code, so it does not slow them down."""

import copy
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.comm.network.base import LinkCounts, NetworkNode, Step, columns_of
from dsg_mpi.comm.network.codecs import Codec, codec
from dsg_mpi.comm.network.faults import Faults
from dsg_mpi.comm.network.stream import MessageStream
from dsg_mpi.comm.network.wire import LocalWire, Wire
from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.node import OnLinks, SideMessages
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.oracle import Oracle


class ImpairedNode(NetworkNode):
    """Mixes as v + Σ_j w_ij (theirs − mine) over the links that delivered.

    If both ends of each link agree on what it delivered, this conserves the sum over nodes, even under compression.
    """

    saved = (*NetworkNode.saved, "iterations", "delivered", "unheard")

    def __init__(self, oracle: Oracle, wire: Wire, faults: Faults, impairments: Impairments) -> None:
        view = wire.view
        super().__init__(view, oracle, stacked=isinstance(wire, LocalWire))
        self._wire, self._faults, self._impairments = wire, faults, impairments
        self._codec = codec(impairments.compress, self.dimension, oracle.dtype)
        self._damping = impairments.damping or self._codec.damping
        self._in_owner, self._out_owner = (links.own - view.nodes.start for links in (view.incoming, view.outgoing))
        self._streams: dict[str, MessageStream] = {}
        self._memory: dict[str, Any] = {}  # the streams' arrays, by name
        self._slot = self.iterations = 0
        self._refreshed_at = -1
        self.delivered = np.zeros(len(view.incoming), dtype=np.int64)
        self.unheard = np.ones(len(view.incoming), dtype=bool)

    def iteration(self, step: Step) -> Step:
        def advance(node: Any, state: Any) -> None:
            asleep = self._faults.begin_iteration(self.iterations)
            self._wire.begin_iteration(self.iterations)
            if stall := self._faults.stall_seconds(self.iterations):
                time.sleep(stall)
            while True:
                if self._faults.slow_seconds:
                    time.sleep(self._faults.slow_seconds)
                self._slot = 0
                self._refresh_links()
                if asleep is None:
                    step(node, state)
                else:
                    self._step_those_awake(step, state, asleep)
                if self._wire.iteration_over():
                    break
            self.iterations += 1

        return advance

    def _step_those_awake(self, step: Step, state: Any, asleep: Bools) -> None:
        """Take a step, then restore the sleeping nodes' state. They join the rounds only to pass on the flag."""
        before, gradients = copy.deepcopy(vars(state)), self.gradients
        self.oracle.asleep = asleep
        step(self, state)
        self.oracle.asleep = None
        self.gradients -= round((self.gradients - gradients) * asleep.mean())
        for name, old in before.items():
            new = getattr(state, name)
            if type(new) is int:
                continue  # An iteration counter keeps running while the node sleeps.
            if self.stacked:
                on_links = np.ndim(new) > 0 and len(new) != len(asleep)
                old = np.where((asleep[self._in_owner] if on_links else asleep)[:, None], old, new)
            setattr(state, name, old)

    @property
    def _clock(self) -> int:
        return self.iterations if self._impairments.asynchronous else self.rounds

    def _refresh_links(self) -> None:
        # Only sleep can change the links while the clock stands still.
        if self._refreshed_at == self._clock and not self._faults.has_sleep:
            return
        self._refreshed_at = self._clock
        self._up_weights, self._up = self._faults.links(self._clock)
        self.degree = self.count_outgoing(self._up)

    def send(self, *values: Any) -> None:
        rows = [*map(self.as_rows, values)]
        self._values, self._columns = values, columns_of(rows)
        self._rows = np.concatenate(rows, axis=1, dtype=self.oracle.dtype)
        if not self.iterations and not self._slot:
            # A method may exchange in `init`, before any iteration has begun.
            self._refresh_links()
        self._stream = self._find_stream()
        payload = self._stream.encode(self._rows[self._out_owner], self._up)
        seconds = self._faults.travel_seconds(self.rounds, self._wire.header_bytes + self._stream.size)
        self._wire.post(payload, self._up, self.flag, seconds)

    def enclose(self, parcel: Floats, links: Bools) -> Callable[[], SideMessages]:
        if self._impairments.anywhere("packet_loss"):
            raise RunError("`enclose` needs both ends of a link to know what arrived. Leave out --packet-loss.")
        self._refresh_links()
        return super().enclose(parcel, links.ravel() & (self._up_weights > 0))

    def post_side_message(self, message: Floats, links: Ints) -> Callable[[], Floats]:
        loaded, empty = (self._faults.travel_seconds(self.rounds, size) for size in (message[0].nbytes, 0))
        self.delivered[links] += 1  # `enclose` leaves out links that are down, and refuses packet loss.
        return self._wire.post_side_message(message, links, float((loaded - empty)[links].max(initial=0)))

    def _find_stream(self) -> MessageStream:
        """Return this round's stream. Each round within a step has its own, as it carries a different quantity."""
        widths = [part.stop - part.start for part in self._columns]
        name = f"{self._slot}{''.join(map(self._kind, self._values, widths))}"
        if name not in self._streams:
            coded = self._impairments.difference_coded
            # Only Vectors are compressed. In one dimension the local engine cannot tell a Scalar from a Vector, so
            # neither is.
            parts = [
                (part, self._codec, coded) if width == self.dimension > 1 else (part, Codec(width), False)
                for part, width in zip(self._columns, widths, strict=True)
            ]
            self._streams[name] = MessageStream(
                parts,
                (len(self._in_owner), len(self._out_owner)),
                lambda key, zeros: self._memory.setdefault(f"stream.{name}.{key}", zeros),
                acknowledged=self._impairments.needs_acknowledgements,
            )
        return self._streams[name]

    def _kind(self, value: Any, width: int) -> str:
        """Return the code for this value in the name of its stream. Checkpoints store those names."""
        return "v" if width == self.dimension and np.ndim(value) else "s" if width == 1 else f"({width})"

    def _finish(self) -> tuple[Floats, Floats]:
        """End the round, and return this node's value and the neighbour's on each incoming link."""
        payload, arrived, self.flag = self._wire.collect(self._up_weights != 0)
        arrived = arrived & ~self._faults.lost(self.rounds)
        self._stream.decode(payload, arrived)
        self.weights = (self._damping * self._up_weights * arrived)[:, None]
        self.delivered += arrived
        self.unheard &= ~arrived
        self.rounds, self._slot = self.rounds + 1, self._slot + 1
        self.messages, self.bytes = int(self._wire.messages.sum()), int(self._wire.bytes.sum())
        self._refresh_links()
        return self._rows[self._in_owner] if self.view.directed else self._stream.sent, self._stream.heard

    def received(self) -> tuple[OnLinks, ...]:
        mine, theirs = self._finish()
        return tuple(OnLinks(mine[:, part], theirs[:, part]) for part in self._columns)

    def mixed(self) -> tuple[Any, ...]:
        mine, theirs = self._finish()
        rows = (self._rows + self.sum_links(self.weights * (theirs - mine))).astype(self._rows.dtype, copy=False)
        return tuple(map(self.shaped_like, self._values, (rows[:, part] for part in self._columns)))

    def disagreement(self) -> Floats:
        return super().disagreement().astype(self._rows.dtype, copy=False)

    def send_flag(self) -> None:
        self._slot = -1  # This gives the flag a stream that is separate from the method's.
        super().send_flag()

    def open_vote(self, flag: float) -> None:
        self._wire.close_vote(self.flag)
        self.flag = flag

    def was_whole(self, lookahead: int) -> bool:
        whole, self.unheard = not self.unheard.any(), np.ones_like(self.unheard)
        rounds = lookahead * -(-self._clock // max(self.iterations, 1))
        return whole and not self._faults.cut_between(self._clock, self._clock + rounds)

    def link_counts(self) -> LinkCounts:
        return LinkCounts(self._wire.messages, self._wire.bytes, self.delivered)

    def snapshot(self) -> dict[str, Any]:
        sent = {"link_messages": self._wire.messages, "link_bytes": self._wire.bytes}
        return super().snapshot() | sent | self._faults.snapshot() | self._memory

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._faults.restore(saved)
        self._wire.messages, self._wire.bytes = saved["link_messages"], saved["link_bytes"]
        self._streams, self._refreshed_at = {}, -1
        self._memory = {name: value for name, value in saved.items() if name.startswith("stream.")}

    def close(self) -> None:
        self._wire.close()
        self.messages, self.bytes = int(self._wire.messages.sum()), int(self._wire.bytes.sum())
