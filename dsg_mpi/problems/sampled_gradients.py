"""Gradients from batches of rows, which work with any kind of problem that has rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dsg_mpi.comm.groups.base import Group, add, require_memory
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.core.view import View
from dsg_mpi.methods import able_methods
from dsg_mpi.methods.base import Method
from dsg_mpi.problems.batches import BatchOracle, batches_per_pass
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.gradients import BATCH_COLUMNS, Gradients
from dsg_mpi.problems.oracle import CostOracle

SAMPLES_PER_EPOCH = 2  # the fewest, with batches


@dataclass(frozen=True)
class SampledGradients(Gradients):
    """Gradients from batches. The counts are those of the whole network at the start, whichever nodes die later."""

    batch_size: int
    nodes: int
    rows: int
    rows_per_iteration: float
    length: int  # the iterations that --epochs comes to, even if --iterations ends the run sooner

    exact = False
    columns = BATCH_COLUMNS

    @classmethod
    def of(cls, group: Group, view: View, costs: Sequence[LocalCost], batch_size: int, options: RunOptions) -> Self:
        def own_rows() -> tuple[Any, ...]:
            for node, cost in zip(view.nodes, costs, strict=True):
                if isinstance(cost, UserCost):
                    cost.count_rows()
                if not cost.rows:
                    raise InputError(
                        f"--batch-size samples rows, and the cost of node {node} has none. Fit a model to --data, "
                        "or give your own cost `rows` and `batch_gradient(x, rows)`."
                    )
            counts = [(cost.rows, cost.rows / batches_per_pass(cost.rows, batch_size)) for cost in costs]
            return (np.sum(counts, axis=0),)

        rows, at_once = group.allreduce(own_rows, add)[0].tolist()
        length = options.iterations
        if options.epochs:
            length = max(1, math.ceil(min(round(options.epochs * rows / at_once, 6), 2.0**62)))
        return cls(batch_size, view.size, round(rows), at_once, length)

    @property
    def epoch(self) -> float:
        return self.rows / self.rows_per_iteration

    def validate(
        self, group: Group, costs: Sequence[LocalCost], start: Floats, options: RunOptions, notices: Notices
    ) -> None:
        def check() -> None:
            for cost, row in zip(costs, start, strict=True):
                if isinstance(cost, UserCost):
                    cost.check_batches(row, compare=options.check_gradient)

        group.each(check)
        note = f"Batches: {self.rows_per_iteration:,.0f} of the {self.rows:,} rows per iteration"
        if options.epochs:
            note += f", so --epochs {options.epochs:g} ends at iteration {self.length:,}"
            if options.iterations < self.length:
                note += f", but --iterations at {options.iterations:,}"
        notices.note(f"{note}.")

    def with_length(self, options: RunOptions) -> RunOptions:
        return replace(options, iterations=min(self.length, options.iterations))

    def schedule_length(self, options: RunOptions) -> int:
        return self.length

    def require_suited(self, method: Any, group: Group, costs: Sequence[LocalCost]) -> None:
        if not method.takes_batches:
            cause, own = "needs exact gradients, and the noise of batches would mislead it", ""
            if not method.__module__.startswith("dsg_mpi."):
                cause, own = "does not say that it takes sampled gradients", "; or declare `takes_batches = True` on it"
            able = able_methods(takes_batches=True, proximal=bool(regularizers_of(costs)))
            raise InputError(f"{method.name} {cause}. Leave out --batch-size, or use --method {able}{own}.")
        if method.variance_reduced:
            batches = sum(batches_per_pass(cost.rows, self.batch_size) for cost in costs)
            what = f"{method.name}, which keeps a gradient for each batch (a larger --batch-size makes fewer),"
            require_memory(group, float(batches * costs[0].dimension * costs[0].dtype.itemsize), what)

    def noise(self, method: Method[Any]) -> list[str]:
        return [] if method.variance_reduced else ["the noise of batches"]

    def lipschitz(self, cost: LocalCost) -> float | None:
        return cost.batch_lipschitz(self.batch_size)

    def share_per_node(self, curvature: float) -> float | None:
        return curvature / self.nodes

    def measure_gap(self, count: int) -> int:
        # A measure reads all rows, and an iteration only a few.
        return 2 ** int(self.epoch / SAMPLES_PER_EPOCH / 2).bit_length()

    def oracle(
        self, costs: Sequence[LocalCost], method: Method[Any], nodes: Ints, seed: int, begun: int, *, stacked: bool
    ) -> CostOracle:
        return BatchOracle(costs, nodes, self.batch_size, seed, begun, saga=method.variance_reduced, stacked=stacked)

    def with_epochs(self, history: dict[str, Floats]) -> dict[str, Floats]:
        return history | {"epochs": history["rows"] / self.rows} if history else history

    def result_fields(self, rows_read: int) -> dict[str, Any]:
        return {"rows": rows_read, "epochs": rows_read / self.rows}
