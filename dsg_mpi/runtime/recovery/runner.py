"""Check that a job can go on without some of its nodes, and make its processes a crew."""

import operator
from typing import Any

from dsg_mpi.comm.groups.memory import require_memory
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.membership import Membership
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.recovery.process_group import ProcessGroup, ReplicatedInputs
from dsg_mpi.runtime.recovery.schedule import Schedule
from dsg_mpi.runtime.setup.instance import Instance


def enlist(instance: Instance, options: Membership, neighbours: dict[int, str], listener: Listener) -> ProcessGroup:
    group, test, replicated = instance.group, instance.test, []
    holders = group.allreduce(lambda: int(bool(test and test.rows and test.owners is None)), operator.add)

    def prepare() -> tuple[Any, ...]:
        assert instance.topology
        graph = instance.topology.graph
        schedule = Schedule.of(options, graph)
        replicated.append(
            ReplicatedInputs(instance.topology, test.rows if test and holders == 1 else None, instance.own_measures)
        )
        return schedule, graph.labels, len(graph.keys), _packed(replicated[0]) if group.size > 1 else b""

    schedule, labels, links, packed = group.broadcast(prepare)
    if late := [iteration for iteration in schedule.moments if iteration >= instance.options.iterations]:
        listener.warn(
            f"the run ends at iteration {instance.options.iterations:,}, so nothing that --crash or --join names "
            f"from iteration {late[0]:,} on will happen."
        )
    facts = schedule, labels, links, replicated[0] if replicated else packed
    if options.survive:
        from dsg_mpi.runtime.recovery.fault_tolerant import FaultTolerantGroup

        results = instance.start[0].nbytes * instance.view.size * (len(instance.options.method) + 1)
        require_memory(group, results, "--survive, which gives every rank a copy of the results,")
        processes: ProcessGroup = FaultTolerantGroup(group, *facts)
    else:
        processes = ProcessGroup(group, *facts)
    processes.listener, processes.neighbours, processes.flag = listener, neighbours, options.flag or "--survive"
    return processes


def _packed(replicated: ReplicatedInputs) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(replicated)
    except Exception as error:  # A user's object may raise anything here.
        raise InputError(
            f"another rank may have to take your measures, but they cannot be sent to it ({error}). Leave them out."
        ) from None
