"""Measures of the nodes' mean: the objective, the gradient's norm, the test score, and the user's own.

Each costs about as much as an iteration, so they are sampled only now and then. The means are kept and
evaluated many at a time, so that the nodes seldom wait for each other.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.options.references import is_code
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.solver.solver import Monitor, Solver

SAMPLES_PER_DOUBLING = 32  # of the number of iterations
KEPT_ENTRIES = 2**19


def measure_names(instance: Instance, optimum: Optimum) -> list[str]:
    """Return the columns to measure: those that the user asked for, and those that the problem needs."""
    asked = [name.replace("-", "_") for name in instance.options.measure if not is_code(name)]
    return [*dict.fromkeys([*asked, *instance.problem.default_measures(optimum)]), *instance.own_measures]


class Measures(Monitor):
    """It adds its columns beside those of the `Observer`, which must come before it."""

    key = "measures"

    def __init__(self, instance: Instance, optimum: Optimum, names: list[str]) -> None:
        self._instance, self._optimum, self._names = instance, optimum, names
        self._least_gap = instance.problem.measure_gap(len(names))
        self._evaluate = instance.problem.measurer(names)
        self._due = 0
        self._iterations: list[int] = []
        self._sums: list[Floats] = []  # of this process's iterates, at each of those iterations
        self._subgradients: list[Floats] = []  # the same for the subgradients of the regularizers, if they are needed
        self._table = np.empty((0, 1 + len(names)))

    def start(self, solver: Solver) -> None:
        self._sample(solver)

    def next_due(self, iteration: int) -> int:
        # Gaps are powers of two, so that thinning a long history never drops a sample.
        grown = 2 ** (iteration // SAMPLES_PER_DOUBLING).bit_length() // 2
        gap = self._instance.options.measure_every or max(self._least_gap, grown)
        self._due = iteration - iteration % gap + gap
        return self._due

    def visit(self, solver: Solver) -> None:
        if solver.iteration == self._due:
            self._sample(solver)

    def before_change(self, solver: Solver, problem: Problem) -> None:
        self.flush()
        self._instance, self._evaluate = replace(self._instance, problem=problem), problem.measurer(self._names)

    def finish(self, solver: Solver) -> None:
        if solver.iteration not in self._table[:, 0] and solver.iteration not in self._iterations:
            self._sample(solver)
        self.flush()

    def _sample(self, solver: Solver) -> None:
        x = solver.state.x
        self._iterations.append(solver.iteration)
        self._sums.append(np.atleast_2d(x).sum(axis=0))
        if "gradient_norm" in self._names and len(subgradients := solver.node.subgradients):
            self._subgradients.append(subgradients.sum(axis=0))
        if len(self._sums) * x.shape[-1] >= KEPT_ENTRIES:
            self.flush()

    def flush(self) -> None:
        """Evaluate the measures at all the points that have been sampled."""
        if not self._sums:
            return
        group = self._instance.group
        sums, subgradients = np.array(self._sums), np.array(self._subgradients)
        group.start_sum(sums)()
        if self._subgradients:
            group.start_sum(subgradients)()
        means = sums / self._instance.view.size
        values = [self._rows(means[part], subgradients[part]) for part in self._instance.problem.prepared(means)]
        self._table = np.concatenate([self._table, np.column_stack([self._iterations, np.concatenate(values)])])
        self._iterations, self._sums, self._subgradients = [], [], []

    def _rows(self, means: Floats, subgradients: Floats) -> Floats:
        """Return one row of measures per point, which is NaN for a point that is not finite."""
        group, sound = self._instance.group, np.isfinite(means).all(axis=1)
        points = means[sound]
        found = self._evaluate(points, subgradients[sound] if len(subgradients) else None, self._optimum)
        for name, function in self._instance.own_measures.items():
            # Only rank 0 has the function, so the sum hands its values to the other ranks.
            found[name] = np.array([float(function(x.copy())) if function and not group.rank else 0.0 for x in points])
            group.start_sum(found[name])()
        values = np.full((len(means), len(self._names)), np.nan)
        values[sound] = np.column_stack([found[name] for name in self._names])
        return values

    def add_columns(self, history: dict[str, Floats]) -> None:
        iterations = history["iteration"]
        taken = self._table[np.isin(self._table[:, 0], iterations)]
        values = np.full((len(iterations), len(self._names)), np.nan)
        values[np.searchsorted(iterations, taken[:, 0])] = taken[:, 1:]
        history |= dict(zip(self._names, values.T, strict=True))

    def snapshot(self) -> dict[str, Any]:
        self.flush()
        return dict(zip(("iteration", *self._names), self._table.T, strict=True))

    def restore(self, saved: dict[str, Any], iteration: int, *, same_goal: bool) -> None:
        lacking = np.full(len(saved.get("iteration", ())), np.nan)
        self._table = np.column_stack([saved.get(name, lacking) for name in ("iteration", *self._names)])
