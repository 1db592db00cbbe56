"""Measures of the nodes' mean: the objective, the gradient's norm, the test score, and the user's own.

They cost about as much as an iteration each, so they are taken only now and then. The means are
kept, and evaluated many at a time, so that the nodes seldom wait for each other.
"""

import math
from typing import Any

import numpy as np

from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, describe
from dsg_mpi.problems.costs.base import summed_gradient, summed_objective
from dsg_mpi.runtime.setup.instance import Instance

ITERATIONS_PER_MEASURE = 16  # between samples, at the least
SAMPLES_PER_DOUBLING = 32
SAMPLES_PER_EPOCH = 2  # at the least, with batches
FEWEST_SAMPLES = 4  # of a model's run
KEPT_ENTRIES = 2**19


class Measures:
    def __init__(self, instance: Instance, node: NetworkNode) -> None:
        self._instance, self._node, self._own = instance, node, instance.own_measures
        built_in = [name.replace("-", "_") for name in instance.options.measure if ":" not in name]
        if (instance.sampling or instance.non_convex) and "objective" not in built_in:
            built_in.append("objective")  # the loss curve
        if (instance.search or instance.non_convex) and "gradient_norm" not in built_in:
            built_in.append("gradient_norm")  # in place of the errors
        self.names = [*built_in, *([f"test_{instance.test.score}"] if instance.test else []), *self._own]
        # Powers of two, so that thinning a long history never drops a sample.
        self._least_gap = ITERATIONS_PER_MEASURE * 2 ** math.ceil(math.log2(max(len(self.names), 1)))
        if instance.sampling:  # A measure reads all rows, and an iteration only a few.
            self._least_gap = 2 ** int(instance.sampling.epoch / SAMPLES_PER_EPOCH / 2).bit_length()
        self._has_module = bool(instance.costs[0].module)
        if instance.sampling and self._has_module:  # Its measures take about as long as an epoch.
            gap = min(instance.sampling.epoch, instance.sampling.length / FEWEST_SAMPLES)
            self._least_gap = 2 ** round(math.log2(max(gap, 1)))
        self._gradient = summed_gradient(instance.costs) if "gradient_norm" in self.names else None
        self._iterations: list[int] = []
        self._sums: list[Floats] = []
        self._subgradients: list[Floats] = []  # of the r_i here, beside each of those sums
        self._table = np.empty((0, 1 + len(self.names)))

    def next_due(self, iteration: int) -> int:
        """The first iteration after this one at which to sample."""
        grown = 2 ** (iteration // SAMPLES_PER_DOUBLING).bit_length() // 2
        gap = self._instance.options.measure_every or max(self._least_gap, grown)
        return iteration - iteration % gap + gap

    def sample(self, iteration: int, x: Floats) -> None:
        self._iterations.append(iteration)
        self._sums.append(np.atleast_2d(x).sum(axis=0))
        if self._gradient and self._node.has_prox:
            self._subgradients.append(self._node.subgradients.sum(axis=0))
        if len(self._sums) * x.shape[-1] >= KEPT_ENTRIES:
            self.flush()

    def flush(self) -> None:
        if not self._sums:
            return
        sums = np.array(self._sums)
        self._instance.group.start_sum(sums)()
        means = sums / self._instance.view.size
        subgradients = np.array(self._subgradients)
        if self._subgradients:
            self._instance.group.start_sum(subgradients)()
        # A module is made ready for one point at a time.
        parts = [slice(k, k + 1) for k in range(len(means))] if self._has_module else [slice(None)]
        values = np.concatenate([self._evaluate(means[part], subgradients[part]) for part in parts])
        rows = np.column_stack([self._iterations, values])
        self._table, self._iterations, self._sums = np.concatenate([self._table, rows]), [], []
        self._subgradients.clear()

    def _evaluate(self, means: Floats, subgradients: Floats) -> Floats:
        """A row of the measures for each point."""
        instance, found = self._instance, {}
        sound = np.isfinite(means).all(axis=1)
        points = means[sound]

        if self._has_module and len(points):
            from dsg_mpi.problems.models.nodes import settled_state

            settled_state(instance.group, instance.costs, points[0])

        def total(own: Any) -> Floats:
            values = np.array([own(x) for x in points], dtype=np.float64)
            instance.group.start_sum(values)()
            return values

        if {"objective", "objective_gap"} & set(self.names):
            found["objective"] = total(lambda x: summed_objective(instance.costs, x))
            found["objective_gap"] = found["objective"] - (instance.optimal_objective or 0.0)
        if self._gradient:
            gradients = total(self._gradient).reshape(points.shape)
            if len(subgradients):
                gradients += subgradients[sound]
            found["gradient_norm"] = np.linalg.norm(gradients, axis=1)
        if instance.test:
            totals = total(instance.test.totals).reshape(-1, 2)
            found[f"test_{instance.test.score}"] = np.array([instance.test.finish(each) for each in totals])
        for name, function in self._own.items():
            found[name] = total(lambda x: 0.0 if instance.group.rank else float(function(x.copy())))  # noqa: B023
        values = np.full((len(means), len(self.names)), np.nan)
        values[sound] = np.column_stack([found[name] for name in self.names])
        return values

    def columns(self, history: Floats, last: int, x: Floats) -> dict[str, Floats]:
        """Each measure beside the history's iterations, NaN where it was not taken. The last one is always taken."""
        self.take_last(last, x)
        return self.beside(history)

    def take_last(self, last: int, x: Floats) -> None:
        if last not in self._table[:, 0] and last not in self._iterations:
            self.sample(last, x)
        self.flush()

    def beside(self, history: Floats) -> dict[str, Floats]:
        taken = self._table[np.isin(self._table[:, 0], history)]
        values = np.full((len(history), len(self.names)), np.nan)
        values[np.searchsorted(history, taken[:, 0])] = taken[:, 1:]
        return dict(zip(self.names, values.T, strict=True))

    def snapshot(self) -> dict[str, Any]:
        self.flush()
        return dict(zip(("iteration", *self.names), self._table.T, strict=True))

    def restore(self, saved: dict[str, Any]) -> None:
        lacking = np.full(len(saved.get("iteration", ())), np.nan)
        self._table = np.column_stack([saved.get(name, lacking) for name in ("iteration", *self.names)])


def try_measure(name: str, function: Any, x: Floats) -> None:
    """Refuse now, and not after the run, a function of the user's that cannot serve."""
    try:
        float(function(x.copy()))
    except Exception as error:
        raise InputError(
            f"the measure {name} must take x, an array of {len(x)} numbers, and return one number. {describe(error)}"
        ) from None
