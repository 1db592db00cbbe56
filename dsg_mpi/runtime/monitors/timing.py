"""Divide a rank's time in the iterations into computing and waiting."""

from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.runtime.solver.solver import Monitor, Solver


class Timing(Monitor):
    """The loops that wait for messages count their own time, and all other time counts as computing."""

    key = "timing"
    has_interim_fields = True

    def __init__(self) -> None:
        self._wait = 0.0  # in this run
        self._offset = 0.0  # between that and all the waiting of this process
        self._unmeasured = 0.0  # the seconds before a checkpoint that did not divide them

    def attach(self, solver: Solver) -> None:
        self._solver, self._group = solver, solver.instance.group

    def proceed(self, solver: Solver) -> None:
        self._offset = self._wait - self._group.waited

    def visit(self, solver: Solver) -> None:
        self._wait = self._offset + self._group.waited

    pause = visit

    def seconds(self) -> Floats:
        """Return this rank's seconds of computing and of waiting."""
        total = self._solver.seconds - self._unmeasured
        wait = min(max(self._wait, 0.0), total)
        return np.array([total - wait, wait])

    def result_fields(self) -> dict[str, Any]:
        rows = self._group.gather(self.seconds()[None])
        return {} if rows is None else {"timing": {"compute": rows[:, 0], "wait": rows[:, 1]}}

    def snapshot(self) -> dict[str, Any]:
        return {"wait": self._wait, "unmeasured": self._unmeasured}

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        self._wait, self._unmeasured = saved.get("wait", 0.0), saved.get("unmeasured", self._solver.seconds)
