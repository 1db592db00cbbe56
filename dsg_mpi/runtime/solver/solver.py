"""The one loop that every method runs in, on every engine."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.options.experiment import RunOptions
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.base import Method
from dsg_mpi.results.model import Status
from dsg_mpi.results.shards import Parts
from dsg_mpi.runtime.fusion.choose import fused_step
from dsg_mpi.runtime.listener import Progress
from dsg_mpi.runtime.monitors.measures import Measures
from dsg_mpi.runtime.monitors.observer import Observer
from dsg_mpi.runtime.solver.voting import SHORTEST_BALLOT, Agreement, Wish

REPORT_SECONDS = 0.05

ENDINGS: dict[Wish, Status] = {Wish.CONVERGED: "converged", Wish.INTERRUPTED: "interrupted", Wish.DIVERGED: "diverged"}


class Loop:
    """Runs bare stretches of iterations, and does its bookkeeping only between them."""

    def __init__(
        self,
        method: Method[Any],
        node: NetworkNode,
        start: Floats,
        observer: Observer | None,
        options: RunOptions,
        *,
        tol: float,
        request: StopRequest,
        measures: Measures | None = None,
    ) -> None:
        self.measures = measures
        self.node, self.observer, self._options, self._request = node, observer, options, request
        self._method, self.state = method, method.init(node, start)
        self._advance = node.iteration(method.step)
        self.agreement = Agreement(node, start, tol=tol, checkpoint_seconds=options.checkpoint_seconds, request=request)
        self.agreement.is_settled = lambda: self.iteration >= self.earliest_stop and method.is_settled(self.state, tol)
        self.iteration, self.seconds, self.earliest_stop = 0, 0.0, 0
        self.status: Status | None = None
        self._under_way = False

    def fuse(self) -> None:
        """Take the quickest form of the step. Call it after any `restore`, since it may move the state's arrays."""
        self._advance = fused_step(self._method, self.node, self.state) or self._advance

    def run(
        self, save: Callable[["Loop"], None], progress: Callable[[Progress], None] | None, until: int | None = None
    ) -> None:
        """With `until`, only pause at that iteration: the node stays open, and `run` may be called again."""
        pauses = until is not None
        node, state, advance, observer, agreement = self.node, self.state, self._advance, self.observer, self.agreement
        limit, every, ballot, test = (
            self._options.iterations if until is None else until,
            self._options.checkpoint_every,
            agreement.ballot,
            agreement.test,
        )
        measures, last = self.measures, self._options.iterations - node.begun
        record = observer.recorder() if observer else lambda state: None
        clock_zero = perf_counter() - self.seconds
        if observer:
            observer.clock_zero = clock_zero
        if not self._under_way:
            self._under_way = True
            record(state)
            if measures:
                measures.sample(0, state.x)

        k, status, next_report = self.iteration, self.status, 0.0
        next_sample = measures.next_due(k) if measures else limit + 1
        while status is None and k < limit:
            first_step = k == test.anchored_at
            until = min(k + 1 if first_step else limit, k - k % ballot + ballot, next_sample)
            if observer:
                until = min(until, observer.errors.batch_end)
            if every:
                until = min(until, k - (node.begun + k) % every + every)
            if node.stacked:
                until = min(until, k + SHORTEST_BALLOT)
            try:
                for k in range(k, until):  # noqa: B007, B020
                    advance(node, state)
                    record(state)
                k = until
            finally:
                self.iteration, self.seconds = k, perf_counter() - clock_zero  # also where a rank's death breaks in

            if measures and k == next_sample:
                measures.sample(k, state.x)
                next_sample = measures.next_due(k)
            if first_step:
                test.note_first_step(state.x)
            wish = agreement.turn_ballot(state.x, k) if k % ballot == 0 else Wish.CONTINUE
            status = ENDINGS.get(wish)
            if observer and k == observer.errors.batch_end and observer.end_batch(k) and k >= self.earliest_stop:
                status = "converged"
            if status is None and node.stacked and self._request.signal:
                # One process has nobody to agree with, and its ballots can be long.
                status, agreement.signal = "interrupted", self._request.signal
            if status is None and k < last and (wish is Wish.CHECKPOINT or (every and (node.begun + k) % every == 0)):
                self.seconds = perf_counter() - clock_zero
                save(self)
            if progress and perf_counter() >= next_report:
                next_report = perf_counter() + REPORT_SECONDS
                progress(Progress(k, observer.errors.latest, observer.errors.known - 1) if observer else Progress(k))

        if not pauses:
            node.close()
        if observer:
            observer.flush()
        if self.status is None:
            self.seconds = perf_counter() - clock_zero
        self.status = status

    def snapshot(self) -> Parts:
        parts = {
            "loop": {"iteration": self.iteration, "seconds": self.seconds, "status": self.status or ""},
            "state": vars(self.state),
            "node": self.node.snapshot(),
            "draws": {"own": self.node.random.drawn, "shared": self.node.shared_random.drawn},
            "faults": {str(k): cost.fault for k, cost in enumerate(self.node.costs) if cost.fault},
            "agreement": self.agreement.snapshot(),
        }
        if self.observer:
            self.observer.flush()
            parts["observer"] = self.observer.snapshot()
        if self.measures:
            parts["measures"] = self.measures.snapshot()
        return parts

    def restore(self, saved: Parts, *, same_goal: bool) -> None:
        self.iteration, self.seconds, status = (saved["loop"][name] for name in ("iteration", "seconds", "status"))
        self.status = status if status == "diverged" or (status == "converged" and same_goal) else None
        vars(self.state).update(saved["state"])
        self.node.restore(saved["node"])
        for k, (has_nan, size) in saved.get("faults", {}).items():
            self.node.costs[int(k)].fault = bool(has_nan), float(size)
        if "draws" in saved:
            self.node.random.drawn, self.node.shared_random.drawn = saved["draws"]["own"], saved["draws"]["shared"]
        self.agreement.restore(saved["agreement"], self.iteration, same_goal=same_goal)
        if self.observer:
            self.observer.restore(saved["observer"], self.iteration, same_goal=same_goal)
        if self.measures:
            self.measures.restore(saved.get("measures", {}))
        self._under_way = True
