"""Which links and nodes are down in each round, what is lost, and how long things take.

Every draw comes from a counter-based generator: it is a hash of the seed, the round and the link. So both ends of a
link agree without communicating, both engines draw alike, and a resumed run draws as an uninterrupted one would.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.counter_random import CounterGenerator
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.seeds import Stream
from dsg_mpi.core.view import View


@dataclass
class Outages:
    """Two-state Markov chains that are down a `share` of the time, for spells of mean `length`.

    A length of 0 makes every tick independent.
    """

    generator: CounterGenerator
    share: Floats
    length: Floats

    def __post_init__(self) -> None:
        recover = np.where(self.length > 0, 1 / np.maximum(self.length, 1), 1 - self.share)
        self._stay, self._fall = 1 - recover, recover * self.share / (1 - self.share)
        self.clock, self.down = 0, self.generator(0) < self.share

    def at(self, clock: int) -> Bools:
        """Advance the chains to this tick, and return which of them are down."""
        while self.clock < clock:
            self.clock += 1
            self.down = self.generator(self.clock) < np.where(self.down, self._stay, self._fall)
        return self.down


class Faults:
    """The impairments of one process's links and nodes. `impairments` names nodes by rank."""

    def __init__(self, view: View, impairments: Impairments, *, seed: int, graph_period: int, begun: int = 0) -> None:
        def generator(stream: Stream, names: Ints) -> CounterGenerator:
            return CounterGenerator(seed, stream, names, begun)

        self._impairments, self._period, self._size = impairments, graph_period, view.size
        incoming, outgoing = view.incoming, view.outgoing
        # Links are listed incoming first, then outgoing.
        self._split = len(incoming)
        senders = np.concatenate([incoming.far, outgoing.own])
        receivers = np.concatenate([incoming.own, outgoing.far])
        self._weights = np.hstack([incoming.weights, outgoing.weights])
        self._arcs = senders * view.size + receivers
        self._cuts = []
        for cut in impairments.partition:
            side = np.array(cut.nodes, dtype=np.int64)
            self._cuts.append((cut, np.isin(senders, side) != np.isin(receivers, side)))

        edges = np.minimum(senders, receivers) * view.size + np.maximum(senders, receivers)
        self._outages = Outages(generator(Stream.FAILURE, edges), *map(self._on_links, ("link_failure", "burst")))
        self._loss = self._on_links("packet_loss")[: self._split]
        self._loss_generator = generator(Stream.LOSS, self._arcs[: self._split])
        self._delay, self._jitter, bandwidth = (
            self._on_links(n)[self._split :] for n in ("delay", "jitter", "bandwidth")
        )
        self._seconds_per_byte = 8e-6 / np.where(bandwidth > 0, bandwidth, np.inf)
        self._jitter_generator = generator(Stream.JITTER, self._arcs[self._split :])

        # A node also computes when its neighbours sleep, since both ends of a link must know that it is down.
        self._nodes = np.unique(np.concatenate([senders, receivers, view.nodes]))
        self._ends = np.searchsorted(self._nodes, [senders, receivers])
        self._own = np.searchsorted(self._nodes, view.nodes)
        self._sleep_chains = Outages(
            generator(Stream.SLEEP, self._nodes), *map(self._on_nodes, ("sleep", "sleep_length"))
        )
        self._stall, self._stall_time, self._slow = (
            float(self._on_nodes(name)[self._own[0]]) for name in ("stall", "stall_time", "slow")
        )
        self._stall_generator = generator(Stream.STALL, np.array(view.nodes[:1]))
        self.has_sleep = impairments.anywhere("sleep", "asleep")
        self._awake_links: Any = np.ones(len(senders), dtype=bool)

    def _on_links(self, name: str) -> Floats:
        """Return the value of this option on each link: the link's own if it has one, or else the network's."""
        own = {}
        for fault in self._impairments.link:
            a, b = map(int, fault.between)
            arcs = [a * self._size + b] if fault.one_way else [a * self._size + b, b * self._size + a]
            if getattr(fault, name) is not None:
                own.update(dict.fromkeys(arcs, getattr(fault, name)))
        usual = getattr(self._impairments, name) or 0.0
        return (
            np.array([own.get(arc, usual) for arc in self._arcs.tolist()]) if own else np.full(len(self._arcs), usual)
        )

    def _on_nodes(self, name: str) -> Floats:
        """Return the value of this option at this process's nodes and their neighbours."""
        values = np.full(len(self._nodes), getattr(self._impairments, name) or 0.0)
        for fault in self._impairments.node:
            if getattr(fault, name) is not None:
                values[self._nodes == int(fault.name)] = getattr(fault, name)
        return values

    def begin_iteration(self, iteration: int) -> Bools | None:
        """Return which of this process's nodes sleep through the iteration, if any do."""
        if not self.has_sleep:
            return None
        asleep = self._sleep_chains.at(iteration)
        for fault in self._impairments.node:
            if _within(iteration, iteration, fault.asleep):
                asleep = asleep | (self._nodes == int(fault.name))
        self._awake_links = ~asleep[self._ends].any(axis=0)
        return asleep[self._own] if asleep[self._own].any() else None

    def links(self, round_: int) -> tuple[Floats, Bools]:
        """Return the weight of each incoming link, 0 if it is down, and which outgoing links are up."""
        up = self._awake_links & ~self._outages.at(round_)
        for cut, crossing in self._cuts:
            if cut.start <= round_ < cut.start + cut.rounds:
                up &= ~crossing
        weights = self._weights[round_ // self._period % len(self._weights)] * up
        return weights[: self._split], weights[self._split :] != 0

    def cut_between(self, first: int, last: int) -> bool:
        """Whether a partition takes one of these links down in any of the rounds `first` to `last`."""
        return any(_within(first, last, [(cut.start, cut.rounds)]) and crossing.any() for cut, crossing in self._cuts)

    def lost(self, round_: int) -> Bools:
        """Return which incoming links lose their message in this round."""
        return self._loss_generator(round_) < self._loss

    def travel_seconds(self, round_: int, size: int) -> Floats:
        """Return how long a message of `size` bytes takes on each outgoing link."""
        return (self._delay + self._jitter * self._jitter_generator(round_)) / 1000 + size * self._seconds_per_byte

    def stall_seconds(self, iteration: int) -> float:
        """Return how long the node stalls. It depends on the iteration only, so asynchrony does not change it."""
        return self._stall_time / 1000 if self._stall and self._stall_generator(iteration)[0] < self._stall else 0.0

    @property
    def slow_seconds(self) -> float:
        return self._slow / 1000

    def snapshot(self) -> dict[str, Any]:
        chains = {"outages": self._outages, "naps": self._sleep_chains}
        return {f"{name}.{part}": getattr(chain, part) for name, chain in chains.items() for part in ("clock", "down")}

    def restore(self, saved: dict[str, Any]) -> None:
        for name, chain in (("outages", self._outages), ("naps", self._sleep_chains)):
            chain.clock, chain.down = saved[f"{name}.clock"], saved[f"{name}.down"]


def _within(first: int, last: int, spans: Sequence[tuple[int, int]]) -> bool:
    """Return whether any span (start, length) overlaps the range from `first` to `last`."""
    return any(start <= last and first < start + length for start, length in spans)
