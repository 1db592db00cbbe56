"""Record errors and steps for the report, in batches that are reduced while the nodes run on."""

import struct
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.methods.base import State
from dsg_mpi.problems.reference.smooth_search import Reference
from dsg_mpi.runtime.monitors.errors import ErrorFeed
from dsg_mpi.runtime.monitors.history import History, StepTrace

LONG_BATCH, SHORT_BATCH = 1024, 256  # the first where its iterates fit the buffer
BUFFER = 2**19  # entries of x. A process that cannot keep a batch of iterates in it keeps only one
PIECE = 2**15


class Batch(NamedTuple):
    first: int  # iteration
    iterates: Floats  # (kept, nodes here, d): the last `kept` of the batch
    sums: Floats  # (iterations, 4 or 5), of steps, gradients, bytes, distances from the mean, and any rows read
    maxima: Floats  # (iterations, 4), of steps, −steps, rounds and seconds
    total_x: Floats  # (kept, d)
    earlier_distances: Floats  # of the batch before, whose mean was not known until now
    waits: tuple[Callable[[], None], ...]


class Observer:
    """Nothing here feeds an update. Errors go out at the end of each of the feed's batches, and
    the rest of the history, which nobody waits for, only when the buffer would overflow."""

    def __init__(self, group: Group, node: NetworkNode, reference: Reference | None, target: float | None) -> None:
        self._group, self._node, self._reference = group, node, reference
        self._n, self._here = node.view.size, len(node.view.nodes)
        self._divisor = self._n * (reference.scale if reference else 1.0)
        longest = LONG_BATCH if self._here * node.dimension * LONG_BATCH <= BUFFER else SHORT_BATCH
        self._capacity = longest if self._here * node.dimension * longest <= BUFFER else 1
        self._iterates: list[Any] = []
        self._sigmas: list[Any] = []
        self._counts: list[bytes] = []
        self._rows: list[int] = []  # read so far, with batches
        self._summed = 5 if node.batches else 4  # columns of a digest
        self._measured: list[Floats] = []  # iterates whose errors have gone out, in blocks
        self._xs: Floats = np.empty((0, self._here, node.dimension))  # the iterates last digested
        self._digested: list[Floats] = []
        self._pending: Batch | None = None
        self._next = self._batch_first = 0
        self._unsent_distances: Floats = np.empty(0)
        self._crossing_round = -1
        self.errors = ErrorFeed(group, self._divisor, target, longest)
        self.history, self.trace = History(sampled=bool(node.batches)), StepTrace(node.view.nodes)
        self.clock_zero = 0.0

    def recorder(self) -> Callable[[State], None]:
        """Return the function to call after each iteration."""
        node, capacity = self._node, self._capacity
        iterates, sigmas, counts = self._iterates, self._sigmas, self._counts
        copy = np.ndarray.tobytes if node.costs[0].dtype == float else lambda x: x.astype(float).tobytes()
        keep = copy if capacity > 1 else np.asarray  # the quickest copy, or none
        pack = struct.Struct("4d").pack

        def record(state: State) -> None:
            iterates.append(keep(state.x))
            sigmas.append(+state.sigma)  # which copies it, where it is an array
            counts.append(pack(node.gradients, node.bytes, node.rounds, perf_counter()))
            if len(counts) == capacity:
                self._digest()

        if not (batches := node.batches):
            return record

        def record_with_rows(state: State) -> None:
            self._rows.append(batches.rows)
            record(state)

        return record_with_rows

    def end_batch(self, iteration: int) -> bool:
        """Call at the feed's `batch_end`. Return whether the target error is met."""
        self._measure()
        met = self.errors.end_batch(iteration)
        if self.errors.batch_end - self._batch_first >= self._capacity:
            self._send()
        return met

    def flush(self) -> None:
        """Bring the history up to the present iteration."""
        self._measure()
        self.errors.flush()
        self._send()
        self._receive()
        if len(self._unsent_distances):
            self._group.start_sum(self._unsent_distances)()
            self._note_distances(self._unsent_distances)
            self._unsent_distances = np.empty(0)

    def crossing(self) -> tuple[int, int]:
        """The iteration and the round at which the target was first met. On rank 0, after `flush`."""
        return self.errors.crossing, self._crossing_round

    def _measure(self) -> None:
        if not self._iterates:
            return
        xs = np.frombuffer(b"".join(self._iterates)) if self._capacity > 1 else self._iterates[0]
        xs, optimum = xs.reshape(-1, self._here, self._node.dimension), self._reference
        self.errors.add(_total_distance(xs, optimum.x) if optimum else np.full(len(xs), np.nan))
        self._measured.append(xs)
        self._iterates.clear()

    def _digest(self) -> None:
        """Reduce the buffered iterates of this process to a row of numbers each."""
        if not self._counts:
            return
        self._measure()
        count, here, sigmas = len(self._counts), self._here, self._sigmas
        xs = self._xs = self._measured[0] if len(self._measured) == 1 else np.concatenate(self._measured)
        if self._node.stacked:
            sigmas = [sigma if np.ndim(sigma) else np.full((here, 1), sigma) for sigma in sigmas]
        steps = 1 / np.array(sigmas).reshape(count, here)
        table = np.full((count, self._summed + 4), np.nan)
        if self._rows:
            table[:, 4] = self._rows
        if self._group.size == 1:
            table[:, 3] = _total_distance(xs, xs.mean(axis=1, keepdims=True))
        table[:, 0], table[:, -4], table[:, -3] = steps.sum(axis=1), steps.max(axis=1), -steps.min(axis=1)
        counts = np.frombuffer(b"".join(self._counts)).reshape(count, 4)
        table[:, 1:3], table[:, -2], table[:, -1] = counts[:, :2], counts[:, 2], counts[:, 3] - self.clock_zero
        self.trace.add(self._next, steps)
        self._digested.append(table)
        self._next += count
        for buffer in (self._measured, self._sigmas, self._counts, self._rows):
            buffer.clear()

    def _send(self) -> None:
        self._digest()
        self._receive()
        if not self._digested:
            return
        table = np.concatenate(self._digested)
        self._digested.clear()
        iterates = self._xs[: None if self._group.size > 1 else 0].copy()
        parts = table[:, :-4].ravel(), iterates.sum(axis=1, dtype=float).ravel(), self._unsent_distances
        sums, maxima = np.concatenate(parts), table[:, -4:].copy()
        a, b = len(parts[0]), len(parts[0]) + len(parts[1])
        total_x = sums[a:b].reshape(-1, iterates.shape[2])
        waits = self._group.start_sum(sums), self._group.start_maximum(maxima)
        counts = sums[:a].reshape(-1, self._summed)
        self._pending = Batch(self._batch_first, iterates, counts, maxima, total_x, sums[b:], waits)
        self._batch_first, self._unsent_distances = self._next, np.empty(0)

    def _receive(self) -> None:
        batch, self._pending = self._pending, None
        if batch is None:
            return
        for wait in batch.waits:
            wait()
        self._note_distances(batch.earlier_distances)
        self._unsent_distances = _total_distance(batch.iterates, batch.total_x[:, None] / self._n)
        errors = self.errors.take(len(batch.sums))
        if not self._group.keeps_history:
            return
        (steps, gradients, sent, distances, *rows), (longest, shortest, rounds, seconds) = batch.sums.T, batch.maxima.T
        if 0 <= (crossed := self.errors.crossing - batch.first) < len(errors):
            self._crossing_round = int(rounds[crossed])
        self.history.add(
            iteration=batch.first + np.arange(len(errors)),
            rounds=rounds,
            gradients=gradients / self._n,
            rows=rows[0] if rows else None,
            bytes=sent,
            seconds=seconds,
            relative_error=errors,
            consensus_error=distances / self._divisor,
            step_min=-shortest,
            step_mean=steps / self._n,
            step_max=longest,
        )

    def _note_distances(self, totals: Floats) -> None:
        if self._group.keeps_history and len(totals):
            self.history.set_latest("consensus_error", totals / self._divisor)

    def snapshot(self) -> dict[str, Any]:
        """Call it after `flush`."""
        return {
            "history": self.history.table(),
            "trace": self.trace.steps,
            "trace_stride": self.trace.stride,
            "crossing": np.array(self.crossing()),
            **self.errors.snapshot(),
        }

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        self.history = History(saved["history"], sampled=bool(self._node.batches))
        self.trace.steps, self.trace.stride = saved["trace"], saved["trace_stride"]
        self._next = self._batch_first = iteration + 1
        crossing, self._crossing_round = saved["crossing"].tolist()
        if not same_goal:
            crossing, self._crossing_round = self._group.broadcast(lambda: self.history.first_below(self.errors.target))
        self.errors.restore(saved, iteration, crossing)


def _total_distance(xs: Floats, centre: Floats) -> Floats:
    """Σ_i ‖x_i − centre‖ for each iteration. A long x goes in pieces that stay in the cache."""
    squares: Any = None
    for at in range(0, xs.shape[-1], PIECE):
        apart = xs[..., at : at + PIECE] - centre[..., at : at + PIECE]
        piece = np.vecdot(apart, apart)
        squares = piece if squares is None else squares + piece
    distances = np.sqrt(squares)
    return distances.sum(axis=1) if xs.shape[1] > 1 else distances.ravel()
