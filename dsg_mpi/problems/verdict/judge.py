"""Decide whether a run that the nodes stopped has converged, and say what to change if it has not.

All of this is for the report. It runs after the iterations, and every process must make the same calls.
"""

import math
import operator
from typing import TYPE_CHECKING

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.node import UNRELIABLE, Condition
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.assessment import NEGLIGIBLE, ZERO, EndPoint, Status
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.problems.reference.optimum import UNBOUNDED
from dsg_mpi.problems.reference.separation import is_separable
from dsg_mpi.problems.verdict.advice import (
    ILL_CONDITIONED,
    Situation,
    cure_for_divergence,
    cure_for_inexactness,
    why_it_crawls,
)
from dsg_mpi.problems.verdict.conditioning import feature_spread, measure_conditioning
from dsg_mpi.problems.verdict.differences import unresolved_distance
from dsg_mpi.problems.verdict.optimality import Estimate, Flaw, Multipliers, OptimalityTest

if TYPE_CHECKING:
    from dsg_mpi.problems.reference.proximal_search import ProximalSearch

FAR_OFF = 100  # A run has not converged if its error is more than this many times the tolerance.
FINEST = 1e-10  # the least relative error that the test asks for, since it has rounding errors of its own
LEAST_TOL = 1e-13  # the smallest --tol that is worth advising
CRAWL = 100  # A run of fewer iterations gets no explanation of its slowness, which would cost more than the run.
SECOND_OPINION = 5000  # the budget, in gradients, of a search that checks a verdict
ANOTHER_MINIMIZER = (
    "The solution is optimal, but not the point that errors are measured against. "
    "The problem has many minimizers, or a given --optimum is not one."
)
WORSE_REFERENCE = (
    "The solution is optimal, and its objective is below that of the point that errors are measured against. "
    "Disregard the errors."
)
SEPARABLE = (
    "The loss has no minimum: some or all of the classes can be separated, so it falls for ever as the coefficients "
    "grow. Set --l2 above 0."
)
COARSE_DIFFERENCES = (
    "Differences of these values cannot place the optimum as accurately as was asked. Give function_cost a `jac`, "
    "take any large constant out of the cost, scale x to sizes near 1, or ask for less."
)
RAW_FEATURES = "The features differ widely in size. Scale them, as --standardize does."
NON_CONVEX = {
    "converged": "The nodes agree and stand still. As the problem is non-convex, other points may be better.",
    "stalled": "The nodes stood still and stopped, but far from each other. Lengthen the step, or lower --tol.",
}
UNSETTLED = f"The iterates cannot settle, as {UNBOUNDED}"


class Judge:
    """The judge of a smooth convex problem. `x` is the solution that the run reports."""

    def __init__(self, problem: Problem, end: EndPoint, optimum: Optimum, options: RunOptions, x: Floats) -> None:
        self._problem, self._end, self._options, self._x = problem, end, options, x
        self._group, self._costs, self._reference = problem.group, problem.costs, optimum.reference

    def verdict(self, error: float, disagreement: float) -> tuple[Status, str | None]:
        """Return the status and its advice, given the nodes' mean distances from the reference and from x."""
        status = self._end.status
        if not (status == "diverged" or (status in ("converged", "max_iterations") and self._options.asks_accuracy)):
            return status, None
        with self._group.without_timeout():
            if status != "diverged" and self._are_differences_too_coarse():
                return "stalled" if status == "converged" else status, COARSE_DIFFERENCES
            if status == "converged":
                allowed = max(FAR_OFF * self._end.tol * float(np.linalg.norm(self._x)), FAR_OFF * ZERO * self._end.peak)
                return self._confirm(error, are_apart=bool(self._end.tol) and disagreement > allowed)
            if status == "max_iterations" and self._is_separable():
                return status, SEPARABLE
            if self._is_unbounded():
                return status, UNSETTLED
            return status, self._why_it_diverged() if status == "diverged" else self._why_it_ran_out()

    def _are_differences_too_coarse(self) -> bool:
        """Return whether gradients from differences may hide an error that the run should not be left with."""
        if self._options.private or not self._problem.coarsest_differences():
            return False  # Under --private, the curvature may not leave the nodes.
        accuracy = self._options.target_error or self._end.tol * (FAR_OFF if self._end.status == "converged" else 1)
        size = max(float(np.linalg.norm(self._x)), self._end.peak) or 1.0
        return bool(accuracy) and unresolved_distance(self._group, self._costs, self._x) > accuracy * size

    def _confirm(self, error: float, *, are_apart: bool) -> tuple[Status, str | None]:
        """Test the point at which the nodes stopped, since their own test cannot see a direction of tiny moves."""
        x, end = self._x, self._end
        if not end.tol:  # The run met --target-error, which is all that was asked of it.
            return ("stalled", SEPARABLE) if self._is_separable() else ("converged", None)
        test = OptimalityTest(self._group, self._costs, max(FAR_OFF * end.tol, FINEST), FAR_OFF * ZERO * end.peak)
        estimate = test.estimate(x, self._multipliers())
        if self._is_separable(estimate.optimum - x):
            return "stalled", SEPARABLE
        flaw = test.flaw(x, estimate)
        if flaw and not are_apart and (better := self._second_opinion(test, estimate)):
            flaw = test.flaw(x, better)
        if are_apart:
            flaw = flaw or Flaw("they are far from each other", math.inf)
        advice = None
        if not flaw:
            flaw, advice = self._compare_with_reference(test, estimate, error)
        if not flaw:
            return "converged", advice
        if self._is_unbounded():
            return "stalled", UNSETTLED
        return "stalled", f"The nodes stood still and stopped, but {flaw.finding}. {self._cure_for_stall()}"

    def _compare_with_reference(
        self, test: OptimalityTest, estimate: Estimate, error: float
    ) -> tuple[Flaw | None, str | None]:
        """Return a flaw if the reference is far away and has a better objective, or else any advice about it."""
        reference, tol = self._reference, self._end.tol
        if not (reference and error > FAR_OFF * max(tol * reference.scale, reference.uncertainty)):
            return None, None
        ours, theirs = test.objective(self._x), test.objective(reference.x)
        rounding = 1e-13 * abs(ours)
        margin = rounding if test.convexity else max(FAR_OFF * tol * abs(ours), 2 * estimate.gap)
        if ours - theirs > margin and self._is_feasible(reference.x):
            return Flaw("the reference optimum is better", error / (FAR_OFF * tol * reference.scale)), None
        return None, WORSE_REFERENCE if theirs - ours > max(rounding, tol * abs(ours)) else ANOTHER_MINIMIZER

    def _multipliers(self) -> Multipliers | None:
        return None

    def _second_opinion(self, test: OptimalityTest, first: Estimate) -> Estimate | None:
        return None

    def _is_unbounded(self) -> bool:
        return False

    def _is_feasible(self, x: Floats) -> bool:
        return (self._problem.violation(x) or 0.0) <= NEGLIGIBLE * float(np.linalg.norm(x))

    def _is_separable(self, *directions: Floats) -> bool:
        return is_separable(self._group, self._costs, self._x, *directions)

    def _feature_spread(self) -> float | None:
        return feature_spread(self._group, self._costs)

    def _situation(self) -> Situation:
        spread = self._feature_spread()
        return Situation(
            has_prox=bool(self._costs[0].regularizer),
            sampled=not self._problem.gradients.exact,
            compressed=Condition.COMPRESSION in self._end.conditions,
            unreliable=bool(UNRELIABLE.intersection(self._end.conditions)),
            negative_weights=bool(self._problem.view.negative_weights),
            raw_features=spread is not None and spread >= ILL_CONDITIONED,
            has_data=spread is not None,
        )

    def _why_it_crawls(self) -> str | None:
        situation = self._situation()
        cause = why_it_crawls(self._end.method, measure_conditioning(self._group, self._costs, self._x), situation)
        return cause or (RAW_FEATURES if situation.raw_features else None)

    def _cure_for_stall(self) -> str:
        if cause := self._why_it_crawls():
            return cause
        if (tol := self._end.tol) > LEAST_TOL:
            return (
                "Their test compares each move with the norm of all of x, so a large coordinate or a tiny step can end "
                f"a run early. Try --tol {max(tol * 1e-6, LEAST_TOL):.0e}, or shift the large coordinates toward 0."
            )
        return "Rounding hides the moves that are left. Shift and scale the coordinates to sizes near 1."

    def _why_it_ran_out(self) -> str:
        end = self._end
        if end.exact and end.iterations >= CRAWL and (cause := self._why_it_crawls()):
            return cause
        if not end.exact:
            return cure_for_inexactness(self._situation())
        if self._options.epochs:
            return "The accuracy asked for was not reached. Raise --epochs, or leave them out."
        advice = "The accuracy asked for was not reached. Raise --iterations, or pass --tol 0 to ask only for them."
        if not self._reference and not self._is_feasible(self._x):
            advice += " The solution breaks a constraint, so check also that the constraints can all hold."
        return advice

    def _why_it_diverged(self) -> str:
        cure, nodes = cure_for_divergence(self._end.method, self._situation()), self._problem.view.nodes
        own = [(node, *cost.fault) for node, cost in zip(nodes, self._costs, strict=True) if cost.fault]
        if not (faults := self._group.allreduce(lambda: own, operator.add)):
            return f"The iterates grew without bound. {cure}"
        node, has_nan, size = min(faults, key=lambda fault: (not fault[1], fault[2]))
        others = f", and {len(faults) - 1} other nodes' were not finite" if len(faults) > 1 else ""
        what = "NaN" if has_nan else "too large for a float"
        found = f"The gradient of node {node} was {what} at a point of norm {size:.3g}{others}."
        if has_nan:
            cure = "Look in its cost for missing data, 0/0, inf − inf, or the log or root of a negative number."
        return f"{found} {cure}"


class CompositeJudge(Judge):
    """With regularizers, the test also needs their subgradients, and a search may overrule it."""

    def _multipliers(self) -> Multipliers | None:
        return Multipliers(self._end.x, self._end.subgradients, self._end.prox_step)

    def _search(self, start: Floats, subgradients: Floats | None = None) -> "ProximalSearch | None":
        """Return a search from `start`. Under --no-reference, return None if it would need a user's prox.

        Such a prox may be slow, or fail at unusual steps.
        """
        from dsg_mpi.problems.costs.user_regularizer import UserRegularizer
        from dsg_mpi.problems.reference.proximal_search import ProximalSearch

        has_own = any(isinstance(cost.regularizer, UserRegularizer) for cost in self._costs)
        if not self._options.reference and self._group.allreduce(lambda: has_own, operator.or_):
            return None
        return ProximalSearch(self._group, self._costs, start, subgradients)

    def _second_opinion(self, test: OptimalityTest, first: Estimate) -> Estimate | None:
        """Estimate the error by a search, since Newton's step ignores some constraints and may overstate it."""
        x, search = self._x, self._search(self._x, self._end.subgradients)
        found = search.advance(SECOND_OPINION) if search else None
        if not found:
            return None
        least = test.objective(found.x)
        return first._replace(optimum=found.x, error=abs(x - found.x), gap=abs(test.objective(x) - least), least=least)

    def _is_unbounded(self) -> bool:
        search = None if self._reference else self._search(self._end.start[0])
        if not (search and search.may_be_unbounded):
            return False
        search.advance(SECOND_OPINION)
        return search.unbounded


class NonConvexJudge(Judge):
    """Without convexity, the report can confirm only that the nodes agree."""

    def _confirm(self, error: float, *, are_apart: bool) -> tuple[Status, str | None]:
        status: Status = "stalled" if are_apart else "converged"
        return status, NON_CONVEX[status] if self._end.tol else None

    def _why_it_crawls(self) -> str | None:
        return None
