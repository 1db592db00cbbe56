"""How the network misbehaves: everywhere, and on single links and nodes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option

MILLISECONDS = f.number(0, 3.6e6)
COMPRESSIONS = "float32, quantize:BITS (2 to 16), top-k:COUNT or top-k:PERCENT%"


def _compression(value: Any) -> str:
    text = str(value).strip().lower()
    percent = re.fullmatch(r"top-k:(\d+(?:\.\d+)?)%", text)
    if re.fullmatch(r"float32|quantize:([2-9]|1[0-6])|top-k:[1-9]\d*", text) or (
        percent and 0 < float(percent[1]) <= 100
    ):
        return text
    raise ValueError(COMPRESSIONS)


def _spans(value: Any) -> tuple[tuple[int, int], ...]:
    try:
        return tuple((f.integer(0)(start), f.integer(1)(length)) for start, length in value)
    except (TypeError, ValueError):
        raise ValueError("a list of [start, length] pairs") from None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinkFault(Options):
    """Settings for the link between two nodes, in place of the network-wide ones.

    With `one_way`, loss and timing apply only from the first node to the second.
    """

    between: Sequence[str | int] = option((), f.several(f.text))
    one_way: bool = option(False, f.switch)
    link_failure: float | None = option(None, f.probability)
    burst: float | None = option(None, f.number(1))
    packet_loss: float | None = option(None, f.probability)
    delay: float | None = option(None, MILLISECONDS)
    jitter: float | None = option(None, MILLISECONDS)
    bandwidth: float | None = option(None, f.positive)

    def check(self) -> None:
        if len(self.between) != 2:
            raise InputError("a [[link]] needs its two nodes, as in between = [0, 1].")
        if self.one_way and (self.link_failure is not None or self.burst is not None):
            raise InputError("a link fails at both ends, so it cannot be one_way. Use packet_loss for that.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NodeFault(Options):
    """Settings for one node, in place of the network-wide ones."""

    name: str | int = option("", f.text)
    sleep: float | None = option(None, f.probability)
    sleep_length: float | None = option(None, f.number(1))
    asleep: Sequence[tuple[int, int]] = option((), _spans)  # [first iteration, how many]
    stall: float | None = option(None, f.number(0, 1, below=False))
    stall_time: float | None = option(None, MILLISECONDS)
    slow: float | None = option(None, MILLISECONDS)

    def check(self) -> None:
        if self.name == "":
            raise InputError("a [[node]] needs its label in the graph, as in name = 3.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Partition(Options):
    """Cut `nodes` (by default the first half) off from the rest, for `rounds` rounds from `start`."""

    start: int = option(0, f.integer(0))
    rounds: int = option(0, f.integer(1))
    nodes: Sequence[str | int] = option((), f.several(f.text))

    def check(self) -> None:
        if not self.rounds:
            raise InputError("a [[partition]] needs its length, as in rounds = 200.")


def _partition_flag(text: str) -> dict[str, Any]:
    parts = text.split(":", 2)
    if len(parts) < 2:
        raise ValueError("START:ROUNDS or START:ROUNDS:NODE,NODE")
    return dict(zip(("start", "rounds", "nodes"), parts, strict=False))


def _slow_node_flag(text: str) -> dict[str, Any]:
    name, _, slow = text.rpartition(":")
    if not name:
        raise ValueError("NAME:MS")
    return {"name": name, "slow": slow}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Impairments(Options):
    """Bad networks"""

    link_failure: float = option(0.0, f.probability, "P", "share of rounds in which a link is down; both ends know")
    burst: float | None = option(None, f.number(1), "ROUNDS", "mean length of an outage (default: independent)")
    partition: Sequence[Partition] = option(
        (),
        f.tables(Partition, "partition", _partition_flag),
        "START:ROUNDS[:NODE,...]",
        "cut these nodes (default: the first half) off for a while",
        repeats=True,
    )
    sleep: float = option(0.0, f.probability, "P", "share of iterations that a node sleeps through")
    sleep_length: float | None = option(None, f.number(1), "K", "mean iterations of a sleep (default: independent)")
    packet_loss: float = option(0.0, f.probability, "P", "share of messages lost; the sender does not know")
    delay: float = option(0.0, MILLISECONDS, "MS", "latency of a message")
    jitter: float = option(0.0, MILLISECONDS, "MS", "further latency, uniform from 0 to MS")
    bandwidth: float | None = option(None, f.positive, "MBIT", "megabits a second on each link")
    stall: float = option(0.0, f.number(0, 1, below=False), "P", "chance that a node stalls in an iteration")
    stall_time: float = option(20.0, MILLISECONDS, "MS", "length of a stall")
    slow: float = option(0.0, MILLISECONDS, "MS", "time added to each update of each node")
    compress: str | None = option(None, _compression, "KIND", COMPRESSIONS)
    difference_coding: bool = option(True, f.switch, "", "compress the change since the last message, to stay exact")
    damping: float | None = option(
        None, f.number(0, 1, above=True, below=False), "GAMMA", "factor on W's links (default: set by --compress)"
    )
    asynchronous: bool = option(False, f.switch, "", "no node waits for a neighbour; does not repeat bit for bit")
    link: Sequence[LinkFault] = option((), f.tables(LinkFault, "link"))
    node: Sequence[NodeFault] = option(
        (), f.tables(NodeFault, "node", _slow_node_flag), "NAME:MS", "slow one node down", repeats=True
    )

    def check(self) -> None:
        for share, length, faults in (("link_failure", "burst", self.link), ("sleep", "sleep_length", self.node)):
            if self.anywhere(length) and not self.anywhere(share):
                raise InputError(f"{f.flag(length)} does nothing without {f.flag(share)}. Add that too.")
            for fault in (self, *faults):
                down, mean = (getattr(fault, name) or getattr(self, name) for name in (share, length))
                if mean and getattr(fault, share) != 0 and down / (1 - down) > mean:
                    raise InputError(
                        f"outages of mean length {mean:g} cannot fill a share {down:g} of the time. "
                        f"Raise {f.flag(length)} to {down / (1 - down):.3g} or more."
                    )

    def anywhere(self, *names: str) -> bool:
        """Whether any of these settings is on, for the whole network or for a part of it."""
        return any(getattr(part, name, None) for part in (self, *self.link, *self.node) for name in names)

    @property
    def cuts_links(self) -> bool:
        return self.anywhere("link_failure", "partition", "sleep", "asleep")

    @property
    def takes_time(self) -> bool:
        return self.anywhere("delay", "jitter", "bandwidth", "stall", "slow", "asynchronous")

    @property
    def active(self) -> bool:
        return self.cuts_links or self.takes_time or self.anywhere("packet_loss", "compress", "damping")

    @property
    def difference_coded(self) -> bool:
        return bool(self.compress) and self.difference_coding

    @property
    def needs_acknowledgements(self) -> bool:
        return self.difference_coded and self.anywhere("packet_loss", "asynchronous")
