"""A stage: one connected part of the network, running the method afresh from one change until the next."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import RunOptions
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.problems.reference.optimum import find_optimum
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.checkpoints.store import Checkpoints
from dsg_mpi.runtime.listener import Listener, Progress
from dsg_mpi.runtime.monitors.history import TRACED_NODES
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.process_group import ProcessGroup
from dsg_mpi.runtime.recovery.propagation import Propagation
from dsg_mpi.runtime.recovery.run_log import SegmentKey, SegmentRecord
from dsg_mpi.runtime.recovery.subnetwork import members_here
from dsg_mpi.runtime.runner import make_loop, marked_for_profilers
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan, make_plan
from dsg_mpi.runtime.solver.collect import collect

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.subgroup import Subgroup

SHORTEST_SLICE, SLICE_SHARE = 32, 8  # iterations of history that a real death may cost: that many, or 1/8 of all
NO_MINIMUM = (
    "The survivors' costs seem to have no minimum, or are too ill-conditioned to find it, so there is no error to "
    "report. Add a penalty such as --l2, so that any of the nodes have one."
)


class Segment:
    def __init__(
        self,
        key: SegmentKey,
        part: Part,
        instance: Instance,
        whole: Instance,
        processes: ProcessGroup,
        *,
        flooded: bool,
    ) -> None:
        """`flooded` says that its nodes found each other by a flood, and not in set-up."""
        self.key, self.part, self.instance, self.flooded, self._processes = key, part, instance, flooded, processes
        self.nodes = members_here(whole.view, part.members)
        self.rows = self.nodes - whole.view.nodes.start  # in this process's arrays
        self.lacks_minimum = False
        self.propagation: Propagation | None = None
        self._observed = np.zeros(2)
        if len(part.members) == whole.view.size and whole.reference:
            instance.reference, instance.optimal_objective = whole.reference, whole.optimal_objective
        else:
            self._find_optimum()

    def _find_optimum(self) -> None:
        instance, options = self.instance, self.instance.options
        with suppress(InputError):  # The whole problem would be refused, but a run that is under way goes on.
            find_optimum(instance, None, {}, Listener())
            if instance.reference or instance.search or not options.reference:
                return
        self.lacks_minimum, instance.search = True, None
        measure = tuple(name for name in options.measure if name != "objective-gap")
        tol = options.tol or (RunOptions.tol if options.target_error else 0.0)
        instance.options = replace(options, target_error=None, tol=tol, measure=measure)

    def start(self, plan: Plan, request: StopRequest, checkpoints: Checkpoints | None) -> None:
        instance = self.instance
        try:
            self.plan = instance.group.each(lambda: make_plan(plan.choice, instance))
        except InputError:
            self.plan = plan  # Its costs lack a constant, as linear ones lack L. That of the whole network will do.
        self.checkpoints = checkpoints
        self.loop = make_loop(instance, self.plan, request, checkpoints, begun=self.key.begun, nodes=self.nodes)
        # Nodes that had stopped would never meet the next change.
        self.loop.earliest_stop = self._processes.schedule.last_before(instance.options.iterations) + 1 - self.key.begun
        instance.group.synchronize()

    def advance(self, until: int) -> None:
        """Iterate until the run's iteration `until`, or until the nodes stop by themselves."""
        loop, group, processes, begun = self.loop, self.instance.group, self._processes, self.key.begun

        def progress(now: Progress) -> None:
            if processes.poll:
                processes.poll()
            processes.listener.progress(Progress(begun + now.iteration, now.error, begun + now.error_iteration))

        save = self.checkpoints.save if self.checkpoints else lambda loop: None
        while True:
            k, before = loop.iteration, np.array([group.operations, group.bytes])
            end = min(until - begun, k + max(SHORTEST_SLICE, k // SLICE_SHARE)) if processes.poll else until - begun
            with marked_for_profilers(self.instance):
                loop.run(save, progress, until=end)
                if processes.poll and loop.measures:
                    loop.measures.flush()
            self._observed += np.subtract([group.operations, group.bytes], before)
            if loop.status or loop.iteration >= until - begun:
                return

    def save(self) -> None:
        if self.checkpoints:
            self.checkpoints.save(self.loop)

    def prepare_for_change(self) -> None:
        """The observer's last look, before the nodes notice a change and fall out of step."""
        if self.loop.measures:
            self.loop.measures.take_last(self.loop.iteration, self.loop.state.x)
        self.propagation, self._rounds = Propagation(self.loop.node, self.loop.state), self.loop.node.rounds

    def result(self) -> Result:
        result = collect(self.instance, self.plan, self.loop, (0, 0), Listener())
        return replace(result, advice=NO_MINIMUM) if self.lacks_minimum else result

    def abandon(self) -> None:
        cast("Subgroup", self.instance.group).abandon()

    @property
    def x(self) -> Any:
        return self.propagation.x if self.propagation else np.array(self.loop.state.x, ndmin=2)

    def record(self) -> SegmentRecord:
        """What this process has seen of the stage. It asks no other."""
        loop, part, first, members = self.loop, self.part, int(self.nodes[0]), self.part.members
        now = self.propagation or Propagation(loop.node, loop.state)
        links = self.instance.view.outgoing
        rounds, size = (part.rounds, part.bytes_per_link) if self.flooded else (0, 0)
        sent = now.links.messages + rounds, now.links.bytes + size, now.links.delivered + rounds
        tables = {
            f"links.{first}": np.column_stack([members[links.own], members[links.far], *sent]),
            f"work.{first}": np.array([len(self.nodes), *now.work.sum(axis=0), *self._observed]),
        }
        history = {}
        if loop.observer:
            history, trace = loop.observer.history.columns(), loop.observer.trace
            history |= loop.measures.beside(history["iteration"]) if loop.measures else {}
            for node, steps in zip(self.nodes[self.nodes < TRACED_NODES].tolist(), trace.steps.T, strict=False):
                tables[f"steps.{node}"] = np.array([trace.stride * np.arange(len(steps)), steps])
        return SegmentRecord(
            members=members,
            history=history,
            tables=tables,
            iterations=loop.iteration,
            rounds=self._rounds if self.propagation else loop.node.rounds,
            seconds=max(loop.seconds, *history.get("seconds", [0.0])[-1:], 0.0),
            opening_rounds=rounds,
            opening_bytes=size * part.links,
            closing_rounds=max(now.posted - 1, 0),
        )
