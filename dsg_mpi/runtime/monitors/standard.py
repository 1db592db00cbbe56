"""The monitors that a run's options ask for, and the one that reports progress."""

from collections.abc import Callable
from time import perf_counter

from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.runtime.listener import Progress
from dsg_mpi.runtime.monitors.measures import Measures, measure_names
from dsg_mpi.runtime.monitors.observer import Observer
from dsg_mpi.runtime.monitors.timing import Timing
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.solver.solver import Monitor, Solver

REPORT_SECONDS = 0.05


def standard_monitors(
    instance: Instance, optimum: Optimum, report: Callable[[Progress], None] | None, *others: Monitor
) -> list[Monitor]:
    """Return the monitors for one solver, in the order in which they must be called."""
    every = instance.options.change_every
    optimum = Optimum() if every else optimum  # A moving optimum is followed by a monitor of its own.
    observer = Observer(optimum) if instance.options.observer else None
    monitors: list[Monitor] = [observer] if observer else []
    if observer and (names := measure_names(instance, optimum)):
        monitors.append(Measures(instance, optimum, names))
    if not instance.network.stacked:  # Nodes that share a process are computed together, and have no time of their own.
        monitors.append(Timing())
    monitors += others
    if every:
        from dsg_mpi.runtime.monitors.changes import ChangingCosts

        monitors.append(ChangingCosts(every))
    return [*monitors, ProgressMonitor(report, observer)] if report else monitors


class ProgressMonitor(Monitor):
    """Report the iteration and the latest known error, several times per second."""

    def __init__(self, report: Callable[[Progress], None], observer: Observer | None) -> None:
        self._report, self._observer, self._next_time = report, observer, 0.0

    def visit(self, solver: Solver) -> None:
        if (now := perf_counter()) < self._next_time:
            return
        self._next_time = now + REPORT_SECONDS
        iteration, begun = solver.iteration, solver.origin.iteration
        if self._observer:
            errors = self._observer.errors
            self._report(Progress(begun + iteration, errors.latest, begun + errors.known - 1))
        else:
            self._report(Progress(begun + iteration))
