"""Minimize Σ f_i + r_i, where each regularizer r_i is a penalty or a constraint that a method meets by its prox."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.node import Condition
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.methods import able_methods
from dsg_mpi.methods.base import untolerated
from dsg_mpi.problems.assessment import NEGLIGIBLE, EndPoint
from dsg_mpi.problems.costs.base import regularizers_of, summed_objective
from dsg_mpi.problems.costs.prox import Regularizer
from dsg_mpi.problems.reference.optimum import Search
from dsg_mpi.problems.smooth import SmoothProblem

if TYPE_CHECKING:
    from dsg_mpi.problems.verdict.judge import Judge

SHORT_SEARCH = 500  # gradients


class CompositeProblem(SmoothProblem):
    """Every node has a regularizer, even if it is 0, so that all of them run the same form of a method."""

    def default_method(self, options: RunOptions, conditions: Sequence[Condition]) -> str:
        return "auto" if self.gradients.exact else "nids@schedule=cosine"

    def validate(self, start: Floats, options: RunOptions, notices: Notices) -> None:
        super().validate(start, options, notices)
        self._require_feasible(start[0])

    def _require_feasible(self, start: Floats) -> None:
        if self.group.allreduce(lambda: any(cost.parts for cost in self.costs), operator.or_):
            from dsg_mpi.problems.reference.feasibility import require_feasible

            with np.errstate(all="ignore"):
                require_feasible(self.group, self.costs, start)

    def method_for(self, method: Any, conditions: Sequence[Condition]) -> Any:
        method = super().method_for(method, conditions)
        if not method.proximal:
            own = "" if method.name in METHODS else "; or call node.prox in your method, and declare `proximal = True`"
            raise InputError(
                f"{method.name} cannot solve a problem with an L1 term, a constraint or a prox. "
                f"Use --method {able_methods(takes_batches=not self.gradients.exact, proximal=True)}{own}."
            )
        # The network's own refusals would recommend methods that have no prox.
        for condition in (Condition.DIRECTED, Condition.ASYNCHRONY):
            if condition in untolerated(method, conditions):
                raise InputError(
                    f"{method.name} cannot run with {condition.value}, and no built-in method that can takes an L1 "
                    "term, a constraint or a prox. Use an undirected graph, without --asynchronous."
                )
        return method

    def fingerprint(self, start: Floats) -> dict[str, Any]:
        # The points lie at every distance, so that a constraint which binds only far out counts too.
        wave = np.cos(np.arange(self.dimension))
        points = [sign * size * (wave + 0.5) for size in (1e-3, 1.0, 1e3, 1e6) for sign in (1, -1)]
        others = super().fingerprint(start)
        rows = np.array([[_probe(each, x, wave) for each in regularizers_of(self.costs)] for x in points])
        return others | {"terms": np.nan_to_num(rows.sum(axis=1)).tolist()}

    def violation(self, x: Floats) -> float | None:
        constraints = [regularizer for regularizer in regularizers_of(self.costs) if regularizer.constrains]
        largest = self.group.allreduce(lambda: max((each.violation(x) for each in constraints), default=-1.0), max)
        return largest + 0.0 if largest >= 0 else None  # Adding 0.0 turns −0.0 into 0.0.

    def _search(self, start: Floats) -> Search:
        from dsg_mpi.problems.reference.proximal_search import ProximalSearch

        return ProximalSearch(self.group, self.costs, start)

    def _warn_unless_optimal(self, x: Floats, start: Floats, notices: Notices) -> None:
        """No sum of gradients can show that x is optimal, so see whether a short search from x does better."""

        def objective(point: Floats) -> float:
            return self.group.allreduce(lambda: summed_objective(self.costs, point), operator.add)

        if (broken := self.violation(x) or 0.0) > NEGLIGIBLE * np.linalg.norm(x):
            notices.warn(f"the optimum that you gave breaks a constraint by {broken:.2g}, so it is not the optimum.")
            return
        found = self._search(x).advance(SHORT_SEARCH)
        if found and (gain := objective(x) - (least := objective(found.x))) > NEGLIGIBLE * abs(least):
            notices.warn(
                f"another point's objective is {gain:.2g} below that of the optimum that you gave, so it may not be "
                "the optimum. For a data problem, give it in the fitted units, with any intercept last."
            )

    def _solution(self, end: EndPoint) -> Floats:
        """Return the nodes' mean, but 0 where some node's prox gives 0 and the other nodes have all but arrived.

        A node whose subgradient ends on the edge of its range only tends to 0, so a plain mean is seldom sparse.
        """
        x = end.x
        larger: Any = np.maximum
        own = np.array([x.max(axis=0), -x.min(axis=0), (x == 0).any(axis=0)], dtype=end.mean.dtype)
        highest, negated_lowest, is_held = self.group.allreduce(lambda: own, larger)
        arrived = (end.status == "converged") | (abs(end.mean) <= NEGLIGIBLE * end.peak)
        # Rounding could carry the mean past a bound on which all nodes sit.
        return np.where((is_held > 0) & arrived, 0.0, np.clip(end.mean, -negated_lowest, highest))

    def _judge(self) -> "type[Judge]":
        from dsg_mpi.problems.verdict.judge import CompositeJudge

        return CompositeJudge


def _probe(regularizer: Regularizer, x: Floats, wave: Floats) -> Floats:
    near = regularizer.prox(x, 1.0)
    return np.array([np.linalg.norm(near) + np.linalg.norm(x - near), near.dot(wave), regularizer.violation(x)])
