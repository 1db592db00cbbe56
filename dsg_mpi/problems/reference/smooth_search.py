"""Find the optimum of a smooth problem, to measure errors against. Nodes reveal only sums of gradients and Hessians."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.descent import Descent
from dsg_mpi.problems.optimum import Reference
from dsg_mpi.problems.reference.preconditioner import Preconditioner
from dsg_mpi.problems.reference.total import TotalCost
from dsg_mpi.problems.verdict.optimality import confirms

NEWTON_UP_TO = 400  # dimensions
MOST_NEWTON_STEPS, MOST_STEPS = 300, 5000


class Progress(NamedTuple):
    spent: float  # gradients of the sum, with each Hessian counted as the gradients that take as long
    gradient_norm: float  # of the sum, at the search's latest point


class ReferenceSearch:
    """Rank 0 minimizes the sum, and the others evaluate their costs for it. Every process must make the same calls.

    Small problems take Newton's method. Others take L-BFGS, preconditioned by the summed curvature.
    """

    unbounded = False  # This search does not test for an unbounded problem.

    def __init__(self, group: Group, costs: Sequence[LocalCost], start: Floats) -> None:
        self._group, self._costs = group, costs
        self._total, self._start = TotalCost(group, costs), start
        self._newton = self._total.outline.has_hessian and len(start) <= NEWTON_UP_TO
        self._descent: Descent | None = None
        self._preconditioner = None if self._newton else Preconditioner(self._total)
        self._steps = 0
        self.reference: Reference | None = None
        self.ended = False  # The search ends with a reference at rounding level, or when there seems to be no minimum.
        self.progress = Progress(0.0, math.nan)

    def advance(
        self,
        budget: float = math.inf,
        progress: Callable[[Progress], None] | None = None,
        *,
        hint: Floats | None = None,
        accuracy: float = 0.0,
    ) -> Reference | None:
        """Search on until `budget` more is spent. The last step may overrun it by a line search and a Hessian.

        `hint` is a point that may be nearer the optimum, such as a run's result. With `accuracy`, the search
        returns early once a known μ proves that the relative error is below it. A later call can improve that point.
        Only rank 0's arguments count.
        """
        if not self.ended:
            state = self._total.run_on_root(lambda: self._search(budget, progress, hint, accuracy))
            self.reference, self.ended, self.progress = state
            if self.ended and (found := self.reference):
                self.reference = (
                    found if confirms(self._group, self._costs, found.x, found.zero_norm(self._start)) else None
                )
        return self.reference

    def _search(
        self, budget: float, report: Callable[[Progress], None] | None, hint: Floats | None, accuracy: float
    ) -> Any:
        total, limit = self._total, self._total.spent + budget
        if self._descent is None:
            self._descent = Descent(total.gradient, self._start, hessian=total.hessian if self._newton else None)
        descent, found = self._descent, None
        # Where there are many minimizers, the reference is the one nearest the start, so it must not jump.
        if hint is not None and np.isfinite(hint).all() and total.convexity:
            descent.jump(hint)
        most_steps = MOST_NEWTON_STEPS if self._newton else MOST_STEPS
        while not found and self._steps < most_steps:
            distance = float(np.linalg.norm(descent.g)) / total.convexity if total.convexity else math.inf
            if distance < accuracy * np.linalg.norm(descent.x):
                return Reference(descent.x, distance), False, self._progress(descent)
            if total.spent >= limit:
                break
            if self._preconditioner:
                self._preconditioner.renew_if_due(descent, limit)
            found, self._steps = descent.step(), self._steps + 1
            if found and not found.found and descent.precondition:
                # A preconditioner from a flat region has made the search overflow, so it starts again without one.
                descent = self._descent = Descent(total.gradient, self._start)
                found = self._preconditioner = None
            if report:
                report(self._progress(descent))
        reference = Reference(found.x, found.uncertainty) if found and found.found else None
        ended = bool(found) or self._steps >= most_steps
        return reference, ended, self._progress(descent)

    def _progress(self, descent: Descent) -> Progress:
        return Progress(self._total.spent, float(np.linalg.norm(descent.g)))


def find_reference(
    group: Group,
    costs: Sequence[LocalCost],
    start: Floats,
    *,
    budget: float = math.inf,
    progress: Callable[[Progress], None] | None = None,
) -> Reference | None:
    """Return the optimum, or None if it is not found within the budget. A `ReferenceSearch` can be continued."""
    return ReferenceSearch(group, costs, start).advance(budget, progress)
