"""Decide whether a run that the nodes stopped has converged, and say what to change if it has not.

All of it is for the report: it runs after the iterations, on the observer's group. Every process must make the calls.
"""

import math
from typing import NamedTuple

import numpy as np

from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.user_regularizer import UserRegularizer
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
from dsg_mpi.problems.verdict.optimality import Estimate, Flaw, Multipliers, OptimalityTest
from dsg_mpi.results.model import Status
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.setup.plan import Plan
from dsg_mpi.runtime.solver.stopping import ZERO

FAR_OFF = 100  # times the tolerance
FINEST = 1e-10  # the least relative error that the test asks for, since it has rounding errors of its own
LEAST_TOL = 1e-13  # that is worth advising
CRAWL = 100  # iterations. A shorter run has no need of an explanation, which would cost more than the run
SECOND_OPINION = 5000  # gradients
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
RAW_FEATURES = "The features differ widely in size. Scale them, as --standardize does."
NON_CONVEX = {
    "converged": "The nodes agree and stand still. As the problem is non-convex, other points may be better.",
    "stalled": "The nodes stood still and stopped, but far from each other. Lengthen the step, or lower --tol.",
}


class End(NamedTuple):
    """Where a run ended."""

    status: Status  # as the nodes had it
    iterations: int
    iterates: Floats  # of the nodes here
    solution: Floats
    error: float  # the nodes' mean distance from the reference
    disagreement: float  # their mean distance from the solution
    peak: float  # the largest norm that an iterate has had


def judge(instance: Instance, plan: Plan, node: NetworkNode, end: End) -> tuple[Status, str | None]:
    """The status to report, and the advice that goes with it."""
    status, asked = end.status, instance.options.asks_accuracy
    if not (status == "diverged" or (status in ("converged", "max_iterations") and asked)):
        return status, None
    with instance.group.without_timeout():
        if status == "converged":
            return _judge_convergence(instance, plan, node, end)
        if status == "max_iterations" and is_separable(instance.group, instance.costs, end.solution):
            return status, SEPARABLE
        if _is_unbounded(instance, node, end):
            return status, f"The iterates cannot settle, as {UNBOUNDED}"
        if status == "diverged":
            return status, _why_it_diverged(instance, plan)
        return status, _why_it_ran_out(instance, plan, end)


def _judge_convergence(instance: Instance, plan: Plan, node: NetworkNode, end: End) -> tuple[Status, str | None]:
    x, accuracy = end.solution, FAR_OFF * plan.tol
    apart = bool(plan.tol) and end.disagreement > max(accuracy * float(np.linalg.norm(x)), FAR_OFF * ZERO * end.peak)
    if instance.non_convex:
        status: Status = "stalled" if apart else "converged"
        return status, NON_CONVEX[status] if plan.tol else None
    if not plan.tol:  # The run met --target-error, which is all that was asked of it.
        return ("stalled", SEPARABLE) if is_separable(instance.group, instance.costs, x) else ("converged", None)

    test = OptimalityTest(instance.group, instance.costs, max(accuracy, FINEST), FAR_OFF * ZERO * end.peak)
    multipliers = Multipliers(end.iterates, node.subgradients, node.prox_step) if node.has_prox else None
    estimate = test.estimate(x, multipliers)
    if is_separable(instance.group, instance.costs, x, estimate.optimum - x):
        return "stalled", SEPARABLE
    flaw = test.flaw(x, estimate)
    if flaw and multipliers and not apart and (better := _second_opinion(instance, test, x, multipliers, estimate)):
        flaw = test.flaw(x, better)
    if apart:
        flaw = flaw or Flaw("they are far from each other", math.inf)

    advice, reference = None, instance.reference
    if not flaw and reference and end.error > FAR_OFF * max(plan.tol * reference.scale, reference.uncertainty):
        # The reference is one more candidate, and counts against the run only if it is the better one.
        ours, theirs = test.objective(x), test.objective(reference.x)
        rounding = 1e-13 * abs(ours)
        margin = rounding if test.convexity else max(accuracy * abs(ours), 2 * estimate.gap)
        if ours - theirs > margin and _is_feasible(instance, reference.x):
            flaw = Flaw("the reference optimum is better", end.error / (accuracy * reference.scale))
        advice = WORSE_REFERENCE if theirs - ours > max(rounding, plan.tol * abs(ours)) else ANOTHER_MINIMIZER
    if not flaw:
        return "converged", advice
    if _is_unbounded(instance, node, end):
        return "stalled", f"The iterates cannot settle, as {UNBOUNDED}"
    return "stalled", f"The nodes stood still and stopped, but {flaw.finding}. {_cure_for_stall(instance, plan, end)}"


def _second_opinion(
    instance: Instance, test: OptimalityTest, x: Floats, multipliers: Multipliers, first: Estimate
) -> Estimate | None:
    """Newton's step does not see all that constraints do to hold x, so it may overstate the error. A search does."""
    from dsg_mpi.problems.reference.proximal_search import ProximalSearch

    if not _may_search(instance):
        return None
    found = ProximalSearch(instance.group, instance.costs, x, multipliers.subgradients).advance(SECOND_OPINION)
    if not found:
        return None
    least = test.objective(found.x)
    return first._replace(optimum=found.x, error=abs(x - found.x), gap=abs(test.objective(x) - least), least=least)


def _may_search(instance: Instance) -> bool:
    """With --no-reference, a user's prox is not searched with: it may be dear, or fail at steps unlike the run's."""
    own = any(isinstance(cost.regularizer, UserRegularizer) for cost in instance.costs)
    return bool(instance.options.reference) or not instance.group.allreduce(lambda: own, max)


def _is_feasible(instance: Instance, x: Floats) -> bool:
    if not instance.costs[0].regularizer:
        return True
    from dsg_mpi.problems.reference.composite import NEGLIGIBLE, violation

    return (violation(instance, x) or 0.0) <= NEGLIGIBLE * float(np.linalg.norm(x))


def _is_unbounded(instance: Instance, node: NetworkNode, end: End) -> bool:
    if not node.has_prox or instance.reference or instance.non_convex or instance.coupling:
        return False
    from dsg_mpi.problems.reference.proximal_search import ProximalSearch

    if not _may_search(instance):
        return False
    search = ProximalSearch(instance.group, instance.costs, instance.start[0])
    if search.may_be_unbounded:
        search.advance(SECOND_OPINION)
    return search.unbounded


def _situation(instance: Instance) -> Situation:
    impairments, spread = instance.impairments, feature_spread(instance.group, instance.costs)
    return Situation(
        has_prox=bool(instance.costs[0].regularizer),
        sampled=bool(instance.sampling),
        compressed=bool(impairments.compress),
        unreliable=bool(instance.view.directed or impairments.asynchronous or impairments.anywhere("packet_loss")),
        negative_weights=bool(instance.view.negative_weights),
        raw_features=spread is not None and spread >= ILL_CONDITIONED,
        has_data=spread is not None,
    )


def _why_it_crawls(instance: Instance, plan: Plan, x: Floats) -> str | None:
    situation = _situation(instance)
    cause = why_it_crawls(plan.method, measure_conditioning(instance.group, instance.costs, x), situation)
    return cause or (RAW_FEATURES if situation.raw_features else None)


def _cure_for_stall(instance: Instance, plan: Plan, end: End) -> str:
    if cause := _why_it_crawls(instance, plan, end.solution):
        return cause
    if plan.tol > LEAST_TOL:
        return (
            "Their test compares each move with the norm of all of x, so a large coordinate or a tiny step can end a "
            f"run early. Try --tol {max(plan.tol * 1e-6, LEAST_TOL):.0e}, or shift the large coordinates toward 0."
        )
    return "Rounding hides the moves that are left. Shift and scale the coordinates to sizes near 1."


def _why_it_ran_out(instance: Instance, plan: Plan, end: End) -> str:
    worth_explaining = plan.exact and end.iterations >= CRAWL and not instance.non_convex
    if worth_explaining and (cause := _why_it_crawls(instance, plan, end.solution)):
        return cause
    if instance.sampling and not plan.exact:
        return cure_for_inexactness(_situation(instance))
    if instance.options.epochs:
        return "The accuracy asked for was not reached. Raise --epochs, or leave them out."
    if not plan.exact:
        return cure_for_inexactness(_situation(instance))
    advice = "The accuracy asked for was not reached. Raise --iterations, or pass --tol 0 to ask only for them."
    if not instance.reference and not _is_feasible(instance, end.solution):
        advice += " The solution breaks a constraint, so check also that the constraints can all hold."
    return advice


def _why_it_diverged(instance: Instance, plan: Plan) -> str:
    cure = cure_for_divergence(plan.method, _situation(instance))
    own = [(node, *cost.fault) for node, cost in zip(instance.view.nodes, instance.costs, strict=True) if cost.fault]
    if not (faults := instance.group.allreduce(lambda: own, lambda a, b: a + b)):
        return f"The iterates grew without bound. {cure}"
    node, has_nan, size = min(faults, key=lambda fault: (not fault[1], fault[2]))
    others = f", and {len(faults) - 1} other nodes' were not finite" * (len(faults) > 1)
    what = "NaN" if has_nan else "too large for a float"
    found = f"The gradient of node {node} was {what} at a point of norm {size:.3g}{others}."
    if has_nan:
        return f"{found} Look in its cost for missing data, 0/0, inf − inf, or the log or root of a negative number."
    return f"{found} {cure}"
