"""What every kind of node shares: the costs, the counters and the control word."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsg_mpi.comm.network.arithmetic import ManyNodes, OneNode, medians
from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.counter_random import Draws
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.node import OnLinks, SideMessages, weighted_difference
from dsg_mpi.core.seeds import Stream
from dsg_mpi.core.view import View
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of, stacked_gradient

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form
    from dsg_mpi.problems.batches import Batches

FLAG_BYTES = 8

Step = Callable[[Any, Any], None]


class LinkCounts(NamedTuple):
    messages: Ints  # on each outgoing link
    bytes: Ints
    delivered: Ints  # on each incoming link: messages whose values reached the method


def columns_of(values: Sequence[Floats]) -> list[slice]:
    """Where each of these (nodes, width) arrays lies in a packed message."""
    slices, start = [], 0
    for rows in values:
        slices.append(slice(start, start := start + rows.shape[1]))
    return slices


class Rounds(ABC):
    """The ways to make a round that follow from `send`, `mixed` and `received`."""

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
    """The nodes of one process, as methods see them (`methods.node.Node`) and as the loop does.

    Every message also carries `word`, and each round raises it to the largest that arrives.
    """

    saved: tuple[str, ...] = ("rounds", "messages", "bytes", "gradients", "word")
    begun = 0
    batches: "Batches | None" = None

    def __init__(self, view: View, costs: Sequence[LocalCost], *, stacked: bool) -> None:
        self.view, self.costs, self.stacked = view, costs, stacked
        self.dimension = costs[0].dimension
        self._gradient = stacked_gradient(costs) if stacked else costs[0].gradient
        self._count = len(costs)
        self.has_prox = bool(terms := regularizers_of(costs))
        if self.has_prox:
            from dsg_mpi.problems.costs.prox import stacked_prox

            self._prox = stacked_prox(terms) if stacked else terms[0].prox
            # What the last prox took off its argument, and its step. The stopping test and the observer read them.
            self.pushed: Floats = np.zeros((self._count, self.dimension) if stacked else self.dimension)
            self.prox_step: Any = 1.0
            self.saved += ("pushed", "prox_step")
        self.rounds = self.messages = self.bytes = self.gradients = 0
        self.word = 0.0
        self.parcels = np.zeros((2, len(view.outgoing)), dtype=np.int64)  # their messages and bytes on each link

        # One node takes its helpers from the class: Python is slower with an object of over 30 attributes.
        if stacked:
            many = ManyNodes(view)
            vars(self).update({name: getattr(many, name) for name in vars(OneNode) if not name.startswith("_")})
        else:
            self._ones = np.ones(len(view.incoming))

        self.weights = view.incoming.weights[0][:, None]
        self.degree = self.count_outgoing(np.ones(len(view.outgoing)))
        self.index = np.array(view.nodes)[:, None] if stacked else view.nodes.start
        self.seed(0)

    def seed(self, seed: int) -> None:
        """Call it after setting `index` and `begun`, which select the streams and the place in them."""
        self.random: Any = Draws(seed, Stream.OWN, np.ravel(self.index), self.begun, stacked=self.stacked)
        self.shared_random: Any = Draws(seed, Stream.SHARED, range(1), self.begun, stacked=False)

    def draw_batches(self, batch_size: int, seed: int, *, saga: bool) -> None:
        """From now on, `gradient` samples."""
        from dsg_mpi.problems.batches import Batches

        batches = self.batches = Batches(self.costs, np.ravel(self.index), batch_size, seed, saga=saga)
        self._gradient = lambda x: batches.gradient(x, self.begun)

    def count_outgoing(self, up: Any) -> Any:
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
        """A row for each node here: the subgradient of r_i that its last prox found."""
        return np.atleast_2d(np.where(self.pushed != 0, self.pushed / self.prox_step, 0.0))

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> Floats:
        from dsg_mpi.problems.costs.curvature import measure_curvature

        before = [None] * self._count if earlier is None else np.atleast_2d(earlier)
        points = zip(self.costs, np.atleast_2d(x), before, strict=True)
        measured = [measure_curvature(cost, form, here, there) for cost, here, there in points]
        self.gradients += sum(calls for _, calls in measured)
        return np.array([matrix for matrix, _ in measured])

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

    def post_side_message(self, parcel: Floats, links: Ints) -> Callable[[], Floats]:
        """Send and count a message of its own on each of these links. The result waits for those that come back."""
        raise RunError("this network has no links to carry a parcel. Leave out `enclose`.")

    def minimize(self, linear: Floats, pull: Any, centre: Floats) -> Floats:
        from dsg_mpi.problems.costs.subproblem import solve_subproblem

        pulls = np.broadcast_to(pull, (self._count, 1))[:, 0].tolist()
        problems = zip(self.costs, np.atleast_2d(linear), pulls, np.atleast_2d(centre), strict=True)
        solved = [solve_subproblem(*problem) for problem in problems]
        self.gradients += sum(calls for _, calls in solved)
        return self.from_rows(np.array([x for x, _ in solved]))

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
        """The inverse of `as_rows`, for what came back in a round that sent `value`."""
        return rows[:, 0] if self._is_number_per_node(value) else self.from_rows(rows, scalar=not np.ndim(value))

    def _is_number_per_node(self, value: Any) -> bool:
        """Whether it is like x[..., 0] in the local engine."""
        return self.stacked and np.shape(value) == (self._count,) and not self._count == self.dimension == 1

    def average(self, value: Floats) -> Floats:
        raise RunError("a method that calls `average` is not decentralized. Declare `centralized = True` on it.")

    def iteration(self, step: Step) -> Step:
        """Return the function that takes a state through one iteration on this network."""
        return step

    def send_flag(self) -> None:
        """Send the word by itself. That counts among the messages and bytes, but is no round of the method's."""
        rounds, weights = self.rounds, self.weights
        self.mix(0.0)
        self.rounds, self.weights = rounds, weights

    def open_vote(self, word: float) -> None:
        self.word = word

    def was_whole(self, lookahead: int) -> bool:
        """Whether every link has delivered since the last call, and no cut is scheduled just ahead."""
        return True

    def count_side_message(self, parcel: Floats, links: Ints) -> None:
        self.parcels[:, links] += [[1], [parcel[0].nbytes]]
        self.messages += len(links)
        self.bytes += len(links) * parcel[0].nbytes

    def link_counts(self) -> LinkCounts:
        """Rounds load every link alike. Parcels need not."""
        each, extra = [], self.parcels.any()
        for total, parcels in zip((self.messages, self.bytes), self.parcels, strict=True):
            alike = np.broadcast_to((total - parcels.sum()) // max(len(parcels), 1), len(parcels))
            each.append(alike + parcels if extra else alike)
        # Nothing is lost here, and both ends of a two-way link send the same number of messages.
        delivered = np.broadcast_to(each[0][:1], len(self.view.incoming)) if self.view.directed else each[0]
        return LinkCounts(each[0], each[1], delivered)

    def snapshot(self) -> dict[str, Any]:
        parcels = {"parcels": self.parcels} if self.parcels.any() else {}
        batches = self.batches.snapshot() if self.batches else {}
        return {name: getattr(self, name) for name in self.saved} | parcels | batches

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self.saved:
            setattr(self, name, saved[name])
        self.parcels = saved.get("parcels", self.parcels)
        if self.batches:
            self.batches.restore(saved)

    def close(self) -> None:
        """Finish and free what is in flight. All nodes call it after the same iteration."""
