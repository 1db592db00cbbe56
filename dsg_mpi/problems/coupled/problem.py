"""Where a run on a coupled problem differs from any other: its method, its reference, its errors and its result."""

import math
import operator
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.methods import built_in
from dsg_mpi.methods.base import Condition
from dsg_mpi.problems.coupled.method import PriceAdmm, PriceState
from dsg_mpi.problems.coupled.observer import AllocationObserver
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.reference import Optimum, solve_centrally
from dsg_mpi.problems.coupled.units import floors_of
from dsg_mpi.problems.coupled.verdict import is_optimal
from dsg_mpi.problems.reference.smooth_search import Reference
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.monitors.observer import Observer
from dsg_mpi.runtime.setup.plan import Choice, Plan
from dsg_mpi.runtime.solver.collect import collect
from dsg_mpi.runtime.solver.solver import Loop

if TYPE_CHECKING:
    from dsg_mpi.runtime.setup.instance import Instance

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


class Coupling:
    def __init__(self, programs: list[Program], about: dict[str, Any], outputs: Sequence[Ints] | None) -> None:
        self._outputs = outputs or [np.arange(len(program.c)) for program in programs]
        self._programs, self._shared = programs, programs[0].shared
        self.about = about  # for the summary
        self._optimum: Optimum | None = None

    @property
    def checksum(self) -> int:
        """Of the data, since a linear cost can change and leave a gradient at one point as it was."""
        arrays = (each for p in self._programs for each in (p.Q, p.c, p.lower, p.upper, *p.private, *p.shared))
        return zlib.crc32(b"".join(array.astype(np.float32).tobytes() for array in arrays))

    def method_for(self, choice: Choice, conditions: list[Condition]) -> Choice:
        if choice.method is not built_in("auto"):
            raise InputError(f"{choice.method.name} cannot solve a problem with shared resources. Use --method auto.")
        # Before the general refusals, which would suggest methods that cannot serve here.
        for condition in filter(PriceAdmm.refuses.get, conditions):
            raise InputError(
                f"shared resources cannot be traded with {condition.value}: {PriceAdmm.refuses[condition]}."
            )
        return choice._replace(method=PriceAdmm)

    def find_optimum(self, instance: "Instance", listener: Listener) -> None:
        """Even under --no-reference, since the same search finds out whether there is a solution."""
        group, options = instance.group, instance.options
        with group.without_timeout():
            self._floors = floors_of(group, self._programs)
            self._constant = group.allreduce(lambda: sum(program.constant for program in self._programs), operator.add)
            found = self._optimum = solve_centrally(group, self._programs, instance.view.nodes, self._floors)
        if found is None:
            cause = "rounding hid whether the problem has a solution; it may be barely feasible, or badly scaled"
            if options.target_error:
                group.refuse(f"{cause}. Use --tol in place of --target-error.")
            listener.warn(f"{cause}. Errors are not reported.")
        elif options.reference:
            instance.reference = Reference(found.prices, found.price_noise)
            instance.optimal_objective = found.cost + self._constant
            self.about["reference_uncertainty"] = found.accuracy

    def observer(self, group: Group, node: NetworkNode, reference: Reference | None, target: float | None) -> Observer:
        if not (reference and (optimum := self._optimum)):
            return Observer(group, node, reference, target)
        observer = AllocationObserver(group, node, reference, target)
        observer.watch(self._totals, lambda totals: optimum.errors(totals, self._shared))
        return observer

    def _allocations(self, state: PriceState) -> list[tuple[Program, Floats]]:
        return [(program, row[: len(program.c)]) for program, row in zip(self._programs, state.allocation, strict=True)]

    def _totals(self, state: PriceState) -> Floats:
        """The cost of this process's nodes without their constants, and their excess of each resource."""
        totals = np.zeros(1 + len(self._shared.b))
        for program, p in self._allocations(state):
            totals[0] += program.cost(p)
            totals[1:] += program.excess(p)
        return totals

    def collect(
        self, instance: "Instance", plan: Plan, loop: Loop, observed: tuple[int, int], listener: Listener
    ) -> Result:
        """The prices are gathered as any iterates are, but the run is judged by its allocation."""
        group, own, optimum = instance.group, self._allocations(loop.state), self._optimum
        unjudged = replace(instance, options=replace(instance.options, tol=0, target_error=None))
        result = collect(unjudged, plan._replace(tol=0), loop, observed, listener)
        totals = group.allreduce(lambda: self._totals(loop.state), operator.add)
        broken = self._shared.violations(totals[1:])
        private = group.allreduce(lambda: max(program.private_violation(p) for program, p in own), max)
        error = float(optimum.errors(totals, self._shared)) if optimum else math.inf
        status = result.status
        if status == "converged" and plan.tol:
            end = [p for _, p in own], result.solution, totals
            with group.without_timeout():
                is_near = optimum and is_optimal(group, self._programs, *end, optimum, self._floors, plan.tol)
            status = status if is_near else "stalled"
        advice = UNCONFIRMED if status == "stalled" and not optimum else ADVICE.get(status)
        summed = (np.bincount(entries, p).astype(float) for entries, (_, p) in zip(self._outputs, own, strict=True))
        allocation = dict(zip(instance.view.nodes, summed, strict=True))
        sizes = group.gather(np.array([len(p) for p in allocation.values()]))
        joined = group.gather(np.concatenate(list(allocation.values())))
        sound = status != "diverged" and math.isfinite(totals.sum())
        return replace(
            result,
            status=status,
            relative_error=error if sound and instance.reference else None,
            objective=float(totals[0] + self._constant) if sound else None,
            gradient_norm=float(np.linalg.norm(broken)) if sound else None,
            violation=max(float(broken.max()), private) if sound else None,
            advice=advice if instance.options.asks_accuracy or status == "diverged" else None,
            allocation=allocation if group.rank else dict(enumerate(np.split(joined, np.cumsum(sizes)[:-1]))),
        )
