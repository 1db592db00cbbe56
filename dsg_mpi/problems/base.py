"""The interface between the runtime and a kind of problem."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Condition
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.core.outline import Outline
from dsg_mpi.core.view import View
from dsg_mpi.methods.base import Method
from dsg_mpi.problems.assessment import Assessment, EndPoint
from dsg_mpi.problems.changing import CostSource, Extrapolated, sample_of
from dsg_mpi.problems.costs.base import LocalCost, outline_of, stacked_gradient
from dsg_mpi.problems.costs.differences import Differences
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.gradients import Gradients
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.problems.oracle import CostOracle

if TYPE_CHECKING:
    from dsg_mpi.inputs.data.shard import Schema

USUAL_CURVATURE = 2.0  # of a mean loss
MANY = 1000  # nodes, past which it pays to take their gradients together

# From points, the summed subgradients at each (or None) and the optimum, to the values of each measure by name.
Measurer = Callable[[Floats, Floats | None, Optimum], dict[str, Floats]]


@dataclass(frozen=True, eq=False, repr=False)
class Problem(ABC):
    """The costs of one process's nodes, and everything that depends on what kind of problem they make.

    The runtime calls only these methods, and never asks which subclass it has. Any of them may make collective calls
    on `group`, so every process must call them in the same order. `kinds.load_problem` chooses the subclass.
    """

    group: Group
    view: View
    costs: Sequence[LocalCost]  # one per node of this process
    gradients: Gradients  # exact, or from batches
    test: HeldOut | None
    files: Sequence[Path]  # that this process read
    schema: "Schema | None"  # how a table was encoded; only rank 0 has it
    source: CostSource | None  # None unless the user gave the costs as objects

    most_growth: ClassVar[float] = 1e12  # A run has diverged at this many times its largest early iterate.
    is_non_convex: ClassVar[bool] = False
    other_ends: ClassVar[str] = "--iterations or --target-error"  # what ends a run if the nodes' own test is off

    @property
    def dimension(self) -> int:
        return self.costs[0].dimension

    @property
    def about(self) -> dict[str, Any]:
        """Further entries for the summary of the results."""
        return {}

    # Set-up calls these.

    def resolve(self, options: RunOptions, conditions: Sequence[Condition]) -> RunOptions:
        """Return the options with the defaults that depend on the problem filled in."""
        return replace(options, method=options.method or (self.default_method(options, conditions),))

    @abstractmethod
    def default_method(self, options: RunOptions, conditions: Sequence[Condition]) -> str:
        """Return the method to run if the user names none."""

    def default_start(self, options: RunOptions, notices: Notices) -> Floats:
        """Return a new array of starting points, one row per node of this process."""
        return np.zeros((len(self.costs), self.dimension), self.costs[0].dtype)

    def validate(self, start: Floats, options: RunOptions, notices: Notices) -> None:  # noqa: B027
        """Raise InputError for a problem that cannot be solved as it is given."""

    def method_for(self, method: Any, conditions: Sequence[Condition]) -> Any:
        """Return the method to run when the user names this one, or raise InputError if it cannot solve the problem."""
        self.gradients.require_suited(method, self.group, self.costs)
        return method

    def require_recoverable(self, flag: str) -> None:  # noqa: B027
        """Raise InputError if the problem has no meaning without some of its nodes. `flag` is what asked for that."""

    @abstractmethod
    def find_optimum(self, start: Floats, options: RunOptions, given: Floats | None, notices: Notices) -> Optimum:
        """Return what errors are measured against. `given` is the user's own optimum, if there is one."""

    def fingerprint(self, start: Floats) -> dict[str, Any]:
        """Return numbers that change if this process's costs do. Checkpoints store them, so their keys must stay."""
        # The gradient at one point stands for a cost that has no file, and for whatever a user's code reads.
        wave = np.cos(np.arange(self.dimension))
        rows = _gradients_near(self.costs, start, 0.01 * (1 + wave))
        probe = np.array([np.sqrt(np.vecdot(rows, rows)), rows.mean(axis=1), rows @ wave / np.linalg.norm(wave)])
        return {"probe": np.nan_to_num(probe.sum(axis=1)).tolist()}

    def signature(self, start: Floats) -> list[float] | None:
        """Return numbers that tell the first cost here from another node's, or None if that cannot be told."""
        return None

    # These serve costs that change. They send no message.

    def require_changeable(self, what: str, *, predicts: bool = False) -> None:
        """Raise InputError unless the costs can be replaced. `what` names the feature that would replace them."""
        if self.source is None:
            raise InputError(f"{what} needs costs of your own. Give them as `costs`, or as --problem FILE.py:NAME.")
        if not self.gradients.exact:
            raise InputError(
                f"{what} cannot be used with batches, whose order belongs to one set of rows. Use exact gradients."
            )

    def with_costs(self, given: Sequence[Any], start: Floats) -> Self:
        """Return this problem with other costs, one per node here. Each is tried at its starting point."""
        assert self.source
        costs = self.source.prepare(given)
        for node, cost, row in zip(self.view.nodes, costs, start, strict=True):
            if cost.dimension != self.dimension:
                raise InputError(
                    f"the new cost of node {node} has dimension {cost.dimension}. Keep it {self.dimension}."
                )
            if cost.parts and not cost.regularizer:
                raise InputError(
                    f"the new cost of node {node} has a penalty or a constraint, but the run began with none. "
                    "Begin with one, such as L1(0)."
                )
            if cost.non_convex and not self.is_non_convex:
                raise InputError(
                    f"the new cost of node {node} is non-convex, but the run began as convex. Pass --non-convex."
                )
            if isinstance(cost, UserCost):
                cost.check(row.copy(), compare=False)
        return replace(self, costs=costs)

    def at(self, sample: int, start: Floats) -> Self:
        """Return the problem that the user's changing costs make at this sample."""
        assert self.source
        given = [sample_of(cost, node, sample) for cost, node in zip(self.source.given, self.view.nodes, strict=True)]
        return self.with_costs(given, start)

    def predicted(self, earlier: "Problem") -> Self:
        """Return the problem that is expected next, if the costs go on changing as they have since `earlier`."""
        return replace(self, costs=list(map(Extrapolated, self.costs, earlier.costs)))

    # These give a method the constants that it asks for.

    def lipschitz(self) -> float:
        """Return the largest curvature of any node's cost, or 0 if some cost does not give it."""
        return self._extreme(max, self.gradients.lipschitz)

    def convexity(self) -> float:
        """Return the least curvature of any node's cost, or 0 if some cost does not give it."""
        return self._extreme(min, lambda cost: cost.convexity)

    def _extreme(self, pick: Callable[..., float], bound_of: Callable[[LocalCost], float | None]) -> float:
        def merge(*bounds: float | None) -> float | None:
            return None if None in bounds else pick(bound or 0.0 for bound in bounds)

        return self.group.allreduce(lambda: merge(*map(bound_of, self.costs)), merge) or 0.0

    def coarsest_differences(self) -> Differences | None:
        """Return the least accurate scheme by which any node takes its gradient, or None if all are exact."""
        if not self.source:
            return None
        schemes = self.group.allreduce(lambda: {cost.differences for cost in self.costs}, operator.or_)
        return max(filter(None, schemes), key=lambda scheme: scheme.least_tol, default=None)

    def usual_lipschitz(self, method: Any) -> float | None:
        """Return the L that default steps assume if the costs give none, or None if none can be assumed."""
        return self.gradients.share_per_node(USUAL_CURVATURE)

    def outline(self) -> Outline:
        return self.group.allreduce(lambda: outline_of(self.costs, len(self.view.incoming)), Outline.merged)

    # A run calls these.

    def oracle(self, method: Method[Any], nodes: Ints, seed: int, begun: int, *, stacked: bool) -> CostOracle:
        """Return the gradients for one run, which starts at iteration `begun` on the nodes with these numbers."""
        return self.gradients.oracle(self.costs, method, nodes, seed, begun, stacked=stacked)

    def default_measures(self, optimum: Optimum) -> list[str]:
        """Return the columns that the history gets without being asked."""
        return []

    def measure_gap(self, count: int) -> int:
        """Return the fewest iterations between samples of so many measures. It is a power of two."""
        return self.gradients.measure_gap(count)

    def measurer(self, names: Sequence[str]) -> Measurer:
        """Return the function that evaluates those of these measures that are built in."""
        return lambda points, subgradients, optimum: {}

    def prepared(self, points: Floats) -> Iterator[slice]:
        """Yield groups of these points, each when the costs are ready to be evaluated at it."""
        yield slice(None)

    def violation(self, x: Floats) -> float | None:
        """Return the most by which x breaks a constraint, or None if there are no constraints on x."""
        return None

    @abstractmethod
    def assess(self, end: EndPoint, optimum: Optimum, options: RunOptions, notices: Notices) -> Assessment:
        """Judge where a run ended, and return this problem's part of its result."""

    def distances(self, end: EndPoint, point: Floats) -> tuple[float, float]:
        """Return the mean and the largest distance of all nodes' iterates from a point."""
        own = np.linalg.norm(end.x - point, axis=1)
        total, largest = self.group.allreduce(
            lambda: (float(own.sum()), own.max()), lambda a, b: (a[0] + b[0], np.maximum(a[1], b[1]))
        )
        return total / self.view.size, float(largest)


def _gradients_near(costs: Sequence[LocalCost], start: Floats, offset: Floats) -> Floats:
    def gradient(cost: LocalCost, row: Floats) -> Floats:
        try:
            return cost.gradient(row + offset)
        except (ArithmeticError, ValueError):
            return cost.gradient(row)  # A user's cost need not be defined all round the start.

    if len(costs) > MANY and not any(isinstance(cost, UserCost) for cost in costs):
        return stacked_gradient(costs)(start + offset)
    return np.array(list(map(gradient, costs, start)))
