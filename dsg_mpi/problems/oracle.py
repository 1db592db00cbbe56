"""Exact gradients, proximal operators and curvature of the costs in one process, for one run."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of, stacked_gradient
from dsg_mpi.problems.costs.user import UserCost

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form


class CostOracle:
    """The `Oracle` of a list of costs. With `stacked`, a point has one row per cost."""

    asleep: Bools | None = None
    rows_read = 0

    def __init__(self, costs: Sequence[LocalCost], *, stacked: bool) -> None:
        self.costs, self.count, self.dimension, self.dtype = costs, len(costs), costs[0].dimension, costs[0].dtype
        self.may_keep_x = isinstance(costs[0], UserCost)
        self.gradient: Callable[[Floats], Floats] = stacked_gradient(costs) if stacked else costs[0].gradient
        self.prox: Callable[[Floats, Any], Floats] | None = None
        if regularizers := regularizers_of(costs):
            from dsg_mpi.problems.costs.prox import stacked_prox

            self.prox = stacked_prox(regularizers) if stacked else regularizers[0].prox
        for cost in costs:
            cost.fault = None  # An earlier method may have met a gradient that was not finite.

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> tuple[Floats, int]:
        from dsg_mpi.problems.costs.curvature import measure_curvature

        before = [None] * self.count if earlier is None else np.atleast_2d(earlier)
        points = zip(self.costs, np.atleast_2d(x), before, strict=True)
        measured = [measure_curvature(cost, form, here, there) for cost, here, there in points]
        return np.array([matrix for matrix, _ in measured]), sum(calls for _, calls in measured)

    def minimize(self, linear: Floats, pull: Any, centre: Floats) -> tuple[Floats, int]:
        from dsg_mpi.problems.costs.subproblem import solve_subproblem

        pulls = np.broadcast_to(pull, (self.count, 1))[:, 0].tolist()
        problems = zip(self.costs, np.atleast_2d(linear), pulls, np.atleast_2d(centre), strict=True)
        solved = [solve_subproblem(*problem) for problem in problems]
        return np.array([x for x, _ in solved]), sum(calls for _, calls in solved)

    def faults(self) -> dict[str, Any]:
        """Return, for a checkpoint, which costs have had a gradient that was not finite."""
        return {str(k): cost.fault for k, cost in enumerate(self.costs) if cost.fault}

    def restore_faults(self, saved: dict[str, Any]) -> None:
        for k, (has_nan, size) in saved.items():
            self.costs[int(k)].fault = bool(has_nan), float(size)

    def snapshot(self) -> dict[str, Any]:
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        pass
