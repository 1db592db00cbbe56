"""A segment: one connected part of the network, running the method afresh from one change until the next."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.core.view import View
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.checkpoints.store import Checkpoints
from dsg_mpi.runtime.monitors.history import TRACED_NODES
from dsg_mpi.runtime.monitors.observer import Observer
from dsg_mpi.runtime.monitors.standard import standard_monitors
from dsg_mpi.runtime.monitors.timing import Timing
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.process_group import ProcessGroup
from dsg_mpi.runtime.recovery.propagation import Propagation
from dsg_mpi.runtime.recovery.run_log import SegmentKey, SegmentRecord
from dsg_mpi.runtime.recovery.subnetwork import members_here
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan, make_plan
from dsg_mpi.runtime.solver.collect import collect
from dsg_mpi.runtime.solver.solver import Monitor, Origin, Solver

# Where ranks can die, the history is brought up to date this often, so that a death loses little of it.
SHORTEST_SLICE, SLICE_SHARE = 32, 8  # that many iterations, or 1/8 of those made so far
NO_MINIMUM = (
    "The survivors' costs seem to have no minimum, or are too ill-conditioned to find it, so there is no error to "
    "report. Add a penalty such as --l2, so that any of the nodes have one."
)


class SegmentStart(NamedTuple):
    key: SegmentKey
    part: Part
    flooded: bool  # whether its nodes found each other by topology discovery, and not in set-up

    @classmethod
    def first(cls, view: View) -> "SegmentStart":
        """Return the start of the whole network's first segment."""
        return cls(SegmentKey(0, 0, 0), Part(np.arange(view.size), view.diameter_bound, 0, 0), flooded=False)


class LossMonitor(Monitor):
    """Where ranks can die: notice a loss between stretches, and leave no measure unevaluated at a pause."""

    def __init__(self, processes: ProcessGroup) -> None:
        self._processes = processes

    def visit(self, solver: Solver) -> None:
        self._processes.poll()

    def pause(self, solver: Solver) -> None:
        for monitor in solver.monitors:
            monitor.flush()


class Segment:
    """A solver on a part of the network, and what the run log must know of it.

    `optimum` is that of the whole network if the part is all of it, and otherwise None.
    """

    def __init__(
        self, start: SegmentStart, instance: Instance, whole: Instance, optimum: Optimum | None, processes: ProcessGroup
    ) -> None:
        self.key, self.part, self.flooded = start
        self.nodes = members_here(whole.view, self.part.members)
        self.rows = self.nodes - whole.view.nodes.start  # of those nodes in this process's arrays
        self.propagation: Propagation | None = None
        self._processes = processes
        found = optimum if optimum and optimum.reference else _own_optimum(instance)
        self._lacks_minimum = found is None
        self.optimum = found or Optimum()
        self.instance = instance if found else _needing_no_optimum(instance)

    def start(self, plan: Plan, request: StopRequest, checkpoints: Checkpoints | None, interim: Monitor | None) -> None:
        instance, processes, begun = self.instance, self._processes, self.key.begun
        # These costs may lack a constant, as linear ones lack L. The plan for the whole network then serves.
        with suppress(InputError):
            plan = instance.group.each(lambda: make_plan(plan.choice, instance))
        self.checkpoints = checkpoints
        others = filter(None, [checkpoints, interim, LossMonitor(processes) if processes.can_lose_members else None])
        monitors = standard_monitors(instance, self.optimum, lambda now: processes.listener.progress(now), *others)
        # Nodes that stopped before the last scheduled change would never notice it.
        earliest_stop = processes.schedule.last_before(instance.options.iterations) + 1 - begun
        self.solver = Solver(instance, plan, self.optimum, request, monitors, Origin(begun, self.nodes, earliest_stop))
        instance.group.synchronize()

    def advance(self, until: int) -> None:
        """Iterate until the run's iteration `until`, or until the nodes stop by themselves."""
        solver, end = self.solver, until - self.key.begun
        while True:
            length = max(SHORTEST_SLICE, solver.iteration // SLICE_SHARE) if self._processes.can_lose_members else end
            solver.advance(min(end, solver.iteration + length))
            if solver.status or solver.iteration >= end:
                return

    def save(self) -> None:
        if self.checkpoints:
            self.checkpoints.save(self.solver)

    def prepare_for_change(self) -> None:
        """Finish the records now, since the nodes notice a change at different rounds and so fall out of step."""
        solver = self.solver
        solver.finish_records()
        self.propagation, self._rounds = Propagation(solver.node, solver.state), solver.node.rounds

    def result(self) -> Result:
        result = collect(self.solver, Notices())
        return replace(result, advice=NO_MINIMUM) if self._lacks_minimum else result

    @property
    def x(self) -> Any:
        """The iterates from which the next segment starts, one row per node."""
        return self.propagation.x if self.propagation else np.array(self.solver.state.x, ndmin=2)

    def record(self) -> SegmentRecord:
        """Return what this process has seen of the segment. It makes no collective call."""
        solver, part, first, members = self.solver, self.part, int(self.nodes[0]), self.part.members
        now = self.propagation or Propagation(solver.node, solver.state)
        links, history = self.instance.view.outgoing, solver.history()
        rounds, size = (part.rounds, part.bytes_per_link) if self.flooded else (0, 0)
        sent = now.links.messages + rounds, now.links.bytes + size, now.links.delivered + rounds
        tables = {
            f"links.{first}": np.column_stack([members[links.own], members[links.far], *sent]),
            f"work.{first}": np.array([len(self.nodes), *now.work.sum(axis=0), *solver.observer_traffic]),
        }
        tables |= {f"times.{first}": each.seconds() for each in solver.monitors if isinstance(each, Timing)}
        return SegmentRecord(
            members=members,
            history=history,
            tables=tables | self._step_tables(),
            iterations=solver.iteration,
            rounds=self._rounds if self.propagation else solver.node.rounds,
            seconds=max(solver.seconds, *history.get("seconds", [0.0])[-1:], 0.0),
            opening_rounds=rounds,
            opening_bytes=size * part.links,
            closing_rounds=max(now.posted - 1, 0),
        )

    def _step_tables(self) -> dict[str, Floats]:
        traced = self.nodes[self.nodes < TRACED_NODES].tolist()
        return {
            f"steps.{node}": np.array([monitor.trace.stride * np.arange(len(steps)), steps])
            for monitor in self.solver.monitors
            if isinstance(monitor, Observer)
            for node, steps in zip(traced, monitor.trace.steps.T, strict=False)
        }


def _own_optimum(instance: Instance) -> Optimum | None:
    """Return the optimum of a part's own costs, or None if one is wanted and they seem to have none."""
    try:
        optimum = instance.problem.find_optimum(instance.start, instance.options, None, Notices())
    except InputError:
        return None  # Set-up would refuse such a problem, but a run that is under way goes on.
    return optimum if optimum.reference or optimum.is_pending or not instance.options.reference else None


def _needing_no_optimum(instance: Instance) -> Instance:
    options = instance.options
    measure = tuple(name for name in options.measure if name != "objective-gap")
    tol = options.tol or (RunOptions.tol if options.target_error else 0.0)
    return replace(instance, options=replace(options, target_error=None, tol=tol, measure=measure))
