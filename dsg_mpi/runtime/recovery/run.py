"""One method's run, through every change in the nodes.

Exact methods conserve a sum over the nodes, which any change breaks. So after one, the nodes learn who is left,
and call the method's `init` again where they stand. That serves any method.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Bools
from dsg_mpi.core.errors import RunError
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.changes import describe_changes
from dsg_mpi.results.model import NodeChange, Result, Traffic
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.recovery.checkpoints import EpochCheckpoints, SegmentStart
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.merge import FinalSegment, changes_in, merge_segments
from dsg_mpi.runtime.recovery.process_group import SEGMENT, ProcessGroup
from dsg_mpi.runtime.recovery.run_log import RunLog, SegmentKey, start_of
from dsg_mpi.runtime.recovery.segment import Segment
from dsg_mpi.runtime.recovery.subnetwork import instance_of, members_here
from dsg_mpi.runtime.recovery.transition import discover_parts
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.subgroup import Subgroup


class RecoveringRun:
    """A rank has one stage, or none while its node is down. The local engine has one for each part."""

    def __init__(self, instance: Instance, plan: Plan, request: StopRequest, epochs: EpochCheckpoints | None) -> None:
        self._whole, self._plan, self._request, self._epochs = instance, plan, request, epochs
        self._processes = cast(ProcessGroup, instance.processes)
        self._segments: list[Segment] = []
        self._unstarted: list[Subgroup] = []
        self._resumed = epochs.found if epochs else None  # until it has been opened
        self._log, self._x = RunLog(), instance.start.copy()
        self._attempts = 0
        self._listener: Listener | None = None
        self._announced: set[tuple[str, int]] = set()

    def run(self) -> Result:
        with np.errstate(all="ignore"):
            result = self._processes.retry_on_loss(self._attempt)
        self._processes.lost_earlier |= {node: what for node, (_, what) in self._log.lost.items()}
        self._greet_listener()
        self._processes.listener.end(result)
        return result

    def _attempt(self) -> Result:
        """It runs again after each loss."""
        processes, limit = self._processes, self._whole.options.iterations
        self._greet_listener()
        self._begin()
        while True:
            until = processes.schedule.next_moment(self._log.moment, limit)
            if processes.in_parts(lambda: self._advance(until), operator.or_) or until == limit:  # noqa: B023
                return self._finish()
            self._change(until)

    def _greet_listener(self) -> None:
        if self._listener is not self._processes.listener:
            self._listener = self._processes.listener
            self._listener.begin(self._plan.label, self._whole.options)

    def _begin(self) -> None:
        processes, resumed, lost = self._processes, self._resumed, self._processes.lost_earlier | self._processes.gone
        self._attempts += 1
        is_first = processes.allreduce(lambda: self._attempts, max) == 1
        if resumed and is_first and lost.keys() <= resumed.log.lost.keys():
            self._log, self._x = resumed.log, resumed.x
            self._open(resumed.segment_starts, resuming=True)
            self._resumed = None
            return
        if resumed and self._epochs:
            (self._log, self._x), self._resumed = self._epochs.fall_back(resumed), None
        for group in self._unstarted:
            group.abandon()
        for segment in self._segments:
            segment.abandon()
        self._close(self._segments)
        self._log = self._log.with_losses(lost)
        alive = self._log.running(processes.schedule)
        if alive.all() and not self._log.records:
            self._open([SegmentStart.first(self._whole.view)])
        else:
            self._open(self._segment_starts(discover_parts(self._whole, processes, [], alive, alive, self._log.moment)))

    def _advance(self, until: int) -> bool:
        """Return whether the run must end here."""
        for segment in self._segments:
            segment.advance(until)
        return any(segment.loop.status in ("diverged", "interrupted") for segment in self._segments)

    def _change(self, iteration: int) -> None:
        """A part that the change does not touch knows nothing of it, and goes on."""
        processes = self._processes
        before, self._log = self._log.running(processes.schedule), replace(self._log, moment=iteration)
        after = self._log.running(processes.schedule)
        touched: list[Segment] = []
        spared = np.zeros(len(self._x), dtype=bool)

        def notice() -> None:
            for segment in self._segments:
                if segment.instance.group.allreduce(lambda: self._stop_first(segment, before, after).any(), max):  # noqa: B023
                    segment.prepare_for_change()
                    touched.append(segment)
                else:
                    segment.save()
                    spared[segment.rows] = True

        processes.in_parts(notice, lambda a, b: None)
        affected = [(segment, self._stop_first(segment, before, after)) for segment in touched]
        parts = discover_parts(self._whole, processes, affected, before, after, iteration, spared)
        self._close(touched)
        self._open(self._segment_starts(parts))
        for segment in touched:
            if segment.checkpoints:
                segment.checkpoints.remove_all()

    def _stop_first(self, segment: Segment, before: Bools, after: Bools) -> Bools:
        """Those of its nodes here that crash, or that a newcomer calls on."""
        links = self._whole.view.incoming
        return ~after[segment.nodes] | np.isin(segment.nodes, links.own[(after & ~before)[links.far]])

    def _close(self, segments: Sequence[Segment]) -> None:
        for segment in list(segments):
            self._log, self._x[segment.rows] = self._log.with_record(segment.key, segment.record()), segment.x
            self._segments.remove(segment)
        self._log = self._processes.allreduce(lambda: self._log, RunLog.merged)

    def _segment_starts(self, parts: Sequence[Part]) -> list[SegmentStart]:
        log = self._log
        changes = len(log.lost) + self._processes.schedule.passed(log.moment)
        return [
            SegmentStart(SegmentKey(log.reached(part.members), changes, int(part.members[0])), part, flooded=True)
            for part in parts
        ]

    def _open(self, segment_starts: Sequence[SegmentStart], *, resuming: bool = False) -> None:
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

        def start() -> list[str]:
            notes: list[str] = []
            for segment_start in segment_starts:
                if len(members_here(whole.view, segment_start.part.members)):
                    self._start(
                        segment_start,
                        int(start_of(segment_start.part.members, ends).rounds),
                        notes.append if resuming else None,
                    )
            return notes

        for note in processes.in_parts(start, lambda a, b: list(dict.fromkeys(a + b))):
            processes.listener.note(note)
        if self._epochs and not resuming:
            self._epochs.save(log, self._segments)

    def _announce(self, changes: Sequence[NodeChange]) -> None:
        new = [change for change in changes if (change["node"], change["iteration"]) not in self._announced]
        self._announced |= {(change["node"], change["iteration"]) for change in new}
        for text in describe_changes(new):
            self._processes.listener.show(f"{self._plan.label}: {text}.", warning=bool(self._log.lost))

    def _start(self, segment_start: SegmentStart, rounds: int, note: Callable[[str], None] | None) -> None:
        """With `note`, the stage is being resumed."""
        (key, part, flooded), processes, group = segment_start, self._processes, Group()
        if self._whole.options.engine != "local":
            group = processes.subgroup(part.members.tolist(), processes.tag(self._log.moment, SEGMENT))
            self._unstarted = [group]
        instance = instance_of(
            part, self._whole, processes, group, self._x, (key.begun, rounds + part.rounds * flooded)
        )
        segment = Segment(key, part, instance, self._whole, processes, flooded=flooded)
        segment.start(self._plan, self._request, self._epochs.of_segment(segment, note) if self._epochs else None)
        self._segments.append(segment)
        self._unstarted = []

    def _finish(self) -> Result:
        """The stages stay open, since a loss may still break in."""
        processes, whole = self._processes, self._whole
        x = np.full_like(self._x, np.nan)

        def end() -> tuple[RunLog, dict[SegmentKey, FinalSegment]]:
            records, endings = {}, {}
            for segment in self._segments:
                segment.save()
                result = segment.result()
                records[segment.key], x[segment.rows] = segment.record(), segment.x
                bare = replace(result, iterates=None, history={}, node_steps=None, traffic=Traffic(0, 0, 0, 0))
                endings[segment.key] = FinalSegment(
                    bare, segment.instance.reference, segment.instance.optimal_objective
                )
            return self._log.merged(RunLog(0, records)), endings

        log, endings = processes.in_parts(end, lambda a, b: (a[0].merged(b[0]), b[1] | a[1]))
        nodes, rows = processes.group.gather(np.array(whole.view.nodes)), processes.group.gather(x)

        def placed() -> Any:
            iterates = np.full((whole.view.size, x.shape[1]), np.nan, x.dtype)
            iterates[nodes] = rows
            return iterates

        # Any rank may have to write the results, if processes can be lost.
        iterates = processes.group.broadcast(placed) if processes.poll else processes.group.on_root(placed)
        for segment in self._segments:
            segment.loop.node.close()
        return merge_segments(log, endings, iterates, whole, processes)
