"""Gradients from a few rows at a time. The rows follow from the seed, the node and the count of batches so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.counter_random import CounterGenerator
from dsg_mpi.core.seeds import Stream
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.oracle import CostOracle


def batches_per_pass(rows: int, batch_size: int) -> int:
    """Return the fewest batches that hold all rows. Their sizes differ by at most one, so none is tiny and noisy."""
    return -(-rows // batch_size)


class Passes:
    """One node's passes over its rows, which it shuffles anew for each pass."""

    def __init__(self, cost: LocalCost, batch_size: int, generator: CounterGenerator) -> None:
        self._cost, self._generator = cost, generator
        self._count = batches_per_pass(cost.rows, batch_size)
        self._turn, self._order = -1, np.arange(0)

    def _shuffled(self, turn: int, size: int) -> Ints:
        return self._generator.span(turn * self._cost.rows, size)[:, 0].argsort(kind="stable")

    def _batch(self, order: Ints, place: int) -> Ints:
        return order[place * len(order) // self._count : (place + 1) * len(order) // self._count]

    def gradient(self, x: Floats, drawn: int) -> tuple[Floats, int]:
        """Return the estimate from the batch that follows `drawn` others, and how many rows it read."""
        turn, place = divmod(drawn, self._count)
        if turn != self._turn:
            self._turn, self._order = turn, self._shuffled(turn, self._cost.rows)
        rows = self._batch(self._order, place)
        return self._cost.batch_gradient(x, rows), len(rows)


class SagaPasses(Passes):
    """SAGA's estimate (Defazio, Bach and Lacoste-Julien): a batch's gradient, minus its stored one, plus their mean.

    So the batches keep their rows, and only their order is shuffled. A batch's stored gradient is 0 at first.
    """

    def __init__(self, cost: LocalCost, batch_size: int, generator: CounterGenerator) -> None:
        super().__init__(cost, batch_size, generator)
        self._rows = self._shuffled(0, cost.rows)
        self.table: Any = None  # each batch's last gradient times its share of the rows, and then their sum

    def gradient(self, x: Floats, drawn: int) -> tuple[Floats, int]:
        if self.table is None:
            self.table = np.zeros((self._count + 1, len(x)), x.dtype)
        turn, place = divmod(drawn, self._count)
        lasts, total = self.table[:-1], self.table[-1]
        if turn != self._turn:
            self._turn, self._order = turn, self._shuffled(turn + 1, self._count)
        if place == 0:
            lasts.sum(axis=0, out=total)  # Summing afresh keeps rounding errors from building up.
        batch = self._order[place]
        rows = self._batch(self._rows, batch)
        part = self._cost.batch_gradient(x, rows) * (len(rows) / len(self._rows))
        change = part - lasts[batch]
        estimate = total + self._count * change
        lasts[batch] = part
        total += change
        return estimate, len(rows)


class BatchOracle(CostOracle):
    """Gradients from each node's next batch. A run that starts at iteration `begun` skips that many batches."""

    def __init__(
        self,
        costs: Sequence[LocalCost],
        nodes: Ints,
        batch_size: int,
        seed: int,
        begun: int,
        *,
        saga: bool,
        stacked: bool,
    ) -> None:
        super().__init__(costs, stacked=stacked)
        self.gradient, self._begun = self._next_gradient, begun
        kind = SagaPasses if saga else Passes
        generator = (CounterGenerator(seed, Stream.BATCH, np.array([node])) for node in nodes)
        self._passes = [kind(cost, batch_size, own) for cost, own in zip(costs, generator, strict=True)]
        self._seeds = CounterGenerator(seed, Stream.DROPOUT, nodes)
        self._drawn = -1  # the number of the batch that each node read last

    def _next_gradient(self, x: Floats) -> Floats:
        drawn = self._drawn = max(self._drawn + 1, self._begun)
        if x.ndim == 1:
            return self._of_node(0, x, drawn)
        return np.array([self._of_node(k, row, drawn) for k, row in enumerate(x)])

    def _of_node(self, k: int, x: Floats, drawn: int) -> Floats:
        if self.asleep is not None and self.asleep[k]:
            return np.zeros_like(x)  # A sleeping node keeps nothing of the iteration, so it reads no rows.
        if self.costs[k].module:
            self.costs[k].batch_seed = int(self._seeds(drawn)[k] * 2**53)
        gradient, rows = self._passes[k].gradient(x, drawn)
        self.rows_read += rows
        return gradient

    def snapshot(self) -> dict[str, Any]:
        tables = {f"table.{k}": each.table for k, each in enumerate(self._passes) if isinstance(each, SagaPasses)}
        return {"batches": self._drawn, "rows": self.rows_read, **tables}

    def restore(self, saved: dict[str, Any]) -> None:
        self._drawn, self.rows_read = saved["batches"], saved["rows"]
        for k, each in enumerate(self._passes):
            if isinstance(each, SagaPasses):
                each.table = saved.get(f"table.{k}")
