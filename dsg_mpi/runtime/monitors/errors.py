"""The nodes' mean error, reduced in short batches for the progress display and for --target-error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.methods.base import State
from dsg_mpi.problems.optimum import ErrorRule

SHORTEST_BATCH, LONGEST_TO_TARGET = 8, 256


class ErrorFeed:
    """The mean distance from the optimum. All processes see the same errors.

    A batch is awaited only when the next one is full, so that the nodes seldom wait for a reduction.
    """

    def __init__(self, group: Group, divisor: float, target: float | None, longest_batch: int) -> None:
        self._group, self._divisor, self.target, self._longest = group, divisor, target, longest_batch
        self._unsent: list[Floats] = []
        self._pending: tuple[Floats, Callable[[], None]] | None = None
        self._unread: list[Floats] = [np.empty(0)]
        self.known = 0  # the first iteration whose error has not come back
        self._previous_end, self.batch_end = -1, SHORTEST_BATCH
        self.latest = np.nan
        self.crossing = -1  # the iteration at which the target was first met

    @property
    def on_target(self) -> bool:
        return bool(self.target and self.latest <= self.target)

    def before(self, record: Callable[[State], None]) -> Callable[[State], None]:
        """Return the observer's recorder, with anything added that this feed must record itself."""
        return record

    def add(self, distances: Floats) -> None:
        """Give this process's total distance from the optimum, for each of the next iterations."""
        self._unsent.append(distances)

    def take(self, count: int) -> Floats:
        """Return the errors of the next `count` iterations, which must have come back."""
        totals = np.concatenate(self._unread)
        self._unread = [totals[count:]]
        return totals[:count] / self._divisor

    def end_batch(self, iteration: int) -> bool:
        """Call at `batch_end`. Return whether the target is met."""
        self._send()
        crossed = 0 <= self.crossing <= self._previous_end
        # Long batches cost less, but a run goes on past its target until a batch has shown it.
        length = min(iteration // 16, LONGEST_TO_TARGET) if self.target else 3 * iteration
        self._previous_end, self.batch_end = iteration, iteration + min(max(length, SHORTEST_BATCH), self._longest)
        if crossed:
            self._receive()  # The error may have risen again, so look at the present one.
        return crossed and self.on_target

    def flush(self) -> None:
        self._send()
        self._receive()

    def snapshot(self) -> dict[str, Any]:
        return {"latest_error": self.latest, "batch_ends": np.array([self._previous_end, self.batch_end])}

    def restore(self, saved: dict[str, Any], iteration: int, crossing: int) -> None:
        self._previous_end, self.batch_end = saved["batch_ends"].tolist()
        self.known, self.latest, self.crossing = iteration + 1, saved["latest_error"], crossing

    def _send(self) -> None:
        self._receive()
        if self._unsent:
            totals = self._unsent[0] if len(self._unsent) == 1 else np.concatenate(self._unsent)
            self._pending, self._unsent = (totals, self._group.start_sum(totals)), []

    def _receive(self) -> None:
        if self._pending is None:
            return
        (totals, wait), self._pending = self._pending, None
        wait()
        values = totals.data  # Plain floats are used because NumPy calls are slow with many ranks per core.
        self.latest = values[-1] / self._divisor
        if self.target and self.crossing < 0:
            met = (k for k, total in enumerate(values, self.known) if total / self._divisor <= self.target)
            self.crossing = next(met, -1)
        self.known += len(totals)
        self._unread.append(totals)


class RuleFeed(ErrorFeed):
    """Errors that the problem defines as a function of sums over the nodes, and so are formed after the reduction."""

    def __init__(self, group: Group, rule: ErrorRule, target: float | None, longest_batch: int) -> None:
        super().__init__(group, 1.0, target, longest_batch)
        self._rule = rule
        self._rows: list[Floats] = []

    def before(self, record: Callable[[State], None]) -> Callable[[State], None]:
        def record_with_totals(state: State) -> None:
            self._rows.append(self._rule.totals(state))
            record(state)

        return record_with_totals

    def add(self, distances: Floats) -> None:
        """The distances from the optimum play no part in these errors."""

    def _send(self) -> None:
        self._receive()
        if not self._rows:
            return
        totals, errors, self._rows = np.array(self._rows), np.empty(len(self._rows)), []
        summed = self._group.start_sum(totals)

        def wait() -> None:
            summed()
            errors[:] = self._rule.errors(totals)

        self._pending = errors, wait
