"""Record errors and steps for the report, in batches that are reduced while the nodes run on."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.methods.base import State
from dsg_mpi.network.base import NetworkNode
from dsg_mpi.runtime.group import Group
from dsg_mpi.runtime.history import History, StepTrace
from dsg_mpi.runtime.reference import Reference

SHORTEST_BATCH, LONGEST_BATCH = 8, 256
BUFFERED_WIDTH = 2048  # a process with more entries in x than this keeps one iterate, not a batch
PIECE = 2**15


@dataclass
class Batch:
    first: int  # iteration
    iterates: Floats  # (kept, nodes here, d): the last `kept` of the batch
    sums: Floats  # (iterations, 5), of errors, steps, gradients, bytes and distances from the mean
    maxima: Floats  # (iterations, 4), of steps, −steps, rounds and seconds
    total_x: Floats  # (kept, d)
    earlier_distances: Floats  # of the batch before, whose mean was not known until now
    wait: Callable[[], None]


class Observer:
    """Nothing here feeds an update. A batch is awaited only when the next one is full."""

    def __init__(self, group: Group, node: NetworkNode, reference: Reference | None, target: float | None) -> None:
        self._group, self._node, self._reference, self._target = group, node, reference, target
        self._n, self._scale = node.view.size, reference.scale if reference else 1.0
        here = len(node.view.nodes)
        capacity = LONGEST_BATCH if here * node.dimension <= BUFFERED_WIDTH else 1
        self._xs: Floats = np.empty((capacity, here, node.dimension))
        self._sigmas = np.empty((capacity, here, 1))
        self._counts: list[tuple[int, int, int, float]] = []
        self._digested: list[Floats] = []
        self._pending: Batch | None = None
        self._next, self._batch_first, self._kept = 0, 0, 0
        self._unsent_distances: Floats = np.empty(0)
        self.history, self.trace = History(), StepTrace(node.view.nodes)
        self.clock_zero = 0.0
        self.batch_end, self._previous_end = SHORTEST_BATCH, -1
        self.latest_error = np.nan
        self.crossing = np.array([-1, -1])  # the iteration and the round at which the target was first met

    def recorder(self) -> Callable[[State], None]:
        """Return the function to call after each iteration."""
        node, counts, xs, sigmas = self._node, self._counts, self._xs, self._sigmas
        last = len(xs) - 1

        def record(state: State) -> None:
            row = len(counts)
            xs[row] = state.x
            sigmas[row] = state.sigma
            counts.append((node.gradients, node.bytes, node.rounds, perf_counter()))
            if row == last:
                self._digest()

        def record_in_place(state: State) -> None:
            self._xs, sigmas[0] = state.x.reshape(xs.shape), state.sigma
            counts.append((node.gradients, node.bytes, node.rounds, perf_counter()))
            self._digest()

        return record if last else record_in_place

    def _digest(self) -> None:
        """Reduce the buffered iterates of this process to a row of numbers each."""
        if not self._counts:
            return
        self._kept = len(self._counts)
        xs, steps = self._xs[: self._kept], 1 / self._sigmas[: self._kept, :, 0]
        table = np.full((self._kept, 9), np.nan)
        if self._reference:
            table[:, 0] = _total_distance(xs, self._reference.x)
        if self._group.size == 1:
            table[:, 4] = _total_distance(xs, xs.mean(axis=1, keepdims=True))
        table[:, 1], table[:, 5], table[:, 6] = steps.sum(axis=1), steps.max(axis=1), -steps.min(axis=1)
        table[:, [2, 3, 7, 8]] = self._counts
        table[:, 8] -= self.clock_zero
        self.trace.add(self._next, steps)
        self._digested.append(table)
        self._next += self._kept
        self._counts.clear()

    def end_batch(self, iteration: int) -> bool:
        """Call at `batch_end`. Return whether the target error is met, which all processes see alike."""
        self._send()
        crossed = 0 <= self.crossing[0] <= self._previous_end
        self._previous_end = iteration
        self.batch_end = iteration + min(max(iteration // 16, SHORTEST_BATCH), LONGEST_BATCH)
        if crossed:
            self._receive()  # The error may have risen again, so look at the present one.
        return bool(crossed) and self.on_target

    @property
    def on_target(self) -> bool:
        return bool(self._target and self.latest_error <= self._target)

    def flush(self) -> None:
        """Bring the history up to the present iteration."""
        self._send()
        self._receive()
        if len(self._unsent_distances):
            self._group.start_reduce(self._unsent_distances, np.zeros(1))()
            self._note_distances(self._unsent_distances)
            self._unsent_distances = np.empty(0)

    def _send(self) -> None:
        self._digest()
        self._receive()
        if not self._digested:
            return
        table = np.concatenate(self._digested)
        self._digested.clear()
        iterates = self._xs[: self._kept if self._group.size > 1 else 0].copy()
        parts = table[:, :5].ravel(), iterates.sum(axis=1).ravel(), self._unsent_distances
        sums, maxima = np.concatenate(parts), table[:, 5:].copy()
        a, b = len(parts[0]), len(parts[0]) + len(parts[1])
        total_x, wait = sums[a:b].reshape(-1, iterates.shape[2]), self._group.start_reduce(sums, maxima)
        self._pending = Batch(self._batch_first, iterates, sums[:a].reshape(-1, 5), maxima, total_x, sums[b:], wait)
        self._batch_first, self._unsent_distances = self._next, np.empty(0)

    def _receive(self) -> None:
        batch, self._pending = self._pending, None
        if batch is None:
            return
        batch.wait()
        self._note_distances(batch.earlier_distances)
        self._unsent_distances = _total_distance(batch.iterates, batch.total_x[:, None] / self._n)
        errors = batch.sums[:, 0] / (self._n * self._scale)
        self.latest_error = errors[-1]
        if self._target and self.crossing[0] < 0 and (met := np.flatnonzero(errors <= self._target)).size:
            self.crossing[:] = batch.first + met[0], batch.maxima[met[0], 2]
        if self._group.rank == 0:
            (_, steps, gradients, sent, distances), (longest, shortest, rounds, seconds) = batch.sums.T, batch.maxima.T
            self.history.add(
                iteration=batch.first + np.arange(len(errors)),
                rounds=rounds,
                gradients=gradients / self._n,
                bytes=sent,
                seconds=seconds,
                relative_error=errors,
                consensus_error=distances / (self._n * self._scale),
                step_min=-shortest,
                step_mean=steps / self._n,
                step_max=longest,
            )

    def _note_distances(self, totals: Floats) -> None:
        if self._group.rank == 0 and len(totals):
            self.history.set_latest("consensus_error", totals / (self._n * self._scale))

    def snapshot(self) -> dict[str, Any]:
        """Call it after `flush`."""
        return {
            "history": self.history.table(),
            "trace": self.trace.steps,
            "trace_stride": self.trace.stride,
            "crossing": self.crossing,
            "latest_error": self.latest_error,
            "batch_ends": np.array([self._previous_end, self.batch_end]),
        }

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        self.history = History(saved["history"])
        self.trace.steps, self.trace.stride = saved["trace"], saved["trace_stride"]
        self._previous_end, self.batch_end = saved["batch_ends"].tolist()
        self._next = self._batch_first = iteration + 1
        self.latest_error, self.crossing = saved["latest_error"], saved["crossing"]
        if not same_goal:
            self.crossing = np.array(self._group.from_root(lambda: self.history.first_below(self._target)))


def _total_distance(xs: Floats, centre: Floats) -> Floats:
    """Σ_i ‖x_i − centre‖ for each iteration. A long x goes in pieces that stay in the cache."""
    pieces = (xs[..., at : at + PIECE] - centre[..., at : at + PIECE] for at in range(0, xs.shape[-1], PIECE))
    return np.sqrt(sum(np.vecdot(apart, apart) for apart in pieces)).sum(axis=1)
