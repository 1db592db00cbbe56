"""The sum of all nodes' costs, for measuring a run from outside. No method ever sees it."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import Form, affordable_forms, form_named
from dsg_mpi.problems.costs.base import LocalCost, outline_of, stacked_gradient
from dsg_mpi.problems.costs.curvature import gradients_for, measure_curvature
from dsg_mpi.problems.costs.descent import EPSILON

T = TypeVar("T")


class TotalCost:
    """The sum of the costs. Only rank 0 may call `gradient`, `hessian` and `curvature`, within `run_on_root`."""

    def __init__(self, group: Group, costs: Sequence[LocalCost]) -> None:
        self._group, self._costs = group, costs
        self._gradients = stacked_gradient(costs) if len(costs) > 1 else lambda x: costs[0].gradient(x[0])[None]
        self.outline, self.convexity = group.allreduce(
            lambda: (outline_of(costs, 0), sum(cost.known_convexity for cost in costs)),
            lambda a, b: (a[0].merged(b[0]), a[1] + b[1]),
        )
        self.form = affordable_forms(self.outline.dimension, self.outline.outputs)[0]
        self.spent = 0.0  # in gradients

    def run_on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 while the others serve its requests, and return its result on every process."""
        if self._group.rank == 0:
            result = work()
            return self._group.broadcast(lambda: (None, result))[1]
        while True:
            question, details = self._group.broadcast(lambda: (None, None))
            if question is None:
                return details  # type: ignore[return-value]
            self._answer(question, details)

    def gradient(self, x: Floats) -> tuple[Floats, float]:
        """Return the gradient, and the size of the terms that were added up to give it."""
        self.spent += 1
        gradient, size = self._ask("_own_gradient", x)
        return gradient, size

    def hessian(self, x: Floats) -> Floats:
        return self.curvature(form_named("full", len(x), 1), x, x).reshape(len(x), -1)

    def curvature(self, form: Form, x: Floats, earlier: Floats | None) -> Floats:
        self.spent += self.price(form)
        return self._ask("_own_curvature", form.name, x, earlier)[0]

    def price(self, form: Form) -> float:
        """Return what measuring the curvature in this form costs, in gradients."""
        return gradients_for(form, self.outline)

    def _ask(self, question: str, *details: Any) -> Any:
        """From rank 0, make every process call the method named `question`, and return the sum of the results."""
        self._group.broadcast(lambda: (question, details))
        return self._answer(question, details)

    def _answer(self, question: str, details: Any) -> Any:
        return self._group.allreduce(lambda: getattr(self, question)(*details), add)

    def _own_gradient(self, x: Floats) -> tuple[Floats, float]:
        rows = self._gradients(np.tile(x, (len(self._costs), 1)))
        size = float(np.linalg.norm(rows, axis=1).sum())
        for cost in self._costs:
            if cost.differences:  # The terms of such a gradient are values over widths, which are far larger.
                size += float(np.linalg.norm(cost.differences.rounding(cost.value, x))) / EPSILON / 4
        return rows.sum(axis=0), size

    def _own_curvature(self, name: str, x: Floats, earlier: Floats | None) -> tuple[Floats]:
        form = form_named(name, len(x), self.outline.outputs)
        return (reduce(operator.add, (measure_curvature(cost, form, x, earlier)[0] for cost in self._costs)),)
