"""Run a method's step once on symbols, to learn what it does."""

import copy
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dsg_mpi.comm.network.base import Rounds, Step
from dsg_mpi.comm.network.mpi import MpiNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.node import OnLinks
from dsg_mpi.runtime.fusion.symbols import Factor, Formula, Inner, Number, Operation, Row, Sum, Vector, column, helper

HELPERS = ("ratio", "where", "maximum", "minimum", "clip", "sqrt", "log", "exp")


class Call(Row):
    """The vector that a function of the node returns."""

    def __init__(self, name: str, *arguments: Row | Factor) -> None:
        super().__init__(*arguments)
        self.name = name


class Block(Operation):
    """Vectors and numbers that are written together: a message, or the next state."""

    def __init__(self, vectors: Sequence[Vector], numbers: Sequence[Factor]) -> None:
        self.sums, self.numbers = [Sum([vector.term]) for vector in vectors], numbers
        super().__init__(*numbers)

    def inputs(self) -> list[Operation]:
        return [*(value for each in self.sums for value in each.inputs()), *super().inputs()]


class Arrival(Operation):
    """The end of a round. It holds each sender's values, the node's own first."""

    def __init__(self, message: Block, senders: int) -> None:
        super().__init__(message)
        self.message = message
        self.rows = [[Row(self) for _ in message.sums] for _ in range(senders)]
        self.numbers = [[Number(self) for _ in message.numbers] for _ in range(senders)]


class TracingNode(Rounds):
    """A `Node` that records the method's rounds and its calls to the cost, in their order."""

    def __init__(self, node: MpiNode) -> None:
        self.dimension, self.degree, self.weights = node.dimension, node.degree, node.weights
        self.has_prox = node.has_prox
        self._row_of_w = node.row_of_w.tolist()
        self.actions: list[Operation] = []
        vars(self).update({name: helper(name) for name in HELPERS})

    def _act(self, action: Any) -> Any:
        self.actions.append(action)
        return action

    def gradient(self, x: Vector) -> Vector:
        return Vector(self._act(Call("gradient", x.row())))

    def prox(self, x: Vector, step: Factor) -> Vector:
        return Vector(self._act(Call("prox", x.row(), step))) if self.has_prox else x

    def minimize(self, linear: Vector, pull: Factor, centre: Vector) -> Vector:
        return Vector(self._act(Call("minimize", linear.row(), pull, centre.row())))

    def send(self, *values: Any) -> None:
        vectors = [value for value in values if isinstance(value, Vector)]
        if not all(isinstance(value, Vector) for value in values[: len(vectors)]):
            raise TypeError("a fused step must send its Vectors before its Scalars.")
        self._message = self._act(Block(vectors, values[len(vectors) :]))

    def _arrive(self) -> list[tuple[Any, ...]]:
        """End the round. For each value sent, return the node's own symbol followed by its neighbours'."""
        arrival = self._act(Arrival(self._message, len(self._row_of_w)))
        messages = ([*map(Vector, rows), *numbers] for rows, numbers in zip(arrival.rows, arrival.numbers, strict=True))
        return list(zip(*messages, strict=True))

    def mixed(self) -> tuple[Any, ...]:
        def mean(values: tuple[Any, ...]) -> Any:
            terms = [w * value for w, value in zip(self._row_of_w, values, strict=True)]
            return Vector(Sum([v.term for v in terms], is_mean=True)) if isinstance(values[0], Vector) else sum(terms)

        return tuple(map(mean, self._arrive()))

    def received(self) -> tuple[OnLinks, ...]:
        return tuple(OnLinks(column(mine for _ in theirs), column(theirs)) for mine, *theirs in self._arrive())

    def sum_links(self, terms: Any, *arguments: Any) -> Any:
        return Vector(Sum([vector.term for vector in (terms(*arguments) if arguments else terms).flat]))

    def total_links(self, terms: Any, *arguments: Any) -> Any:
        return sum((terms(*arguments) if arguments else terms).ravel().tolist(), 0.0)

    def dot(self, a: Vector, b: Vector) -> Number:
        return Inner(a.row(), b.row())

    def norm(self, a: Vector) -> Number:
        return helper("sqrt")(self.dot(a, a))


class Trace:
    """One step, as a graph of operations that leads from the `stored` state to the `outcome`."""

    def __init__(self, step: Step, node: MpiNode, state: Any) -> None:
        self.arrays: dict[str, Floats] = {name: value for name, value in vars(state).items() if np.ndim(value)}
        self.numbers = [name for name in vars(state) if name not in self.arrays]
        self.stored: list[Row] = []
        symbols, tracer = copy.copy(state), TracingNode(node)
        for name in self.numbers:
            setattr(symbols, name, Formula(f"state.{name}"))
        for name, array in self.arrays.items():
            rows = [Row() for _ in np.atleast_2d(array)]
            setattr(symbols, name, column(map(Vector, rows)) if array.ndim > 1 else Vector(rows[0]))
            self.stored += rows

        step(tracer, symbols)
        vectors = [vector for name in self.arrays for vector in np.ravel(getattr(symbols, name))]
        self.outcome = Block(vectors, [getattr(symbols, name) for name in self.numbers])
        self.actions = [*tracer.actions, self.outcome]
        self._absorb_sums()

    def graph(self) -> dict[Operation, list[Operation]]:
        """Return each operation that the actions need, with the operations that must run before it."""
        before: dict[Operation, list[Operation]] = {}
        queue = list(self.actions)
        for operation in queue:
            if operation not in before:
                before[operation] = operation.inputs()
                queue += before[operation]
        for earlier, later in pairwise(self.actions):
            before[later].append(earlier)
        return before

    def _absorb_sums(self) -> None:
        """Inline sums that are used only once, so that they need no row of their own.

        Inlining must not lose an exact difference. So it applies only to a weighted mean over the neighbours, which
        holds no difference, and to the sums that a block merely stores.
        """
        graph = self.graph()
        uses = Counter(value for inputs in graph.values() for value in inputs)
        stored = [each for action in self.actions if isinstance(action, Block) for each in action.sums]
        for operation in (*graph, *stored):
            if isinstance(operation, Sum):
                operation.absorb(lambda row: row.is_mean and uses[row] == 1)
        for each in stored:
            each.absorb(lambda row: uses[row] == 1)
