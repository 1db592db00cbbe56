"""Seek the optimum centrally, within a share of the run's own work."""

import math
import operator
import time
from collections.abc import Callable
from typing import Protocol

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.costs.base import summed_objective
from dsg_mpi.problems.optimum import Optimum, Reference
from dsg_mpi.problems.reference.separation import is_separable
from dsg_mpi.problems.reference.smooth_search import Progress

SHARE = 0.1  # The search may spend this share of a run's gradients.
FREE_SECONDS = 3.0  # Any search may spend this long on arithmetic, however short the run.
SECONDS_PER_OPERATION = 1e-9
SHORT_RUN = 200  # the iterations that a run which stops by itself is assumed to last
WORTH_STARTING = 50  # A search does not start with a budget of fewer gradients.
ACCURACY = 1e-10
UNBOUNDED = (
    "the problem is unbounded: the objective falls without end along a direction that the constraints allow. "
    "Add --bounds or another constraint, or raise the penalty."
)


class Search(Protocol):
    """A search for the reference that can be continued. See `ReferenceSearch.advance`."""

    ended: bool
    unbounded: bool

    def advance(
        self,
        budget: float,
        progress: Callable[[Progress], None] | None = ...,
        *,
        hint: Floats | None = ...,
        accuracy: float = ...,
    ) -> Reference | None: ...


class SearchedOptimum(Optimum):
    """The optimum of a convex problem with one shared x. Its search may be put off, and continued after a run."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._search: Search | None = None

    @property
    def is_pending(self) -> bool:
        return self._search is not None

    def seek(self, search: Search, start: Floats, options: RunOptions, notices: Notices) -> None:
        """Search before the first method. Refuse an unbounded problem, or options that need what is not found."""
        is_required = bool(options.target_error) or "objective-gap" in options.measure
        budget = math.inf if is_required or options.full_reference else self._budget(start, options)
        self._search = search
        if budget >= WORTH_STARTING:
            self._advance(search, budget, None, notices)
        if self.reference:
            return
        if search.unbounded:
            self._problem.group.refuse(UNBOUNDED)
        if not search.ended:
            notices.note(
                "Finding the optimum would take a large share of the run, so the gradient norm is reported in place of "
                "errors. --full-reference seeks it all the same."
            )
            return
        cause = "no reference optimum was found: the sum of the costs may have no minimum, or be too ill-conditioned"
        if is_required:
            instead = "use --tol in place of --target-error" if options.target_error else "use --measure objective"
            self._problem.group.refuse(f"{cause}. Scale the features, raise --l2, give --optimum, or {instead}.")
        notices.warn(f"{cause}. Errors are not reported.")

    def refine(self, gradients: float, solution: Floats, notices: Notices) -> None:
        if self._search and SHARE * gradients >= WORTH_STARTING:
            self._advance(self._search, SHARE * gradients, solution, notices)
            if self.reference:
                notices.note("The optimum was found after all. Errors are known from here on.")

    def adopt(self, reference: Reference, notices: Notices) -> None:
        if reference.is_zero:
            notices.note("The optimum is 0, so errors are absolute, not relative.")
        problem, self.reference = self._problem, reference
        self.objective = problem.group.allreduce(lambda: summed_objective(problem.costs, reference.x), operator.add)

    def _advance(self, search: Search, budget: float, hint: Floats | None, notices: Notices) -> None:
        def show(progress: Progress) -> None:
            notices.waiting("seeking the optimum, {:,.0f} gradients spent, gradient norm {:.1e}".format(*progress))

        reference = search.advance(budget, show, hint=hint, accuracy=0.0 if hint is None else ACCURACY)
        if reference or search.ended:
            self._search = None
        # On separable data the search ends at a huge point where the loss is flat, and that is no optimum.
        if reference and not is_separable(self._problem.group, self._problem.costs, reference.x):
            self.adopt(reference, notices)

    def _budget(self, start: Floats, options: RunOptions) -> float:
        """Return how many gradients of the whole sum the search may spend."""
        problem = self._problem

        def own_seconds() -> float:
            began, estimated = time.thread_time(), 0.0
            for cost, row in zip(problem.costs, start, strict=True):
                if cost.operations is None:
                    cost.gradient(row.copy())
                estimated += (cost.operations or 0) * SECONDS_PER_OPERATION
            return estimated or time.thread_time() - began

        seconds = problem.group.allreduce(own_seconds, operator.add)
        passes = options.iterations / problem.gradients.epoch
        passes = min(passes, SHORT_RUN) if options.tol else passes
        # Setting up and reporting on a large network takes long in any case.
        free = FREE_SECONDS * max(1.0, problem.view.size / 100) / max(seconds, 1e-9)
        return max(free, SHARE * passes * len(options.method))
