"""Record errors and steps for the report, in batches that are reduced while the nodes run on."""

import struct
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

SHORTEST_BATCH, LONGEST_BATCH, LONGEST_TO_TARGET = 8, 1024, 256
BUFFER = 2**19  # entries of x. A process that cannot keep a batch of iterates in it keeps only one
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
        self._longest = LONGEST_BATCH if here * node.dimension * LONGEST_BATCH <= BUFFER else LONGEST_TO_TARGET
        self._capacity = self._longest if here * node.dimension * self._longest <= BUFFER else 1
        self._iterates: list[Any] = []
        self._sigmas: list[Any] = []
        self._counts: list[bytes] = []
        self._xs: Floats = np.empty((0, here, node.dimension))  # the iterates last digested
        self._digested: list[Floats] = []
        self._pending: Batch | None = None
        self._next = self._batch_first = 0
        self._unsent_distances: Floats = np.empty(0)
        self.history, self.trace = History(), StepTrace(node.view.nodes)
        self.clock_zero = 0.0
        self.batch_end, self._previous_end = SHORTEST_BATCH, -1
        self.latest_error = np.nan
        self.crossing = np.array([-1, -1])  # the iteration and the round at which the target was first met

    def recorder(self) -> Callable[[State], None]:
        """Return the function to call after each iteration."""
        node, capacity, iterates, sigmas, counts = (
            self._node,
            self._capacity,
            self._iterates,
            self._sigmas,
            self._counts,
        )
        keep = np.ndarray.tobytes if capacity > 1 else np.asarray  # the quickest copy, or none
        pack = struct.Struct("4d").pack

        def record(state: State) -> None:
            iterates.append(keep(state.x))
            sigmas.append(+state.sigma)  # which copies it, where it is an array
            counts.append(pack(node.gradients, node.bytes, node.rounds, perf_counter()))
            if len(counts) == capacity:
                self._digest()

        return record

    def _digest(self) -> None:
        """Reduce the buffered iterates of this process to a row of numbers each."""
        if not self._counts:
            return
        count, here, sigmas = len(self._counts), len(self._node.view.nodes), self._sigmas
        xs = np.frombuffer(b"".join(self._iterates)) if self._capacity > 1 else self._iterates[0]
        xs = self._xs = xs.reshape(count, here, self._node.dimension)
        if self._node.stacked:
            sigmas = [sigma if np.ndim(sigma) else np.full((here, 1), sigma) for sigma in sigmas]
        steps = 1 / np.array(sigmas).reshape(count, here)
        table = np.full((count, 9), np.nan)
        if self._reference:
            table[:, 0] = _total_distance(xs, self._reference.x)
        if self._group.size == 1:
            table[:, 4] = _total_distance(xs, xs.mean(axis=1, keepdims=True))
        table[:, 1], table[:, 5], table[:, 6] = steps.sum(axis=1), steps.max(axis=1), -steps.min(axis=1)
        table[:, [2, 3, 7, 8]] = np.frombuffer(b"".join(self._counts)).reshape(count, 4)
        table[:, 8] -= self.clock_zero
        self.trace.add(self._next, steps)
        self._digested.append(table)
        self._next += count
        for buffer in (self._iterates, self._sigmas, self._counts):
            buffer.clear()

    def end_batch(self, iteration: int) -> bool:
        """Call at `batch_end`. Return whether the target error is met, which all processes see alike."""
        self._send()
        crossed = 0 <= self.crossing[0] <= self._previous_end
        self._previous_end = iteration
        # Long batches cost less, but a run goes on past its target until a batch has shown it.
        length = min(iteration // 16, LONGEST_TO_TARGET) if self._target else 3 * iteration
        self.batch_end = iteration + min(max(length, SHORTEST_BATCH), self._longest)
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
        iterates = self._xs[: None if self._group.size > 1 else 0].copy()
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
