"""Record errors and steps for the report, in batches that are reduced while the nodes run on."""

import struct
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.methods.base import State
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.runtime.monitors.errors import ErrorFeed, RuleFeed
from dsg_mpi.runtime.monitors.history import History, StepTrace
from dsg_mpi.runtime.solver.solver import Monitor, Solver

LONG_BATCH, SHORT_BATCH = 1024, 256  # iterations; the long one is used if its iterates fit the buffer
BUFFER = 2**19  # entries. If a batch of iterates has more, only the latest iterate is kept.
MAXIMA = 5  # the last columns of a digest, of which the largest over the processes is taken
PIECE = 2**15  # entries of x that fit the cache


class Batch(NamedTuple):
    """Some iterations whose reduction over the processes has begun."""

    first: int  # iteration
    iterates: Floats  # (kept, nodes here, d): the last `kept` of the batch
    sums: Floats  # (iterations, 4 or 5), of steps, gradients, bytes, distances from the mean, and any rows read
    maxima: Floats  # (iterations, MAXIMA), of distances from the optimum, steps, −steps, rounds and seconds
    total_x: Floats  # (kept, d)
    earlier_distances: Floats  # of the batch before, whose mean was not known until now
    waits: tuple[Callable[[], None], ...]


class Observer(Monitor):
    """Record the history of errors, steps and counts. Nothing here feeds back into an update.

    Errors are reduced at the end of each batch of the `ErrorFeed`. No decision waits for the rest of the history,
    so that is reduced only when the buffer would overflow.
    """

    key = "observer"

    def __init__(self, optimum: Optimum) -> None:
        self._reference, self._error_rule = optimum.reference, optimum.error_rule

    def attach(self, solver: Solver) -> None:
        group, node, reference = solver.instance.group, solver.node, self._reference
        self._solver, self._group, self._node = solver, group, node
        self._has_rows = "rows" in solver.instance.problem.gradients.columns
        self._n, self._here = node.view.size, len(node.view.nodes)
        self._divisor = self._n * (reference.scale if reference else 1.0)
        # An error that is a function of sums over the nodes has no value for a single node.
        self._worst_factor = np.nan if self._error_rule else self._n / self._divisor
        longest = LONG_BATCH if self._here * node.dimension * LONG_BATCH <= BUFFER else SHORT_BATCH
        self._capacity = longest if self._here * node.dimension * longest <= BUFFER else 1
        self._iterates: list[Any] = []
        self._sigmas: list[Any] = []
        self._counts: list[bytes] = []
        self._rows: list[int] = []  # the rows of data read so far
        self._summed = 5 if self._has_rows else 4  # the columns of a digest that are summed over the processes
        self._measured: list[Floats] = []  # blocks of iterates whose errors the feed has been given
        self._farthest: list[Floats] = []  # for each of those blocks, the largest distances from the optimum
        self._xs: Floats = np.empty((0, self._here, node.dimension))  # the iterates last digested
        self._digested: list[Floats] = []
        self._pending: Batch | None = None
        self._next = self._batch_first = 0
        self._unsent_distances: Floats = np.empty(0)
        self._crossing_round = -1
        target, rule = solver.instance.options.target_error, self._error_rule
        self.errors = (
            RuleFeed(group, rule, target, longest) if rule else ErrorFeed(group, self._divisor, target, longest)
        )
        self.history, self.trace = History(with_rows=self._has_rows), StepTrace(node.view.nodes)

    def recorder(self) -> Callable[[State], None]:
        node, capacity = self._node, self._capacity
        iterates, sigmas, counts = self._iterates, self._sigmas, self._counts
        copy = np.ndarray.tobytes if node.oracle.dtype == float else lambda x: x.astype(float).tobytes()
        keep = copy if capacity > 1 else np.asarray  # This is the quickest way to copy, and one iterate needs no copy.
        pack = struct.Struct("4d").pack

        def record(state: State) -> None:
            iterates.append(keep(state.x))
            sigmas.append(+state.sigma)  # The plus sign copies an array.
            counts.append(pack(node.gradients, node.bytes, node.rounds, perf_counter()))
            if len(counts) == capacity:
                self._digest()

        if not self._has_rows:
            return self.errors.before(record)

        def record_with_rows(state: State) -> None:
            self._rows.append(node.oracle.rows_read)
            record(state)

        return self.errors.before(record_with_rows)

    def next_due(self, iteration: int) -> int:
        return self.errors.batch_end

    def visit(self, solver: Solver) -> None:
        if solver.iteration != self.errors.batch_end:
            return
        self._measure()
        is_on_target = self.errors.end_batch(solver.iteration)
        if self.errors.batch_end - self._batch_first >= self._capacity:
            self._send()
        if is_on_target and solver.may_stop:
            solver.status = "converged"

    def pause(self, solver: Solver) -> None:
        self.flush()

    def has_met_goal(self) -> bool:
        return self.errors.on_target

    def add_columns(self, history: dict[str, Floats]) -> None:
        history |= self.history.columns()

    def result_fields(self) -> dict[str, Any]:
        steps = self._group.gather(self.trace.steps.T) if len(self.trace.steps) else None
        fields: dict[str, Any] = {"node_steps": steps, "node_steps_stride": self.trace.stride}
        if self.errors.crossing >= 0:
            fields["iterations_to_target"], fields["rounds_to_target"] = self._group.broadcast(self._crossing)
        return fields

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

    def _crossing(self) -> tuple[int, int]:
        """Return the iteration and the round that first met the target. It is right on rank 0, after `flush`."""
        return self.errors.crossing, self._crossing_round

    def _measure(self) -> None:
        """Give the error feed the distances of the buffered iterates from the optimum."""
        if not self._iterates:
            return
        xs = np.frombuffer(b"".join(self._iterates)) if self._capacity > 1 else self._iterates[0]
        xs, optimum = xs.reshape(-1, self._here, self._node.dimension), self._reference
        distances = _distances(xs, optimum.x) if optimum else np.full((len(xs), 1), np.nan)
        # The feed sums its array in place, so the two must not share memory.
        self._farthest.append(distances.max(axis=1) if self._here > 1 else distances.flatten())
        self.errors.add(_over_nodes(distances))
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
        table = np.full((count, self._summed + MAXIMA), np.nan)
        table[:, -MAXIMA] = self._farthest[0] if len(self._farthest) == 1 else np.concatenate(self._farthest)
        if self._rows:
            table[:, 4] = self._rows
        if self._group.size == 1:
            table[:, 3] = _total_distance(xs, xs.mean(axis=1, keepdims=True))
        table[:, 0], table[:, -4], table[:, -3] = steps.sum(axis=1), steps.max(axis=1), -steps.min(axis=1)
        counts = np.frombuffer(b"".join(self._counts)).reshape(count, 4)
        table[:, 1:3], table[:, -2], table[:, -1] = counts[:, :2], counts[:, 2], counts[:, 3] - self._solver.clock_zero
        self.trace.add(self._next, steps)
        self._digested.append(table)
        self._next += count
        for buffer in (self._measured, self._farthest, self._sigmas, self._counts, self._rows):
            buffer.clear()

    def _send(self) -> None:
        """Begin to reduce the digested rows over the processes, after finishing the reduction before."""
        self._digest()
        self._receive()
        if not self._digested:
            return
        table = np.concatenate(self._digested)
        self._digested.clear()
        iterates = self._xs[: None if self._group.size > 1 else 0].copy()
        parts = table[:, :-MAXIMA].ravel(), iterates.sum(axis=1, dtype=float).ravel(), self._unsent_distances
        sums, maxima = np.concatenate(parts), table[:, -MAXIMA:].copy()
        a, b = len(parts[0]), len(parts[0]) + len(parts[1])
        total_x = sums[a:b].reshape(-1, iterates.shape[2])
        waits = self._group.start_sum(sums), self._group.start_maximum(maxima)
        counts = sums[:a].reshape(-1, self._summed)
        self._pending = Batch(self._batch_first, iterates, counts, maxima, total_x, sums[b:], waits)
        self._batch_first, self._unsent_distances = self._next, np.empty(0)

    def _receive(self) -> None:
        """Wait for the pending reduction, and add its rows to the history."""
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
        steps, gradients, sent, distances, *rows = batch.sums.T
        farthest, longest, shortest, rounds, seconds = batch.maxima.T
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
            worst_error=farthest * self._worst_factor,
        )

    def _note_distances(self, totals: Floats) -> None:
        if self._group.keeps_history and len(totals):
            self.history.set_latest("consensus_error", totals / self._divisor)

    def snapshot(self) -> dict[str, Any]:
        self.flush()
        return {
            **self.history.snapshot(),
            "trace": self.trace.steps,
            "trace_stride": self.trace.stride,
            "crossing": np.array(self._crossing()),
            **self.errors.snapshot(),
        }

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        self.history.restore(saved)
        self.trace.steps, self.trace.stride = saved["trace"], saved["trace_stride"]
        self._next = self._batch_first = iteration + 1
        crossing, self._crossing_round = saved["crossing"].tolist()
        if not same_goal:
            crossing, self._crossing_round = self._group.broadcast(lambda: self.history.first_below(self.errors.target))
        self.errors.restore(saved, iteration, crossing)


def _total_distance(xs: Floats, centre: Floats) -> Floats:
    """Return Σ_i ‖x_i − centre‖ for each iteration."""
    return _over_nodes(_distances(xs, centre))


def _over_nodes(distances: Floats) -> Floats:
    return distances.sum(axis=1) if distances.shape[1] > 1 else distances.ravel()


def _distances(xs: Floats, centre: Floats) -> Floats:
    """Return ‖x_i − centre‖ for each iteration and node. A long x is taken in pieces that fit the cache."""
    squares: Any = None
    for at in range(0, xs.shape[-1], PIECE):
        apart = xs[..., at : at + PIECE] - centre[..., at : at + PIECE]
        piece = np.vecdot(apart, apart)
        squares = piece if squares is None else squares + piece
    return np.sqrt(squares)
