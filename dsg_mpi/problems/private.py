"""Any problem with one shared x, under --private: whatever would send a gradient or a Hessian to rank 0 is left out."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Condition
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.assessment import EndPoint
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.problems.smooth import SmoothProblem

if TYPE_CHECKING:
    from dsg_mpi.problems.verdict.judge import Judge


@functools.cache
def private(kind: type[SmoothProblem]) -> type[SmoothProblem]:
    """Return the private form of a kind of problem."""
    return type(f"Private{kind.__name__}", (PrivateProblem, kind), {})


class PrivateProblem(SmoothProblem):
    """It comes before another kind among a class's bases, and overrides what that kind would send."""

    def default_start(self, options: RunOptions, notices: Notices) -> Floats:
        # Checking a module's loss would send the outputs and the targets of two of node 0's rows to all nodes.
        return super().default_start(replace(options, check_gradient=False), notices)

    def _require_feasible(self, start: Floats) -> None:
        """The check would send projections onto each node's own set. A result still reports its `violation`."""

    def find_optimum(self, start: Floats, options: RunOptions, given: Floats | None, notices: Notices) -> Optimum:
        notices.note("Private: all messages keep to the graph's links, and no optimum is sought.")
        return Optimum() if given is None else super().find_optimum(start, options, given, notices)

    def _warn_unless_optimal(self, x: Floats, start: Floats, notices: Notices) -> None:
        notices.note("The optimum that you gave is not checked, since --private keeps the gradients at home.")

    def signature(self, start: Floats) -> list[float] | None:
        return None

    def method_for(self, method: Any, conditions: Sequence[Condition]) -> Any:
        if method.centralized:
            raise InputError(f"{method.name} sends every gradient to a server. Leave out that method, or --private.")
        return super().method_for(method, conditions)

    def default_measures(self, optimum: Optimum) -> list[str]:
        return [name for name in super().default_measures(optimum) if name != "gradient_norm"]

    def _gradient_norm(self, end: EndPoint, x: Floats) -> float | None:
        return None

    def _judge(self) -> "type[Judge]":
        from dsg_mpi.problems.verdict.private import private_judge

        return private_judge(super()._judge())
