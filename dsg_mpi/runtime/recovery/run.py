"""One method's run as a loop over segments, through every change in the nodes.

Exact methods conserve a sum over the nodes, and any change breaks that. So after a change the nodes find out who is
left, and call the method's `init` again at their present iterates. This works for any method.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Bools
from dsg_mpi.core.errors import RunError
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.results.changes import describe_changes
from dsg_mpi.results.interim import Interim
from dsg_mpi.results.model import Result
from dsg_mpi.results.records import NodeChange, Traffic
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.interim import InterimResults, InterimStore
from dsg_mpi.runtime.recovery.checkpoints import EpochCheckpoints
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.merge import FinalSegment, changes_in, merge_interim, merge_segments
from dsg_mpi.runtime.recovery.process_group import SEGMENT, ProcessGroup
from dsg_mpi.runtime.recovery.run_log import RunLog, SegmentKey, start_of
from dsg_mpi.runtime.recovery.segment import Segment, SegmentStart
from dsg_mpi.runtime.recovery.subnetwork import instance_of, members_here
from dsg_mpi.runtime.recovery.transition import discover_parts
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan


class RecoveringRun:
    """A rank has one segment, or none while its node is down. The local engine has one per connected part."""

    def __init__(
        self,
        whole: Instance,
        plan: Plan,
        optimum: Optimum,
        processes: ProcessGroup,
        request: StopRequest,
        checkpoints: EpochCheckpoints | None,
        store: InterimStore | None,
    ) -> None:
        self._store = store
        self._whole, self._plan, self._optimum = whole, plan, optimum
        self._processes, self._request, self._checkpoints = processes, request, checkpoints
        self._segments: list[Segment] = []
        self._unstarted: Group | None = None  # the group of a segment that is being set up
        self._resumed = checkpoints.found if checkpoints else None  # It is dropped once its segments have started.
        self._log, self._x = RunLog(), whole.start.copy()
        self._attempts = 0
        self._listener: Listener | None = None
        self._announced: set[tuple[str, int]] = set()

    def run(self) -> Result:
        result = self._processes.retry_on_loss(self._attempt)
        self._processes.lost_earlier |= {node: what for node, (_, what) in self._log.lost.items()}
        self._tell_new_listener()
        self._processes.listener.end(result)
        return result

    def _attempt(self) -> Result:
        """Run to the end. If a process is lost on the way, those that are left call this again."""
        processes, limit = self._processes, self._whole.options.iterations
        self._tell_new_listener()
        self._begin()
        while True:
            until = processes.schedule.next_moment(self._log.moment, limit)
            must_end = processes.in_parts(partial(self._advance, until), operator.or_)
            if must_end or until == limit:
                return self._finish()
            self._make_scheduled_change(until)

    def _tell_new_listener(self) -> None:
        """A successor to the coordinator has a new listener, which does not yet know which method is running."""
        if self._listener is not self._processes.listener:
            self._listener = self._processes.listener
            self._listener.begin(self._plan.label, self._whole.options)

    def _begin(self) -> None:
        """Start the segments: from the beginning, from a checkpoint, or from where a loss interrupted them."""
        processes, resumed = self._processes, self._resumed
        lost = processes.lost_earlier | processes.gone
        self._attempts += 1
        is_first = processes.allreduce(lambda: self._attempts, max) == 1
        if resumed and is_first and lost.keys() <= resumed.log.lost.keys():
            self._log, self._x = resumed.log, resumed.x
            self._open(resumed.starts, resuming=True)
            self._resumed = None
            return
        if resumed and self._checkpoints:
            (self._log, self._x), self._resumed = self._checkpoints.fall_back(resumed), None
        for group in filter(None, [self._unstarted, *(segment.instance.group for segment in self._segments)]):
            group.abandon()
        self._close(self._segments)
        self._log = self._log.with_losses(lost)
        alive = self._log.running(processes.schedule)
        if alive.all() and not self._log.records:
            self._open([SegmentStart.first(self._whole.view)])
        else:
            self._open(self._starts_of(discover_parts(self._whole, processes, [], alive, alive, self._log.moment)))

    def _advance(self, until: int) -> bool:
        """Advance this process's segments, and return whether the run must end."""
        for segment in self._segments:
            segment.advance(until)
        return any(segment.solver.status in ("diverged", "interrupted") for segment in self._segments)

    def _make_scheduled_change(self, iteration: int) -> None:
        """Restart the segments that a --crash or a --join affects. The others never learn of it, and go on."""
        processes = self._processes
        before, self._log = self._log.running(processes.schedule), replace(self._log, moment=iteration)
        after = self._log.running(processes.schedule)
        affected: list[tuple[Segment, Bools]] = []
        unaffected = np.zeros(len(self._x), dtype=bool)

        def sort_segments() -> None:
            for segment in self._segments:
                stopping = self._first_to_stop(segment, before, after)
                if segment.instance.group.allreduce(stopping.any, max):
                    segment.prepare_for_change()
                    affected.append((segment, stopping))
                else:
                    segment.save()
                    unaffected[segment.rows] = True

        processes.in_parts(sort_segments, lambda a, b: None)
        parts = discover_parts(self._whole, processes, affected, before, after, iteration, unaffected)
        ended = [segment for segment, _ in affected]
        self._close(ended)
        self._open(self._starts_of(parts))
        for segment in ended:
            if segment.checkpoints:
                segment.checkpoints.remove_all()

    def _first_to_stop(self, segment: Segment, before: Bools, after: Bools) -> Bools:
        """Mark the segment's nodes in this process that crash, or that are neighbours of a node that joins."""
        links = self._whole.view.incoming
        return ~after[segment.nodes] | np.isin(segment.nodes, links.own[(after & ~before)[links.far]])

    def _close(self, segments: Sequence[Segment]) -> None:
        """Enter these segments in the log, and share the log among all processes."""
        for segment in list(segments):
            self._log, self._x[segment.rows] = self._log.with_record(segment.key, segment.record()), segment.x
            self._segments.remove(segment)
        self._log = self._processes.allreduce(lambda: self._log, RunLog.merged)

    def _starts_of(self, parts: Sequence[Part]) -> list[SegmentStart]:
        log = self._log
        changes = len(log.lost) + self._processes.schedule.passed(log.moment)
        return [
            SegmentStart(SegmentKey(log.reached(part.members), changes, int(part.members[0])), part, flooded=True)
            for part in parts
        ]

    def _open(self, starts: Sequence[SegmentStart], *, resuming: bool = False) -> None:
        """Start those of the segments that have a node in this process."""
        processes, whole, log = self._processes, self._whole, self._log
        alive = log.running(processes.schedule)
        if not alive.any():
            raise RunError(
                "the last node that was running has died. `dsg-mpi resume` goes on from the last checkpoint."
            )
        self._announce(changes_in(log, processes))
        down = ~alive[whole.view.nodes]
        self._x[down] = whole.start[down]  # A node that comes back remembers nothing.
        whole.group.guard({j: name for j, name in processes.neighbours.items() if alive[j]}, whole.options.timeout)
        ends = log.clocks(whole.view.size)[1]

        def start_own() -> list[str]:
            notes: list[str] = []
            for start in starts:
                if len(members_here(whole.view, start.part.members)):
                    rounds = int(start_of(start.part.members, ends).rounds)
                    self._start(start, rounds, notes.append if resuming else None)
            return notes

        for note in processes.in_parts(start_own, lambda a, b: list(dict.fromkeys(a + b))):
            processes.listener.note(note)
        if self._checkpoints and not resuming:
            self._checkpoints.save(log, self._segments)
        self._store_interim()

    def _store_interim(self) -> None:
        """Store how far the run is, unless the network is split: no process then knows that of the other parts."""
        running = self._log.running(self._processes.schedule).sum()
        if not self._store or any(len(segment.part.members) < running for segment in self._segments):
            return

        def figures() -> Interim:
            log = self._log.merged(RunLog(0, {segment.key: segment.record() for segment in self._segments}))
            return merge_interim(log, self._whole, self._processes)

        if self._segments or self._log.records:
            self._store(figures)

    def _announce(self, changes: Sequence[NodeChange]) -> None:
        new = [change for change in changes if (change["node"], change["iteration"]) not in self._announced]
        self._announced |= {(change["node"], change["iteration"]) for change in new}
        for text in describe_changes(new):
            self._processes.listener.show(f"{self._plan.label}: {text}.", warning=bool(self._log.lost))

    def _start(self, start: SegmentStart, rounds: int, note: Callable[[str], None] | None) -> None:
        """Start a segment after so many rounds of the run. With `note`, resume it from its checkpoint."""
        (key, part, flooded), processes = start, self._processes
        group = self._unstarted = processes.subgroup(part.members.tolist(), processes.tag(self._log.moment, SEGMENT))
        since = key.begun, rounds + (part.rounds if flooded else 0)
        instance = instance_of(part, self._whole, processes, group, self._x, since)
        is_whole = len(part.members) == self._whole.view.size
        segment = Segment(start, instance, self._whole, self._optimum if is_whole else None, processes)
        checkpoints = self._checkpoints.of_segment(segment, note) if self._checkpoints else None
        interim = InterimResults(lambda solver, fields: self._store_interim()) if self._store else None
        segment.start(self._plan, self._request, checkpoints, interim)
        self._segments.append(segment)
        self._unstarted = None

    def _finish(self) -> Result:
        """Gather the result. The segments stay open until the last collective call, which a loss may interrupt."""
        processes, whole = self._processes, self._whole
        x = np.full_like(self._x, np.nan)

        def conclude_own() -> tuple[RunLog, dict[SegmentKey, FinalSegment]]:
            records, finals = {}, {}
            for segment in self._segments:
                segment.save()
                result = segment.result()
                records[segment.key], x[segment.rows] = segment.record(), segment.x
                figures = replace(result, iterates=None, history={}, node_steps=None, traffic=Traffic(0, 0, 0, 0))
                finals[segment.key] = FinalSegment(figures, segment.optimum.reference, segment.optimum.objective)
            return self._log.merged(RunLog(0, records)), finals

        log, finals = processes.in_parts(conclude_own, lambda a, b: (a[0].merged(b[0]), b[1] | a[1]))
        nodes, rows = processes.group.gather(np.array(whole.view.nodes)), processes.group.gather(x)

        def all_iterates() -> Any:
            iterates = np.full((whole.view.size, x.shape[1]), np.nan, x.dtype)
            iterates[nodes] = rows
            return iterates

        # If processes can be lost, any rank may have to write the results.
        share = processes.group.broadcast if processes.can_lose_members else processes.group.on_root
        iterates = share(all_iterates)
        for segment in self._segments:
            segment.solver.node.close()
        return merge_segments(log, finals, iterates, whole, processes)
