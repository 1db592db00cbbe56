"""What every kind of node shares: the costs, the counters and the control flag."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsg_mpi.comm.network.arithmetic import ManyNodes, OneNode, medians
from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.counter_random import Draws
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.node import OnLinks, SideMessages, weighted_difference
from dsg_mpi.core.oracle import Oracle
from dsg_mpi.core.seeds import Stream
from dsg_mpi.core.view import View

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form

FLAG_BYTES = 8

Step = Callable[[Any, Any], None]


class LinkCounts(NamedTuple):
    messages: Ints  # on each outgoing link
    bytes: Ints
    delivered: Ints  # on each incoming link: messages whose values reached the method


def columns_of(values: Sequence[Floats]) -> list[slice]:
    """Return the columns that each of these (nodes, width) arrays takes up in a packed message."""
    slices, start = [], 0
    for rows in values:
        slices.append(slice(start, start := start + rows.shape[1]))
    return slices


class Rounds(ABC):
    """Derives the other ways of making a round from `send`, `mixed` and `received`."""

    weights: Floats

    @abstractmethod
    def sum_links(self, terms: Any, *arguments: Any) -> Any: ...

    @abstractmethod
    def send(self, *values: Any) -> None: ...

    @abstractmethod
    def mixed(self) -> tuple[Any, ...]: ...

    @abstractmethod
    def received(self) -> tuple[OnLinks, ...]: ...

    def disagreement(self) -> Floats:
        ((mine, theirs),) = self.received()
        return self.sum_links(self.weights * (mine - theirs))

    def pull(self, value: OnLinks, weights: Any, *arguments: Any) -> Floats:
        return self.sum_links(weighted_difference(weights(*arguments) if arguments else weights, value))

    def mix(self, *values: Any) -> tuple[Any, ...]:
        self.send(*values)
        return self.mixed()

    def exchange(self, *values: Any) -> tuple[OnLinks, ...]:
        self.send(*values)
        return self.received()


class NetworkNode(OneNode, Rounds):
    """The nodes of one process. It implements `core.node.Node` for methods, and adds what the runtime needs.

    Every message also carries the control flag, by which the nodes agree when to stop or write a checkpoint. Each round
    raises `flag` to the largest value that arrives.
    """

    saved: tuple[str, ...] = ("rounds", "messages", "bytes", "gradients")
    prox_step: Any = None

    def __init__(self, view: View, oracle: Oracle, *, stacked: bool) -> None:
        self.view, self.oracle, self.stacked = view, oracle, stacked
        self.dimension = oracle.dimension
        self._gradient, self._count = oracle.gradient, oracle.count
        self.has_prox = oracle.prox is not None
        if oracle.prox:
            self._prox = oracle.prox
            # These are x − prox(x) and the step of the last prox. The stopping test and the observer read them.
            self.pushed: Floats = np.zeros((self._count, self.dimension) if stacked else self.dimension)
            self.prox_step = 1.0
            self.saved += ("pushed", "prox_step")
        self.rounds = self.messages = self.bytes = self.gradients = 0
        self.flag = 0.0
        # The two rows count the side messages, and their bytes, on each outgoing link.
        self.side_traffic = np.zeros((2, len(view.outgoing)), dtype=np.int64)

        # A single node inherits its helpers, since Python is slower with an object of over 30 attributes.
        if stacked:
            many = ManyNodes(view)
            vars(self).update({name: getattr(many, name) for name in vars(OneNode) if not name.startswith("_")})
        else:
            self._ones = np.ones(len(view.incoming))

        self.weights = view.incoming.weights[0][:, None]
        self.degree = self.count_outgoing(np.ones(len(view.outgoing)))
        self.begin(np.array(view.nodes), 0, seed=0)

    def begin(self, numbers: Ints, iteration: int, seed: int) -> None:
        """Set the nodes' numbers in the whole network and the run's iteration, which select their random draws."""
        self.begun, self.index = iteration, numbers[:, None] if self.stacked else int(numbers[0])
        self.random: Any = Draws(seed, Stream.OWN, numbers, iteration, stacked=self.stacked)
        self.shared_random: Any = Draws(seed, Stream.SHARED, range(1), iteration, stacked=False)

    def count_outgoing(self, up: Any) -> Any:
        """Return, as a Scalar, how many of each node's outgoing links are marked in `up`."""
        counts = np.bincount(self.view.outgoing.own - self.view.nodes.start, up, self._count)
        return self.from_rows(counts[:, None] * 1.0, scalar=True)

    def gradient(self, x: Floats) -> Floats:
        self.gradients += self._count
        return self._gradient(x)

    def prox(self, x: Floats, step: Any) -> Floats:
        if not self.has_prox:
            return x
        near = self._prox(x, step)
        self.pushed, self.prox_step = x - near, +step
        return near

    @property
    def subgradients(self) -> Floats:
        """The subgradient of r_i that each node's last prox found, one row per node. It has no rows without r_i."""
        if not self.has_prox:
            return np.empty((0, self.dimension), self.oracle.dtype)
        return np.atleast_2d(np.where(self.pushed != 0, self.pushed / self.prox_step, 0.0))

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> Floats:
        rows, gradients = self.oracle.curvature(form, x, earlier)
        self.gradients += gradients
        return rows

    def enclose(self, parcel: Floats, links: Bools) -> Callable[[], SideMessages]:
        if self.view.directed:
            raise RunError("`enclose` trades parcels both ways along a link. Use an undirected graph.")
        crossed = np.flatnonzero(links)
        collect, sent_in = self.post_side_message(parcel, crossed), self.rounds

        def delivery() -> SideMessages:
            if self.rounds == sent_in:
                raise RunError("a parcel travels with the next round. Make that round before opening it.")
            return SideMessages(crossed, parcel[self.view.incoming.own[crossed] - self.view.nodes.start], collect())

        return delivery

    def post_side_message(self, message: Floats, links: Ints) -> Callable[[], Floats]:
        """Send and count a side message on each of these links. Return a function that waits for the replies."""
        raise RunError("this network has no links to carry a parcel. Leave out `enclose`.")

    def minimize(self, linear: Floats, pull: Any, centre: Floats) -> Floats:
        rows, gradients = self.oracle.minimize(linear, pull, centre)
        self.gradients += gradients
        return self.from_rows(rows)

    def median_links(self, terms: Floats, own: Any = None) -> Any:
        heard = np.flatnonzero(self.weights[:, 0])
        owners, rows = self.view.incoming.own[heard] - self.view.nodes.start, terms[heard]
        scalar = terms.shape[1] == 1 and (self.dimension > 1 or (own is not None and self.is_scalar(own)))
        if own is not None:
            owners = np.concatenate([owners, np.arange(self._count)])
            rows = np.concatenate([rows, np.broadcast_to(own, (self._count, terms.shape[1]))])
        return self.from_rows(medians(rows, owners, self._count), scalar=scalar)

    def is_scalar(self, value: Any) -> bool:
        if self.stacked:
            return np.shape(value)[-1:] != (self.dimension,)
        return np.ndim(value) == 0

    def as_rows(self, value: Any) -> Floats:
        """Return a value to be sent as a (nodes here, width) array. Each node sends a number or a vector."""
        array, count = np.asarray(value), self._count
        if self._is_number_per_node(array):
            if count == self.dimension:
                raise RunError(
                    f"a method sends an array of shape ({count},), which could hold a number per node or one vector "
                    "for all. Send `x[..., :1]` in place of `x[..., 0]`, and `v + 0 * x` in place of a constant v."
                )
            return array[:, None]
        rows = np.atleast_2d(array)
        if rows.ndim > 2 or len(rows) not in (1, count) or not rows.size:
            shape = array.shape[1:] if self.stacked and len(array) == count else array.shape
            raise RunError(
                f"a method sends a value of shape {shape} per node. Send numbers, or vectors with at least one entry."
            )
        return rows if len(rows) == count else np.broadcast_to(rows, (count, rows.shape[1]))

    def shaped_like(self, value: Any, rows: Floats) -> Any:
        """Undo `as_rows`: give the rows that a round returned the shape of the `value` that it sent."""
        return rows[:, 0] if self._is_number_per_node(value) else self.from_rows(rows, scalar=not np.ndim(value))

    def _is_number_per_node(self, value: Any) -> bool:
        """Return whether the value is a flat array with one number per node, like x[..., 0] in the local engine."""
        return self.stacked and np.shape(value) == (self._count,) and not self._count == self.dimension == 1

    def average(self, value: Floats) -> Floats:
        raise RunError("a method that calls `average` is not decentralized. Declare `centralized = True` on it.")

    def iteration(self, step: Step) -> Step:
        """Return the function that takes a state through one iteration on this network."""
        return step

    def send_flag(self) -> None:
        """Send the control flag by itself. That counts among the messages and bytes, but not as a round."""
        rounds, weights = self.rounds, self.weights
        self.mix(0.0)
        self.rounds, self.weights = rounds, weights

    def open_vote(self, flag: float) -> None:
        """Begin a voting window, with this process's own vote as the control flag."""
        self.flag = flag

    def was_whole(self, lookahead: int) -> bool:
        """Return whether every link has delivered since the last call, and no partition is about to begin."""
        return True

    def count_side_message(self, message: Floats, links: Ints) -> None:
        self.side_traffic[:, links] += [[1], [message[0].nbytes]]
        self.messages += len(links)
        self.bytes += len(links) * message[0].nbytes

    def link_counts(self) -> LinkCounts:
        """Return the traffic on each link. Rounds load all links equally, but side messages need not."""
        each, has_side_traffic = [], self.side_traffic.any()
        for total, side in zip((self.messages, self.bytes), self.side_traffic, strict=True):
            alike = np.broadcast_to((total - side.sum()) // max(len(side), 1), len(side))
            each.append(alike + side if has_side_traffic else alike)
        # Nothing is lost here, and both ends of a two-way link send the same number of messages.
        delivered = np.broadcast_to(each[0][:1], len(self.view.incoming)) if self.view.directed else each[0]
        return LinkCounts(each[0], each[1], delivered)

    def snapshot(self) -> dict[str, Any]:
        """Return what a checkpoint stores. The key "word" holds the control flag, and "parcels" the side traffic."""
        side = {"parcels": self.side_traffic} if self.side_traffic.any() else {}
        return {name: getattr(self, name) for name in self.saved} | {"word": self.flag} | side | self.oracle.snapshot()

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self.saved:
            setattr(self, name, saved[name])
        self.side_traffic = saved.get("parcels", self.side_traffic)
        self.flag = saved["word"]
        self.oracle.restore(saved)

    def close(self) -> None:
        """Finish and free what is in flight. All nodes call it after the same iteration."""

    def use(self, oracle: Oracle) -> None:
        """Take gradients from other costs from now on. They must have the same dimension and kind."""
        self.oracle, self._gradient = oracle, oracle.gradient
        if oracle.prox:
            self._prox = oracle.prox
