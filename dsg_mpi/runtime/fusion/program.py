"""Write a traced step as a Python function of a few matrix products.

All vectors are rows of one workspace, so any number of sums is one product, and so is any number
of inner products. Rows lie in this order:

    ..., second round's messages, first round's messages, the state, results as they are computed

A product reads one span of rows, some of them times 0. In this order no span takes in a row that
is being received, or one left over from the iteration before.
"""

import math
from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from dsg_mpi.comm.network.base import Step
from dsg_mpi.comm.network.mpi import MpiNode
from dsg_mpi.runtime.fusion.symbols import Formula, Inner, Number, Operation, Row, Sum
from dsg_mpi.runtime.fusion.trace import HELPERS, Arrival, Block, Call, Trace


class Program:
    """The generated function. Its source holds only the method's operators and numbers, and no text from a user."""

    def __init__(self, trace: Trace, node: MpiNode) -> None:
        self._trace, self._node, self._d = trace, node, node.dimension
        self._lines: list[str] = []
        self.products: list[int] = []  # the number of multiplications in each matrix product
        self._globals: dict[str, Any] = {"inf": math.inf}
        self._globals |= {
            name: getattr(node, name) for name in (*HELPERS, "gradient", "prox", "minimize", "post", "finish")
        }
        self._names: dict[Operation, str] = {}
        self._places: dict[Operation, int] = {}
        self._channels: dict[Operation, tuple[str, Any]] = {}

        graph = trace.graph()
        arrivals = [action for action in trace.actions if isinstance(action, Arrival)]
        self._state_at = sum(len(arrival.rows) * self._height(arrival.message) for arrival in arrivals)
        results = sum(isinstance(operation, Sum | Call) for operation in graph)
        self._workspace = np.zeros((self._state_at + 2 * len(trace.stored) + results, self._d))
        self._free = top = self._state_at
        for arrival in arrivals:
            top = self._lay_out(arrival, top)
        self._claim(trace.stored)
        self._schedule(graph)

    def bind(self, state: Any) -> Step:
        """Move the state's vectors into the workspace, and return the step that advances them there."""
        at = self._state_at
        for name, array in self._trace.arrays.items():
            home = self._workspace[at : (at := at + array.size // self._d)].reshape(array.shape)
            home[...] = array
            setattr(state, name, home)
        for name, rows in self._channels.values():
            self._globals[name] = self._node.open_channel(rows)
        source = "\n    ".join(["def step(node, state):", *self._lines])
        exec(compile(source, "<fused step>", "exec"), self._globals)
        return self._globals["step"]

    def _height(self, message: Block) -> int:
        """Return the workspace rows that a message needs: one per vector, then its numbers and the control flag."""
        return len(message.sums) + len(message.numbers) // self._d + 1

    def _lay_out(self, arrival: Arrival, top: int) -> int:
        """Place a round's messages in the rows just before `top`, and return the first of those rows."""
        message, senders = arrival.message, len(arrival.rows)
        height, width = self._height(message), len(message.sums) * self._d
        first = self._places[message] = top - senders * height
        buffers = self._workspace[first:top].reshape(senders, -1)[:, : width + len(message.numbers) + 1]
        self._channels[message] = f"channel{len(self._channels)}", buffers
        cells = self._keep(self._workspace[first:top].ravel().data) if message.numbers else ""
        for sender in range(senders):
            for slot, row in enumerate(arrival.rows[sender]):
                self._places[row] = first + sender * height + slot
            for slot, number in enumerate(arrival.numbers[sender]):
                self._names[number] = f"{cells}[{sender * height * self._d + width + slot}]"
        return first

    def _schedule(self, graph: dict[Operation, list[Operation]]) -> None:
        """Write the operations in order. Sums, then inner products, are delayed so that many share one product."""
        order = TopologicalSorter(graph)
        order.prepare()
        sums: list[Any] = []
        inners: list[Any] = []
        while order.is_active():
            ready = order.get_ready()
            for operation in ready:
                if isinstance(operation, Sum | Inner):
                    (sums if isinstance(operation, Sum) else inners).append(operation)
                else:
                    self._write(operation)
                    order.done(operation)
            if not ready:
                if sums:
                    self._write_sums(sums, self._claim(sums))
                else:
                    self._write_inners(inners)
                order.done(*(sums or inners))
                (sums or inners).clear()

    def _write(self, operation: Operation) -> None:
        if isinstance(operation, Formula):
            self._assign(operation, operation.template.format(*map(self._name, operation.operands)))
        elif isinstance(operation, Call):
            self._claim([operation])
            # A user's cost may keep a reference to its argument, as in a cache, but workspace rows get overwritten.
            copy = ".copy()" if self._node.oracle.may_keep_x else ""
            arguments = ", ".join(
                self._name(each) + (copy if isinstance(each, Row) else "") for each in operation.operands
            )
            self._lines.append(f"{self._name(operation)}[...] = {operation.name}({arguments})")
        elif isinstance(operation, Arrival):
            self._lines.append(f"finish({self._channels[operation.message][0]})")
        elif operation is self._trace.outcome:
            self._write_outcome(self._trace.outcome)
        elif isinstance(operation, Block):
            self._write_message(operation)

    def _write_message(self, message: Block) -> None:
        channel, buffers = self._channels[message]
        self._write_sums(message.sums, self._places[message])
        for slot, number in enumerate(message.numbers, len(message.sums) * self._d):
            self._lines.append(f"{self._keep(buffers[0].data)}[{slot}] = {self._name(number)}")
        self._lines.append(f"post({channel})")

    def _write_outcome(self, outcome: Block) -> None:
        # A product must not write to rows that it reads.
        self._write_sums(outcome.sums, self._free)
        self._write_copy(self._free, self._state_at, len(outcome.sums))
        for name, number in zip(self._trace.numbers, outcome.numbers, strict=True):
            self._lines.append(f"state.{name} = {self._name(number)}")

    def _write_sums(self, sums: Sequence[Sum], first: int) -> None:
        """Write one matrix product that puts these sums into the rows from `first` on."""
        factors: dict[tuple[int, int], Any] = {}
        for line, each in enumerate(sums):
            for factor, row in each.terms:
                factors.setdefault((line, self._places[row]), []).append(factor)
        if not factors:
            return  # The sums of a node with no links are empty, so their rows stay 0.
        low, high = min(place for _, place in factors), max(place for _, place in factors) + 1
        matrix = np.zeros((len(sums), high - low))
        varying = []
        for (line, place), parts in factors.items():
            if any(isinstance(part, Number) for part in parts):
                varying.append((line * (high - low) + place - low, " + ".join(map(self._name, parts))))
            else:
                matrix[line, place - low] = sum(parts)
        if not varying and np.array_equal(matrix, np.eye(len(sums))):
            self._write_copy(low, first, len(sums))
            return
        cells = self._keep(matrix.ravel().data) if varying else ""
        self._lines += [f"{cells}[{cell}] = {value}" for cell, value in varying]
        self._write_product(matrix, self._workspace[low:high], self._workspace[first : first + len(sums)])

    def _write_inners(self, inners: Sequence[Inner]) -> None:
        """Write one matrix product that computes all these inner products."""
        pairs = np.array([[self._places[row] for row in inner.operands] for inner in inners])
        (a, b), (rows, columns) = pairs.min(axis=0), np.ptp(pairs, axis=0) + 1
        table = np.zeros((rows, columns))
        self._write_product(self._workspace[a : a + rows], self._workspace[b : b + columns].T, table)
        cells = self._keep(table.ravel().data)
        for inner, (i, j) in zip(inners, pairs, strict=True):
            self._assign(inner, f"{cells}[{(i - a) * columns + j - b}]")

    def _write_product(self, left: Any, right: Any, out: Any) -> None:
        self._lines.append(f"{self._keep(left.dot)}({self._keep(right)}, {self._keep(out)})")
        self.products.append(left.size * right.shape[1])

    def _write_copy(self, source: int, target: int, count: int) -> None:
        to, of = (self._keep(self._workspace[at : at + count].ravel().data) for at in (target, source))
        self._lines.append(f"{to}[:] = {of}")

    def _claim(self, rows: Sequence[Row]) -> int:
        """Give these vectors the next free rows of the workspace, and return the first of them."""
        first = self._free
        self._places.update(zip(rows, range(first, first + len(rows)), strict=True))
        self._free += len(rows)
        return first

    def _keep(self, value: Any) -> str:
        """Make the value a global variable of the generated function, and return its name."""
        name = f"_{len(self._globals)}"
        self._globals[name] = value
        return name

    def _assign(self, number: Number, expression: str) -> None:
        self._names[number] = f"n{len(self._names)}"
        self._lines.append(f"{self._names[number]} = {expression}")

    def _name(self, value: Any) -> str:
        """Return the source text that stands for a vector, a number or a constant."""
        if isinstance(value, Row):
            return self._keep(self._workspace[self._places[value]])
        if isinstance(value, Number):
            return self._names[value]
        return f"({value if isinstance(value, int) else float(value)!r})"
