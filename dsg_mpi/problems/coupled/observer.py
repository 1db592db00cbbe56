"""The error of a coupled problem is that of the whole allocation, since its prices need not be unique."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.methods.base import State
from dsg_mpi.runtime.monitors.errors import ErrorFeed
from dsg_mpi.runtime.monitors.observer import Observer


class TotalsFeed(ErrorFeed):
    """Its errors are a function of sums over the nodes, so they are formed after the reduction."""

    def __init__(self, group: Group, errors_of: Callable[[Floats], Floats], like: ErrorFeed) -> None:
        super().__init__(group, 1.0, like.target, like._longest)
        self._errors_of = errors_of
        self.rows: list[Floats] = []

    def add(self, distances: Floats) -> None:
        """The prices' distances play no part."""

    def _send(self) -> None:
        self._receive()
        if not self.rows:
            return
        totals, errors, self.rows = np.array(self.rows), np.empty(len(self.rows)), []
        summed = self._group.start_sum(totals)

        def wait() -> None:
            summed()
            errors[:] = self._errors_of(totals)

        self._pending = errors, wait


class AllocationObserver(Observer):
    errors: TotalsFeed

    def watch(self, totals_of: Callable[[Any], Floats], errors_of: Callable[[Floats], Floats]) -> None:
        self._totals_of, self.errors = totals_of, TotalsFeed(self._group, errors_of, self.errors)

    def recorder(self) -> Callable[[State], None]:
        record_prices = super().recorder()

        def record(state: State) -> None:
            self.errors.rows.append(self._totals_of(state))
            record_prices(state)

        return record
