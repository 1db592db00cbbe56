"""Run the methods of a job on nodes that never change. `recovery.runner` is the subclass for nodes that do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.checkpoints.store import Checkpoints
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.interim import InterimResults, InterimStore, interim_of
from dsg_mpi.runtime.monitors.standard import standard_monitors
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan
from dsg_mpi.runtime.solver.collect import collect
from dsg_mpi.runtime.solver.solver import Monitor, Origin, Solver


class Outcome(NamedTuple):
    result: Result
    optimum: Optimum  # of the costs as they were at the end


class Runner:
    """Without deaths, a run is a single segment: one solver, from the first iteration to the last."""

    def __init__(self, listener: Listener, monitors: Sequence[Monitor] = ()) -> None:
        self._listener, self._monitors = listener, monitors
        self._checkpoints: dict[str, Checkpoints] = {}

    def require_suited(self, instance: Instance, methods: Sequence[Any]) -> None:
        """Raise InputError for an instance or a method that this runner cannot handle."""

    def open_checkpoints(
        self, folder: Path, labels: Sequence[str], instance: Instance, identity: dict[str, Any], *, resume: bool
    ) -> bool:
        """Load or clear each method's checkpoints. Return whether one showed that the problem is unchanged."""
        for label in labels:
            checkpoints = self._checkpoints[label] = Checkpoints(folder, label, instance, identity)
            if resume:
                checkpoints.find(self._listener.note)
            else:
                checkpoints.remove_all()  # Rank 0 cannot clear the disks of other hosts.
        return any(checkpoints.verified for checkpoints in self._checkpoints.values())

    # Overflow is how divergence looks, and it is reported as that.
    @np.errstate(all="ignore")
    def run(
        self, instance: Instance, plan: Plan, optimum: Optimum, request: StopRequest, store: InterimStore | None = None
    ) -> Outcome:
        """Run one method to its end, and now and then `store` how far it is. Every process must call it."""

        def store_interim(solver: Solver, fields: dict[str, Any]) -> None:
            if store:
                store(lambda: interim_of(solver, fields))

        listener, checkpoints = self._listener, self._checkpoints.get(plan.label)
        report = None if instance.group.rank else listener.progress
        others = filter(None, [checkpoints, InterimResults(store_interim) if store else None])
        monitors = standard_monitors(instance, optimum, report, *self._monitors, *others)
        solver = Solver(instance, plan, optimum, request, monitors, Origin())
        listener.begin(plan.label, instance.options)
        store_interim(solver, {})
        instance.group.synchronize()
        solver.advance(instance.options.iterations, last=True)
        if checkpoints:
            checkpoints.save(solver)
        result = collect(solver, listener)
        listener.end(result)
        return Outcome(result, solver.optimum)
