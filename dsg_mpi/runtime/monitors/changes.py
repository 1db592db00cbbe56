"""Under --change-every: replace the costs on schedule, and record how well the nodes track the moving optimum."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.notices import Notices
from dsg_mpi.problems.assessment import finite_or_none
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.runtime.solver.collect import assess_now
from dsg_mpi.runtime.solver.solver import Monitor, Solver

COLUMNS = ("iteration", "relative_error", "regret", "worst_error", "consensus_error")


class ChangingCosts(Monitor):
    """Sample t lasts from iteration t·K to (t + 1)·K. Its error and regret are taken at its end.

    With a prediction of P, the first P of those iterations are spent before the sample is known: on the
    extrapolation of the two samples before it. This monitor must come after the checkpoints.
    """

    key = "changes"
    has_interim_fields = True

    def __init__(self, every: int) -> None:
        self._every = every
        self._installed = 0  # the iteration at which the costs in use were installed
        self._problems: dict[int, Problem] = {}  # the latest few samples
        self._table: list[list[float]] = []  # a row of COLUMNS for each sample that is over

    def attach(self, solver: Solver) -> None:
        self._solver = solver
        self._prediction, self._problems[0] = solver.plan.prediction, solver.instance.problem
        if self._installed:
            self._install(solver, self._installed, adjust=False)
        self.visit(solver)  # A checkpoint may have been written just before a change.

    def next_due(self, iteration: int) -> int:
        start = iteration - iteration % self._every
        return start + self._prediction if iteration < start + self._prediction else start + self._every

    def visit(self, solver: Solver) -> None:
        iteration = solver.iteration
        sample, place = divmod(iteration, self._every)
        if not sample or iteration == self._installed or place not in (0, self._prediction):
            return
        if place == 0 and len(self._table) < sample and solver.instance.options.observer:
            now, least = assess_now(solver), solver.optimum.objective
            regret = np.nan if now.objective is None or least is None else now.objective - least
            row = [iteration, now.relative_error, regret, now.worst_error, now.consensus_error]
            self._table.append([np.nan if value is None else value for value in row])
        if solver.status is None and iteration < solver.instance.options.iterations:
            self._install(solver, iteration, adjust=True)

    def _install(self, solver: Solver, iteration: int, *, adjust: bool) -> None:
        sample, place = divmod(iteration, self._every)
        problem, predicted = self._problem(solver, sample), None
        if place < self._prediction:
            predicted = self._problem(solver, sample - 1).predicted(self._problem(solver, max(sample - 2, 0)))
        is_new = problem is not solver.instance.problem
        solver.change_costs(problem, stepping_on=predicted, adjust=adjust)
        self._installed = iteration
        self._problems = {t: each for t, each in self._problems.items() if t >= sample - 1}
        if is_new:
            # Seeking an optimum takes collective calls, which --no-observer promises not to make.
            solver.optimum = present_optimum(solver, Notices()) if solver.instance.options.observer else Optimum()

    def _problem(self, solver: Solver, sample: int) -> Problem:
        if sample not in self._problems:
            self._problems[sample] = solver.instance.problem.at(sample, solver.instance.start)
        return self._problems[sample]

    def add_columns(self, history: dict[str, Floats]) -> None:
        if not history:
            return
        columns = dict(zip(COLUMNS, np.reshape(self._table, (-1, len(COLUMNS))).T, strict=True))
        iterations, columns["regret"] = columns.pop("iteration"), np.cumsum(columns["regret"])
        kept = np.isin(iterations, history["iteration"])
        rows = np.searchsorted(history["iteration"], iterations[kept])
        for name, values in columns.items():
            history[name] = np.full(len(history["iteration"]), np.nan)
            history[name][rows] = values[kept]

    def result_fields(self) -> dict[str, Any]:
        if not self._table:
            return {}
        _, errors, regrets, *_ = np.array(self._table).T
        error, regret = finite_or_none(errors[len(errors) // 2 :].mean()), finite_or_none(regrets.sum())
        fields: dict[str, Any] = {"tracking": {"samples": len(errors), "error": error, "regret": regret}}
        options, unsolved = self._solver.instance.options, np.flatnonzero(np.isnan(errors))
        if len(unsolved) and options.reference and not options.private and self._solver.status != "diverged":
            fields["advice"] = (
                f"No error is known for {len(unsolved):,} of the samples, first for t = {unsolved[0]}. Check that the "
                "costs there have a minimum, and that their constraints can all hold."
            )
        return fields

    def snapshot(self) -> dict[str, Any]:
        return {"installed": self._installed, "table": np.reshape(self._table, (-1, len(COLUMNS)))}

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        self._installed, self._table = saved["installed"], saved["table"].tolist()


def present_optimum(solver: Solver, notices: Notices) -> Optimum:
    """Return the optimum of the solver's present costs. A run goes on even if they have none."""
    instance = solver.instance
    options = replace(instance.options, full_reference=instance.options.reference)
    try:
        return instance.problem.find_optimum(instance.start, options, None, notices)
    except InputError as error:
        notices.warn(f"the present costs have no optimum, since {error}")
        return Optimum()
