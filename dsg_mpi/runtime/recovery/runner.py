"""Run the methods of a job on nodes that may die or join."""

import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import require_memory
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.membership import Membership
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.interim import InterimStore
from dsg_mpi.runtime.recovery.checkpoints import EpochCheckpoints
from dsg_mpi.runtime.recovery.process_group import ProcessGroup, ReplicatedInputs, Roster
from dsg_mpi.runtime.recovery.run import RecoveringRun
from dsg_mpi.runtime.recovery.schedule import Schedule
from dsg_mpi.runtime.runner import Outcome, Runner
from dsg_mpi.runtime.setup.assemble import Setup
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan


class RecoveringRunner(Runner):
    """Building it checks the schedule of changes, and gives every process what it needs to go on without others."""

    def __init__(self, setup: Setup, listener: Listener) -> None:
        super().__init__(listener)
        instance, membership = setup.instance, setup.experiment.membership
        self._flag = membership.flag or "--survive"
        self._epochs: dict[str, EpochCheckpoints] = {}
        roster = _share_roster(instance, membership)
        if late := [iteration for iteration in roster.schedule.moments if iteration >= instance.options.iterations]:
            listener.warn(
                f"the run ends at iteration {instance.options.iterations:,}, so nothing that --crash or --join names "
                f"from iteration {late[0]:,} on will happen."
            )
        kind: type[ProcessGroup] = ProcessGroup
        if membership.survive:
            from dsg_mpi.runtime.recovery.fault_tolerant import FaultTolerantGroup

            results = instance.start[0].nbytes * instance.view.size * (len(instance.options.method) + 1)
            require_memory(instance.group, results, "--survive, which gives every rank a copy of the results,")
            kind = FaultTolerantGroup
        self.processes = kind(instance.network, roster, setup.neighbours, listener)

    def require_suited(self, instance: Instance, methods: Sequence[Any]) -> None:
        instance.problem.require_recoverable(self._flag)
        if instance.view.directed:
            cause = "a directed graph: news of a death cannot go against a link. Use an undirected one"
        elif instance.network.impairments.asynchronous:
            cause = "--asynchronous: the survivors must start again on one round. Leave it out"
        elif instance.view.negative_weights:
            cause = "negative weights: such a W may not mix without a node. Use --weights metropolis"
        elif centralized := [method.name for method in methods if method.centralized]:
            cause = f"{centralized[0]}: it depends on a server. Run it apart, without {self._flag}"
        else:
            return
        raise InputError(f"{self._flag} cannot be used with {cause}.")

    def open_checkpoints(
        self, folder: Path, labels: Sequence[str], instance: Instance, identity: dict[str, Any], *, resume: bool
    ) -> bool:
        # Nothing is cleared here, because each segment clears its own checkpoints when it starts.
        for label in labels:
            epochs = self._epochs[label] = EpochCheckpoints(folder, label, instance, identity, self.processes)
            if resume:
                epochs.find(self._listener.note)
        return any(epochs.verified for epochs in self._epochs.values())

    @np.errstate(all="ignore")
    def run(
        self, instance: Instance, plan: Plan, optimum: Optimum, request: StopRequest, store: InterimStore | None = None
    ) -> Outcome:
        run = RecoveringRun(instance, plan, optimum, self.processes, request, self._epochs.get(plan.label), store)
        return Outcome(run.run(), optimum)


def _share_roster(instance: Instance, membership: Membership) -> Roster:
    group, test = instance.group, instance.problem.test
    holders = group.allreduce(lambda: int(bool(test and test.rows and test.owners is None)), operator.add)
    replicated = None
    if instance.topology:
        test_rows = test.rows if test and holders == 1 else None
        replicated = ReplicatedInputs(instance.topology, test_rows, instance.own_measures)

    def on_root() -> Roster:
        assert replicated
        graph = replicated.topology.graph
        schedule = Schedule.of(membership, graph)
        return Roster(schedule, graph.labels, len(graph.keys), _packed(replicated) if group.size > 1 else b"")

    roster = group.broadcast(on_root)
    return roster._replace(replicated=replicated) if replicated else roster


def _packed(replicated: ReplicatedInputs) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(replicated)
    except Exception as error:  # A user's object may raise anything here.
        raise InputError(
            f"another rank may have to take your measures, but they cannot be sent to it ({error}). Leave them out."
        ) from None
