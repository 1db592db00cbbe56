"""Store the curves now and then, so that a run can be reported on while it goes on, or after it was killed."""

import time
from collections.abc import Callable
from typing import Any

from dsg_mpi.results.interim import Interim
from dsg_mpi.runtime.solver.solver import Monitor, Solver

# The seconds between two stores are this share of the time so far, within these limits.
SHARE, SHORTEST_GAP, LONGEST_GAP = 0.25, 2.0, 30.0

# It is given a function that returns the figures, which only the coordinator has to call.
InterimStore = Callable[[Callable[[], Interim]], None]


class InterimResults(Monitor):
    """The nodes agree on the moment by their votes, so without the observer this makes no collective call.

    `store` is called on every process, with the solver and the fields of `Result` that were gathered for it.
    The run's clock stands still meanwhile, so that times do not depend on whether a run has a folder.
    """

    def __init__(self, store: Callable[[Solver, dict[str, Any]], None]) -> None:
        self._store = store

    def attach(self, solver: Solver) -> None:
        self._begun = time.monotonic()
        solver.voting.hold_at = self._begun + SHORTEST_GAP

    def visit(self, solver: Solver) -> None:
        voting = solver.voting
        if not voting.is_held:
            return
        if solver.status is None:
            self._bring_up_to_date(solver)
            solver.start_clock()
        now = time.monotonic()
        voting.is_held, voting.hold_at = False, now + min(max(SHARE * (now - self._begun), SHORTEST_GAP), LONGEST_GAP)

    def _bring_up_to_date(self, solver: Solver) -> None:
        if not solver.instance.options.observer:
            self._store(solver, {})
            return
        group = solver.instance.group
        fields: dict[str, Any] = {}
        with group.without_timeout():  # Evaluating the measures and writing the file may take long.
            for monitor in solver.monitors:
                monitor.flush()
                fields |= monitor.result_fields() if monitor.has_interim_fields else {}
            group.each(lambda: self._store(solver, fields))


def interim_of(solver: Solver, fields: dict[str, Any]) -> Interim:
    """Return what this process knows of a run whose nodes never change."""
    history = solver.instance.problem.gradients.with_epochs(solver.history())
    figures = {"iterations": solver.iteration, "rounds": solver.node.rounds, "loop_seconds": solver.seconds}
    return Interim(figures | fields, history)
