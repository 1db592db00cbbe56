"""Nodes with variables of their own that share resources. They agree on prices, and are judged by the allocation."""

import functools
import math
import operator
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Condition
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.methods import built_in
from dsg_mpi.problems.assessment import Assessment, EndPoint, Status, finite_or_none
from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.coupled import reference as central
from dsg_mpi.problems.coupled.cost import PriceCost
from dsg_mpi.problems.coupled.method import PriceAdmm, PriceState
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.units import Floors, floors_of
from dsg_mpi.problems.coupled.verdict import is_optimal
from dsg_mpi.problems.optimum import ErrorRule, Optimum, Reference

UNCONFIRMED = (
    "The nodes stopped, but rounding hid the least cost, so nothing confirms that the allocation is the cheapest. "
    "Give each variable bounds near its real size, and leave the constraints some room."
)
ADVICE = {
    "diverged": "The prices grew without bound. Check that the shared constraints can hold with some room to spare.",
    "stalled": "The prices stood still, but they or the allocation are not optimal. "
    "Make bounds infinite where they only stand for no limit, or lower --tol.",
    "max_iterations": "The accuracy asked for was not reached, and the allocation may break the shared constraints. "
    "Raise --iterations, or pass --tol 0 to ask only for them.",
}


class AllocationOptimum(Optimum):
    """The central solution. It is kept even under --no-reference, since `converged` is judged against it."""

    def __init__(self, found: central.Optimum | None, floors: Floors, constant: float) -> None:
        self.found, self.floors = found, floors
        self.constant = constant  # the part of the cost that no allocation changes

    @property
    def error_kind(self) -> str | None:
        # Errors are relative to the cost and the resources, even where the prices are 0.
        return "relative" if self.reference else None

    @property
    def uncertainty(self) -> float | None:
        return self.found.accuracy if self.found and self.reference else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoupledProblem(Problem):
    """The iterates are the nodes' estimates of the prices, and each cost is a `PriceCost`."""

    outputs: Sequence[Ints]  # for each program, the entry of its allocation that each variable is added into
    summary: dict[str, Any]

    most_growth = 1e100  # The first prices may be 0, or far below the optimal ones.

    @functools.cached_property
    def programs(self) -> list[Program]:
        """One per node of this process."""
        return [cast(PriceCost, cost).program for cost in self.costs]

    @property
    def about(self) -> dict[str, Any]:
        return self.summary

    def resolve(self, options: RunOptions, conditions: Sequence[Condition]) -> RunOptions:
        if options.non_convex:
            raise InputError(
                "shared resources are solved through prices, which needs convex costs. Leave out --non-convex."
            )
        return super().resolve(options, conditions)

    def default_method(self, options: RunOptions, conditions: Sequence[Condition]) -> str:
        return "auto"

    def method_for(self, method: Any, conditions: Sequence[Condition]) -> Any:
        if method is not built_in("auto"):
            raise InputError(f"{method.name} cannot solve a problem with shared resources. Use --method auto.")
        # The network's own refusals would recommend methods that cannot solve this problem.
        if refused := next(filter(PriceAdmm.refuses.get, conditions), None):
            raise InputError(f"shared resources cannot be traded with {refused.value}: {PriceAdmm.refuses[refused]}.")
        return PriceAdmm

    def require_recoverable(self, flag: str) -> None:
        raise InputError(
            f"{flag} cannot be used with shared resources: a node takes its share of them with it, and the rest may "
            f"not meet it. Leave out {flag}."
        )

    def require_changeable(self, what: str, *, predicts: bool = False) -> None:
        super().require_changeable(what)
        if predicts:
            raise InputError("--prediction extrapolates gradients, and shared resources have none. Leave it out.")

    def _checksum(self) -> int:
        arrays = (each for p in self.programs for each in (p.Q, p.c, p.lower, p.upper, *p.private, *p.shared))
        return zlib.crc32(b"".join(array.astype(np.float32).tobytes() for array in arrays))

    def fingerprint(self, start: Floats) -> dict[str, Any]:
        # A linear cost can change and leave the gradient at one point as it was, so the data itself counts too.
        fingerprint = super().fingerprint(start)
        fingerprint["probe"][1] += self._checksum()
        return fingerprint | {"participants": self._checksum()}

    def signature(self, start: Floats) -> list[float] | None:
        return [self._checksum()]

    def find_optimum(self, start: Floats, options: RunOptions, given: Floats | None, notices: Notices) -> Optimum:
        """Solve centrally. This runs even under --no-reference, since it also finds out whether there is a solution."""
        group, programs = self.group, self.programs
        with group.without_timeout():
            optimum = self._without_solution()
            found = optimum.found = central.solve_centrally(group, programs, self.view.nodes, optimum.floors)
        if found is None:
            cause = "rounding hid whether the problem has a solution; it may be barely feasible, or badly scaled"
            if options.target_error:
                group.refuse(f"{cause}. Use --tol in place of --target-error.")
            notices.warn(f"{cause}. Errors are not reported.")
        elif options.reference:
            optimum.reference, optimum.objective = (
                Reference(found.prices, found.price_noise),
                found.cost + optimum.constant,
            )
            # Optimal prices need not be unique, so the error is that of the allocation.
            optimum.error_rule = ErrorRule(self._totals, lambda totals: found.errors(totals, programs[0].shared))
        return optimum

    def _without_solution(self) -> AllocationOptimum:
        floors = floors_of(self.group, self.programs)
        constant = self.group.allreduce(lambda: sum(program.constant for program in self.programs), operator.add)
        return AllocationOptimum(None, floors, constant)

    def _variables(self, state: PriceState) -> list[Floats]:
        return [row[: len(program.c)] for program, row in zip(self.programs, state.allocation, strict=True)]

    def _totals(self, state: PriceState) -> Floats:
        """Return the cost of this process's nodes without their constants, and their excess of each resource."""
        totals = np.zeros(1 + self.dimension)
        for program, p in zip(self.programs, self._variables(state), strict=True):
            totals[0] += program.cost(p)
            totals[1:] += program.excess(p)
        return totals

    def assess(self, end: EndPoint, optimum: Optimum, options: RunOptions, notices: Notices) -> Assessment:
        if not isinstance(optimum, AllocationOptimum):  # The costs have changed, and theirs was not found.
            optimum = self._without_solution()
        group, shared, variables = self.group, self.programs[0].shared, self._variables(end.state)
        totals = group.allreduce(lambda: self._totals(end.state), operator.add)
        broken = shared.violations(totals[1:])
        private = group.allreduce(lambda: max(map(Program.private_violation, self.programs, variables)), max)
        error = float(optimum.found.errors(totals, shared)) if optimum.found else math.inf
        status = self._status(end, optimum, totals)
        advice = UNCONFIRMED if status == "stalled" and not optimum.found else ADVICE.get(status)
        scale = optimum.reference.scale if optimum.reference else 1.0
        is_sound = status != "diverged" and math.isfinite(totals.sum())
        return Assessment(
            status=status,
            advice=advice if options.asks_accuracy or status == "diverged" else None,
            solution=end.mean,
            relative_error=error if is_sound and optimum.reference else None,
            consensus_error=finite_or_none(self.distances(end, end.mean)[0] / scale),
            objective=float(totals[0] + optimum.constant) if is_sound else None,
            gradient_norm=float(np.linalg.norm(broken)) if is_sound else None,
            violation=max(float(broken.max()), private) if is_sound else None,
            extras={"allocation": self._allocation(variables)},
        )

    def _status(self, end: EndPoint, optimum: AllocationOptimum, totals: Floats) -> Status:
        """Return the run's status. It is "converged" only if the central solution confirms allocation and prices."""
        if end.status != "converged" or not end.tol:
            return end.status
        if not optimum.found:
            return "stalled"
        ended = self._variables(end.state), end.mean, totals
        with self.group.without_timeout():
            is_confirmed = is_optimal(self.group, self.programs, *ended, optimum.found, optimum.floors, end.tol)
        return "converged" if is_confirmed else "stalled"

    def _allocation(self, variables: Sequence[Floats]) -> dict[int, Floats]:
        """Return each node's allocation by its number: all of them on rank 0, and elsewhere the process's own."""
        own = [np.bincount(entries, p).astype(float) for entries, p in zip(self.outputs, variables, strict=True)]
        sizes, joined = self.group.gather(np.array([len(p) for p in own])), self.group.gather(np.concatenate(own))
        if self.group.rank:
            return dict(zip(self.view.nodes, own, strict=True))
        return dict(enumerate(np.split(joined, np.cumsum(sizes)[:-1])))
