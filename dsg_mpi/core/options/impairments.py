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
    """Impairments of the link between two nodes, in place of the network-wide ones.

    Parameters
    ----------
    between : pair of str or int
        The labels of the link's two nodes.
    one_way : bool, default False
        Apply the loss and the timing only to messages from the first node to the second.
    link_failure : float, optional
        The share of rounds in which the link is down.
    burst : float, optional
        The mean length of an outage, in rounds.
    packet_loss : float, optional
        The share of messages that are lost.
    delay, jitter : float, optional
        A message's latency, and the most that is added to it at random, in milliseconds.
    bandwidth : float, optional
        Megabits per second.

    Examples
    --------
    >>> import dsg_mpi
    >>> flaky = dsg_mpi.LinkFault(between=(0, 1), link_failure=0.5)
    >>> results = dsg_mpi.run(nodes=4, graph="ring", method="tracking", link=[flaky], engine="local", progress="off")
    >>> results["tracking"].status
    'converged'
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
        """Raise InputError if the settings are incomplete or contradict each other. The constructor calls this."""
        if len(self.between) != 2:
            raise InputError("a [[link]] needs its two nodes, as in between = [0, 1].")
        if self.one_way and (self.link_failure is not None or self.burst is not None):
            raise InputError("a link fails at both ends, so it cannot be one_way. Use packet_loss for that.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NodeFault(Options):
    """Impairments of one node, in place of the network-wide ones.

    Parameters
    ----------
    name : str or int
        The node's label in the graph.
    sleep : float, optional
        The share of iterations that the node sleeps through. Its links are then down, and its state is frozen.
    sleep_length : float, optional
        The mean length of a sleep, in iterations.
    asleep : list of (int, int), optional
        Sleeps at fixed times, each as its first iteration and its length.
    stall : float, optional
        The chance that the node pauses in an iteration.
    stall_time : float, optional
        The length of such a pause, in milliseconds.
    slow : float, optional
        Milliseconds added to each of the node's updates.

    Examples
    --------
    >>> import dsg_mpi
    >>> sleepy = dsg_mpi.NodeFault(name=2, asleep=[(10, 20)])
    >>> results = dsg_mpi.run(nodes=4, graph="ring", method="tracking", node=[sleepy], engine="local", progress="off")
    >>> results["tracking"].status
    'converged'
    """

    name: str | int = option("", f.text)
    sleep: float | None = option(None, f.probability)
    sleep_length: float | None = option(None, f.number(1))
    asleep: Sequence[tuple[int, int]] = option((), _spans)  # [first iteration, how many]
    stall: float | None = option(None, f.number(0, 1, below=False))
    stall_time: float | None = option(None, MILLISECONDS)
    slow: float | None = option(None, MILLISECONDS)

    def check(self) -> None:
        """Raise InputError if the node is not named. The constructor calls this."""
        if self.name == "":
            raise InputError("a [[node]] needs its label in the graph, as in name = 3.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Partition(Options):
    """Cut some nodes off from the rest of the network for a while.

    Parameters
    ----------
    start : int, default 0
        The first round in which the links are cut.
    rounds : int
        For how many rounds they stay cut.
    nodes : list of str or int, optional
        The labels of the nodes on one side of the cut. The default is the first half of the nodes.

    Examples
    --------
    >>> import dsg_mpi
    >>> cut = dsg_mpi.Partition(start=5, rounds=200, nodes=[0, 1])
    >>> results = dsg_mpi.run(nodes=4, graph="ring", method="tracking", partition=[cut], engine="local", progress="off")
    >>> results["tracking"].iterations > 205
    True
    """

    start: int = option(0, f.integer(0))
    rounds: int = option(0, f.integer(1))
    nodes: Sequence[str | int] = option((), f.several(f.text))

    def check(self) -> None:
        """Raise InputError if the length is missing. The constructor calls this."""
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
    """The ways in which the network misbehaves. Each parameter is also a keyword of `run`, and they all combine.

    Delays, bandwidth, stalls, slow nodes and asynchrony take real time, so they need the MPI engine.

    Parameters
    ----------
    link_failure : float, default 0
        The share of rounds in which a link is down. Both of its ends know.
    burst : float, optional
        The mean length of an outage, in rounds. By default, each round is drawn independently.
    partition : list of Partition, optional
        Times at which some nodes are cut off from the rest.
    sleep : float, default 0
        The share of iterations that a node sleeps through.
    sleep_length : float, optional
        The mean length of a sleep, in iterations. By default, each iteration is drawn independently.
    packet_loss : float, default 0
        The share of messages that are lost. The sender does not know.
    delay, jitter : float, default 0
        A message's latency, and the most that is added to it at random, in milliseconds.
    bandwidth : float, optional
        Megabits per second on each link.
    stall : float, default 0
        The chance that a node pauses in an iteration.
    stall_time : float, default 20
        The length of such a pause, in milliseconds.
    slow : float, default 0
        Milliseconds added to each update of each node.
    compress : str, optional
        "float32", "quantize:BITS", "top-k:COUNT" or "top-k:PERCENT%".
    difference_coding : bool, default True
        Compress the change since the last message, so that the error of compression shrinks as the run converges.
    damping : float, optional
        A factor on the weights of W's links. By default, `compress` sets it.
    asynchronous : bool, default False
        No node waits for a neighbour. Such a run does not repeat bit for bit.
    link : list of LinkFault, optional
        Impairments of single links.
    node : list of NodeFault, optional
        Impairments of single nodes.

    Examples
    --------
    >>> import dsg_mpi
    >>> bad = dsg_mpi.Impairments(link_failure=0.3, compress="quantize:8")
    >>> results = dsg_mpi.run(nodes=4, graph="ring", method="tracking", impairments=bad, engine="local", progress="off")
    >>> results["tracking"].status
    'converged'
    """

    title = "bad networks"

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
    bandwidth: float | None = option(None, f.positive, "MBIT", "megabits per second on each link")
    stall: float = option(0.0, f.number(0, 1, below=False), "P", "chance that a node pauses in an iteration")
    stall_time: float = option(20.0, MILLISECONDS, "MS", "length of a stall")
    slow: float = option(0.0, MILLISECONDS, "MS", "time added to each update of each node")
    compress: str | None = option(None, _compression, "KIND", COMPRESSIONS)
    difference_coding: bool = option(
        True, f.switch, "", "compress the change since the last message, so that the error of compression shrinks"
    )
    damping: float | None = option(
        None,
        f.number(0, 1, above=True, below=False),
        "GAMMA",
        "multiply the links' weights by this (default: set by --compress)",
    )
    asynchronous: bool = option(False, f.switch, "", "no node waits for a neighbour; does not repeat bit for bit")
    link: Sequence[LinkFault] = option((), f.tables(LinkFault, "link"))
    node: Sequence[NodeFault] = option(
        (), f.tables(NodeFault, "node", _slow_node_flag), "NAME:MS", "slow one node down", repeats=True
    )

    def check(self) -> None:
        """Raise InputError if a mean length does not fit its share of the time. The constructor calls this."""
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
        """Return whether any of these settings is on, for the whole network or for a part of it.

        Parameters
        ----------
        *names : str
            Parameters of `Impairments`, `LinkFault` or `NodeFault`.

        Returns
        -------
        bool

        Examples
        --------
        >>> import dsg_mpi
        >>> dsg_mpi.Impairments(node=[dsg_mpi.NodeFault(name=0, slow=5)]).anywhere("delay", "slow")
        True
        """
        return any(getattr(part, name, None) for part in (self, *self.link, *self.node) for name in names)

    @property
    def cuts_links(self) -> bool:
        """Whether some link is down at times, through a failure, a partition or a sleeping node."""
        return self.anywhere("link_failure", "partition", "sleep", "asleep")

    @property
    def takes_time(self) -> bool:
        """Whether some impairment happens in real time, and so needs the MPI engine."""
        return self.anywhere("delay", "jitter", "bandwidth", "stall", "slow", "asynchronous")

    @property
    def active(self) -> bool:
        """Whether any impairment is on."""
        return self.cuts_links or self.takes_time or self.anywhere("packet_loss", "compress", "damping")

    @property
    def difference_coded(self) -> bool:
        """Whether messages hold the compressed change since the last message."""
        return bool(self.compress) and self.difference_coding

    @property
    def needs_acknowledgements(self) -> bool:
        """Whether a receiver must tell the sender which difference-coded messages have arrived."""
        return self.difference_coded and self.anywhere("packet_loss", "asynchronous")
