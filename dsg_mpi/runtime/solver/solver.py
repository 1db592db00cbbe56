"""The one driver, which advances the nodes of a process for every method, engine and kind of problem."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.methods.base import State
from dsg_mpi.problems.assessment import Status
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.problems.oracle import CostOracle
from dsg_mpi.results.shards import Parts
from dsg_mpi.runtime.fusion.choose import fused_step
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan
from dsg_mpi.runtime.solver.allocator import reuse_freed_arrays
from dsg_mpi.runtime.solver.voting import Vote, Voting

NEVER = sys.maxsize
STATUS_AFTER: dict[Vote, Status] = {
    Vote.CONVERGED: "converged",
    Vote.INTERRUPTED: "interrupted",
    Vote.DIVERGED: "diverged",
}


class Monitor:
    """Anything that watches a run. It never changes an iterate, and it overrides only the hooks that it needs.

    Every process has the same monitors in the same order, so a hook may make collective calls.
    """

    key: ClassVar[str | None] = None  # the name of its part in a checkpoint, if it stores anything
    has_interim_fields: ClassVar[bool] = False  # whether its `result_fields` are also stored while the run goes on

    def attach(self, solver: "Solver") -> None:
        """The solver has been built, and has not yet iterated."""

    def recorder(self) -> Callable[[State], None] | None:
        """Return a function to call after every iteration. It must be quick."""
        return None

    def start(self, solver: "Solver") -> None:
        """The run is at its starting point. A resumed run does not call this again."""

    def proceed(self, solver: "Solver") -> None:
        """The run's clock starts again, after the solver's caller has had control or the run has been held."""

    def next_due(self, iteration: int) -> int:
        """Return the first later iteration after which `visit` must be called."""
        return NEVER

    def visit(self, solver: "Solver") -> None:
        """A stretch of iterations has ended, perhaps before this monitor was due. It may set `solver.status`."""

    def before_change(self, solver: "Solver", problem: Problem) -> None:
        """The solver's costs are about to be replaced by those of this problem."""

    def pause(self, solver: "Solver") -> None:
        """The solver is about to return to its caller."""

    def flush(self) -> None:
        """Work off all that has been recorded but not yet evaluated, so that `add_columns` is up to date."""

    def finish(self, solver: "Solver") -> None:
        """The present iteration is the last one to be recorded."""

    def has_met_goal(self) -> bool:
        """Return whether the run counts as converged although it ended at its limit."""
        return False

    def add_columns(self, history: dict[str, Floats]) -> None:
        """Add to the columns of the history that earlier monitors have filled in."""

    def result_fields(self) -> dict[str, Any]:
        """Return this monitor's fields of the `Result`."""
        return {}

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        """Continue from a `snapshot`. `same_goal` is false if the resumed run asks for another accuracy."""


class Origin(NamedTuple):
    """Where a solver takes up a run. The defaults describe a run from the beginning, on all nodes."""

    iteration: int = 0
    nodes: Ints | None = None  # the numbers that this process's nodes have in the whole network
    earliest_stop: int = 0  # the iterations that it must make before it may stop by itself


class Solver:
    """The nodes of one process, running one method.

    It runs stretches of bare iterations, and counts votes and calls the monitors only between them.
    Every process of the instance's group must make the same calls.
    """

    def __init__(
        self,
        instance: Instance,
        plan: Plan,
        optimum: Optimum,
        request: StopRequest,
        monitors: Sequence[Monitor],
        origin: Origin,
    ) -> None:
        self.instance, self.plan, self.monitors, self.origin = instance, plan, monitors, origin
        self.optimum = optimum  # of the present costs
        self.iteration, self.seconds, self.clock_zero = 0, 0.0, 0.0
        self.status: Status | None = None
        self.vote = Vote.CONTINUE  # what the nodes decided at the end of the last stretch
        self.observer_traffic = 0, 0  # this process's calls and bytes for the monitors
        self._has_started = self._is_fused = False
        self._next_due = 0  # Before this iteration, neither a vote nor a monitor is due.

        method, options = plan.method, instance.options
        reuse_freed_arrays(instance.start.size)
        self._numbers = np.array(instance.view.nodes) if origin.nodes is None else origin.nodes
        self.oracle = self._oracle_of(instance.problem)
        node = instance.network.node(self.oracle, options.seed, centralized=method.centralized, begun=origin.iteration)
        node.begin(self._numbers, origin.iteration, options.seed)
        start = node.from_rows(instance.start.copy())
        self.node, self.state = node, method.init(node, start)
        self.voting = Voting(
            node, start, plan.tol, instance.problem.most_growth, options.checkpoint_seconds, request, self._is_settled
        )
        for monitor in monitors:
            monitor.attach(self)
        self._record = _all_of([recorder for monitor in monitors if (recorder := monitor.recorder())])
        self._choose_step()  # This may move the state's arrays, so it must follow any restoring from a checkpoint.

    def _oracle_of(self, problem: Problem) -> CostOracle:
        seed, stacked = self.instance.options.seed, self.instance.network.stacked
        return problem.oracle(self.plan.method, self._numbers, seed, self.origin.iteration, stacked=stacked)

    def _choose_step(self) -> None:
        fused = fused_step(self.plan.method, self.node, self.state) if self.instance.options.fuse else None
        self._step = fused or self.node.iteration(self.plan.method.step)
        self._is_fused, self._copies_x = bool(fused), self.oracle.may_keep_x

    @property
    def may_stop(self) -> bool:
        return self.iteration >= self.origin.earliest_stop

    def _is_settled(self) -> bool:
        return self.may_stop and self.plan.method.is_settled(self.state, self.plan.tol)

    def advance(self, until: int, *, last: bool = False) -> None:
        """Iterate until this many iterations are made, or the nodes stop by themselves.

        With `last`, also finish the messages in flight. Otherwise it may be called again.
        """
        group, is_running = self.instance.group, self.status is None
        calls, size = self.observer_traffic[0] - group.operations, self.observer_traffic[1] - group.bytes
        self.start_clock()
        self.instance.network.mark(iterating=True)
        if is_running and self.iteration + 1 == until < self._next_due:
            # A caller's own loop mostly takes this short way.
            self._step(self.node, self.state)
            self._record(self.state)
            self.iteration = until
        else:
            self._iterate(until)
        if last:
            self.node.close()  # Asynchronous neighbours may need this before they can join a collective call.
        for monitor in self.monitors:
            monitor.pause(self)
        self.instance.network.mark(iterating=False)
        if is_running:
            self.seconds = perf_counter() - self.clock_zero
        self.observer_traffic = calls + group.operations, size + group.bytes

    def start_clock(self) -> None:
        """Let the run's clock go on from `seconds`, so that the time since those were counted is left out."""
        self.clock_zero = perf_counter() - self.seconds
        for monitor in self.monitors:
            monitor.proceed(self)

    def _iterate(self, until: int) -> None:
        node, state, record, voting, monitors = self.node, self.state, self._record, self.voting, self.monitors
        if not self._has_started:
            self._has_started = True
            record(state)
            for monitor in monitors:
                monitor.start(self)

        k = due = self.iteration
        while self.status is None and k < until:
            if k == due:
                due = until
                for monitor in monitors:
                    due = min(due, monitor.next_due(k))
            step, end = self._step, min(due, voting.next_due(k))
            try:
                for k in range(k, end):  # noqa: B007, B020
                    step(node, state)
                    record(state)
                k = end
            finally:
                # The count must also be right if a neighbour's death interrupts the stretch.
                self.iteration, self.seconds = k, perf_counter() - self.clock_zero
            self.vote = voting.visit(state.x, k)
            self.status = STATUS_AFTER.get(self.vote)
            for monitor in monitors:
                monitor.visit(self)
        self._next_due = min([voting.next_due(k), *[monitor.next_due(k) for monitor in monitors]])

    def change_costs(self, problem: Problem, *, stepping_on: Problem | None = None, adjust: bool = True) -> None:
        """Go on with other costs, and keep the method's state. Every process must do so at the same iteration.

        The method steps on the costs of `stepping_on`, if that is given. Without `adjust`, the state already belongs
        to these costs, as it does after a resume.
        """
        for monitor in self.monitors:
            monitor.before_change(self, problem)
        self.instance = replace(self.instance, problem=problem)
        self.oracle = self._oracle_of(stepping_on or problem)
        self.node.use(self.oracle)
        if adjust:
            self._adjust_state()
            self.voting.restart(self.iteration)
            self.status = None if self.status == "converged" else self.status
        if self._is_fused and self.oracle.may_keep_x and not self._copies_x:
            self._choose_step()

    def _adjust_state(self) -> None:
        arrays = {name: value for name, value in vars(self.state).items() if isinstance(value, np.ndarray)}
        self.plan.method.after_change(self.node, self.state)
        if not self._is_fused:
            return
        # A fused step works on the arrays that the state had when it was fused, so the new values go into those.
        for name, array in arrays.items():
            if (new := getattr(self.state, name)) is not array:
                array[...] = new
                setattr(self.state, name, array)

    def history(self) -> dict[str, Floats]:
        """Return the columns that the monitors have recorded on this process. It makes no collective call."""
        columns: dict[str, Floats] = {}
        for monitor in self.monitors:
            monitor.add_columns(columns)
        return columns

    def finish_records(self) -> None:
        """Have the monitors record the present iteration as the last one."""
        for monitor in self.monitors:
            monitor.finish(self)

    def snapshot(self) -> Parts:
        """Return all that `restore` needs. These keys are part of the format of checkpoints."""
        parts = {
            "loop": {"iteration": self.iteration, "seconds": self.seconds, "status": self.status or ""},
            "state": vars(self.state),
            "node": self.node.snapshot(),
            "draws": {"own": self.node.random.drawn, "shared": self.node.shared_random.drawn},
            "faults": self.oracle.faults(),
            "agreement": self.voting.snapshot(),
        }
        return parts | {monitor.key: monitor.snapshot() for monitor in self.monitors if monitor.key}

    def restore(self, saved: Parts, *, same_goal: bool) -> None:
        """Continue from a `snapshot`. A run that had converged goes on if its goal has changed."""
        self.iteration, self.seconds, status = (saved["loop"][name] for name in ("iteration", "seconds", "status"))
        self.status = status if status == "diverged" or (status == "converged" and same_goal) else None
        vars(self.state).update(saved["state"])
        self.node.restore(saved["node"])
        self.oracle.restore_faults(saved.get("faults", {}))
        if "draws" in saved:
            self.node.random.drawn, self.node.shared_random.drawn = saved["draws"]["own"], saved["draws"]["shared"]
        self.voting.restore(saved["agreement"], self.iteration, same_goal=same_goal)
        for monitor in self.monitors:
            if monitor.key:
                monitor.restore(saved.get(monitor.key, {}), self.iteration, same_goal=same_goal)
        self._has_started = True


def _all_of(recorders: Sequence[Callable[[State], None]]) -> Callable[[State], None]:
    if len(recorders) == 1:
        return recorders[0]

    def record(state: State) -> None:
        for recorder in recorders:
            recorder(state)

    return record if recorders else lambda state: None
