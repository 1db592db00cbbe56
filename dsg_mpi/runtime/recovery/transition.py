"""From the segments before a change to the connected parts after it.

Ranks find the parts by messages between neighbours. The local engine computes what those messages would bring, and
what they would cost.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from dsg_mpi.core.arrays import Bools
from dsg_mpi.runtime.recovery.discovery import Flood, Part, parts_of
from dsg_mpi.runtime.recovery.process_group import DISCOVERY, ProcessGroup
from dsg_mpi.runtime.recovery.propagation import Propagation, RoundInterrupted, hops_from
from dsg_mpi.runtime.recovery.segment import Segment
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.mpi import MpiGroup
    from dsg_mpi.comm.groups.subgroup import Subgroup

PROPAGATION_STEPS = 100  # the most per node, since a method that seldom makes a round must notice a change too
Affected = Sequence[tuple[Segment, Bools]]  # each segment that a change affects, and which of its nodes stop first


def discover_parts(
    whole: Instance,
    processes: ProcessGroup,
    affected: Affected,
    before: Bools,
    after: Bools,
    iteration: int,
    unaffected: Bools | None = None,
) -> list[Part]:
    """Return the new parts of this process's nodes. `unaffected` marks those nodes that go on as they were."""
    taking_part = (before | after)[whole.view.nodes] & (True if unaffected is None else ~unaffected)
    most_steps = PROPAGATION_STEPS * whole.view.size
    if whole.network.stacked:
        for segment, stopped in affected:
            assert segment.propagation and segment.instance.topology
            segment.propagation.run(
                segment.solver.plan.method, most_steps, hops_from(segment.instance.topology.graph, stopped)
            )
        return list(parts_of(processes.replicated.topology.graph, after & taking_part))
    if not taking_part[0]:
        return []
    whole.network.mark(iterating=True)
    parts = _on_a_rank(
        whole, processes, affected, before | after, processes.tag(iteration, DISCOVERY), most_steps, after
    )
    whole.network.mark(iterating=False)
    return parts


def _on_a_rank(
    whole: Instance,
    processes: ProcessGroup,
    affected: Affected,
    present: Bools,
    tag: int,
    most_steps: int,
    after: Bools,
) -> list[Part]:
    from dsg_mpi.comm.groups.subgroup import TaggedComm

    group, neighbours = cast("MpiGroup", whole.group), whole.view.incoming.far
    comm, watch = TaggedComm(group.algorithm, range(group.size), tag), group.watch
    try:
        flood = Flood(comm, watch, neighbours[present[neighbours]].tolist(), 2 * group.size + processes.links)
        posted = 0
        for segment, stopped in affected:
            propagation = cast(Propagation, segment.propagation)

            def give_up_if_cut_off() -> None:
                if flood.stopped_short_of(propagation.posted):  # noqa: B023
                    raise RoundInterrupted

            watch.while_waiting = give_up_if_cut_off
            propagation.run(segment.solver.plan.method, most_steps, np.where(stopped, 0, np.inf))
            watch.while_waiting, posted = None, propagation.posted
        parts = [flood.run(neighbours, posted)] if after[group.rank] else []
        if not parts:
            flood.leave_quietly()
    except BaseException:
        watch.while_waiting = None
        comm.abandon()
        raise
    for segment, _ in affected:
        cast("Subgroup", segment.instance.group).comms[1].clear(segment.instance.view.incoming.far.tolist(), watch)
        segment.solver.node.close()
    return parts
