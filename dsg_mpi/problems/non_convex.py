"""Seek a stationary point of a sum that need not be convex. No optimum is sought, so there are no errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from dsg_mpi.core.node import UNRELIABLE, Condition
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.composite import CompositeProblem
from dsg_mpi.problems.optimum import Optimum
from dsg_mpi.problems.smooth import SmoothProblem

if TYPE_CHECKING:
    from dsg_mpi.problems.verdict.judge import Judge


class NonConvexProblem(SmoothProblem):
    is_non_convex = True
    other_ends = "--iterations"

    def resolve(self, options: RunOptions, conditions: Sequence[Condition]) -> RunOptions:
        # Setting this option switches the reference off, and refuses every option that needs one.
        return super().resolve(replace(options, non_convex=True), conditions)

    def default_method(self, options: RunOptions, conditions: Sequence[Condition]) -> str:
        if self.gradients.exact:
            return "auto"
        return f"{'robust' if UNRELIABLE.intersection(conditions) else 'momentum'}-tracking@schedule=cosine"

    def default_measures(self, optimum: Optimum) -> list[str]:
        return ["objective", "gradient_norm", *super().default_measures(optimum)]

    def _judge(self) -> "type[Judge]":
        from dsg_mpi.problems.verdict.judge import NonConvexJudge

        return NonConvexJudge


class NonConvexCompositeProblem(NonConvexProblem, CompositeProblem):
    """It is judged as a non-convex problem, and solved as a composite one."""

    default_method = CompositeProblem.default_method
