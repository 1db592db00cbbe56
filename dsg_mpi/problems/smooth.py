"""Minimize a sum of smooth convex costs over one x that all nodes come to agree on."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.comm.groups.base import add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.node import UNRELIABLE, Condition
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.problems.assessment import Assessment, EndPoint, finite_or_none
from dsg_mpi.problems.base import Measurer, Problem
from dsg_mpi.problems.costs.base import summed_gradient, summed_objective
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.optimum import Optimum, Reference
from dsg_mpi.problems.reference.optimum import Search, SearchedOptimum
from dsg_mpi.problems.reference.smooth_search import ReferenceSearch

if TYPE_CHECKING:
    from dsg_mpi.problems.verdict.judge import Judge

DOUBTFUL = 1e-4  # the gradient at a given optimum, relative to its size at the start


class SmoothProblem(Problem):
    """The paper's problem. The other kinds with one shared x are subclasses, and change only what differs."""

    def resolve(self, options: RunOptions, conditions: Sequence[Condition]) -> RunOptions:
        if options.tol and (scheme := self.coarsest_differences()):
            options = replace(options, tol=max(options.tol, scheme.least_tol))
        return super().resolve(options, conditions)

    def default_method(self, options: RunOptions, conditions: Sequence[Condition]) -> str:
        if self.gradients.exact:
            # Without L, dsg needs a step or bounds on it from the user. It also follows a moving optimum poorly.
            if options.step or options.lipschitz or options.safeguards != "paper" or not self.source:
                return "dsg"
            return "auto" if options.change_every or not self.lipschitz() else "dsg"
        if UNRELIABLE.intersection(conditions):
            return "robust-tracking@schedule=cosine"
        # NIDS is stable on any W, and loses least where the nodes' rows differ.
        return "gt-saga" if options.asks_accuracy else "nids@schedule=cosine"

    def validate(self, start: Floats, options: RunOptions, notices: Notices) -> None:
        def check_user_code() -> str | None:
            warnings = []
            for cost, row in zip(self.costs, start, strict=True):
                if isinstance(cost, UserCost):
                    cost.check(row, compare=options.check_gradient)
                    warnings.append(cost.vet_hessian(row, compare=options.check_gradient))
                if cost.regularizer and cost.parts:
                    cost.regularizer.check(row, compare=options.check_gradient)
            return next(filter(None, warnings), None)

        if warning := self.group.allreduce(check_user_code, lambda a, b: a or b):
            notices.warn(warning)
        if scheme := self.coarsest_differences():
            calls = 2 * self.dimension if scheme.is_central else self.dimension + 1
            notices.note(
                f"Gradients are {scheme.name} differences, at {calls:,} values each. So the tolerance is at least "
                f"{scheme.least_tol:.0e}, and smaller errors mean nothing. Give function_cost a `jac` for more."
            )

    def signature(self, start: Floats) -> list[float] | None:
        cost = self.costs[0]
        if cost.parts:  # Nodes with the same f_i may well differ in their constraints.
            return None
        offset = 0.01 * (1.5 + np.cos(np.arange(cost.dimension)))
        try:
            with np.errstate(all="ignore"):
                values = [cost.value(start[0] + scale * offset) for scale in (1, 2)]
        except Exception:  # A user's cost need not be defined all round the start.
            return None
        return values if np.isfinite(values).all() else None

    @np.errstate(all="ignore")
    def find_optimum(self, start: Floats, options: RunOptions, given: Floats | None, notices: Notices) -> Optimum:
        if not options.reference:
            return Optimum()
        optimum = SearchedOptimum(self)
        if given is None:
            optimum.seek(self._search(start[0]), start, options, notices)
        else:
            self._warn_unless_optimal(given, start, notices)
            optimum.adopt(Reference(given, 0.0), notices)
        return optimum

    def _search(self, start: Floats) -> Search:
        return ReferenceSearch(self.group, self.costs, start)

    def _warn_unless_optimal(self, x: Floats, start: Floats, notices: Notices) -> None:
        def own() -> tuple[Floats, float]:
            at_start = sum(np.linalg.norm(cost.gradient(row)) for cost, row in zip(self.costs, start, strict=True))
            rows = np.array([cost.gradient(x.copy()) for cost in self.costs])
            return rows.sum(axis=0), float(at_start + np.linalg.norm(rows, axis=1).sum())

        gradient, scale = self.group.allreduce(own, add)
        if not (size := float(np.linalg.norm(gradient))) <= DOUBTFUL * scale:
            notices.warn(
                f"the gradient at the optimum that you gave has norm {size:.2g}, so it may not be the optimum. "
                "For a data problem, give it in the fitted units, with any intercept last."
            )

    def default_measures(self, optimum: Optimum) -> list[str]:
        # With batches users expect a loss curve, and without a reference the gradient's norm stands in for errors.
        names = [] if self.gradients.exact else ["objective"]
        names += ["gradient_norm"] if optimum.is_pending else []
        return [*names, f"test_{self.test.score}"] if self.test else names

    def measurer(self, names: Sequence[str]) -> Measurer:
        gradient = summed_gradient(self.costs) if "gradient_norm" in names else None

        def measure(points: Floats, subgradients: Floats | None, optimum: Optimum) -> dict[str, Floats]:
            found = {}
            if "objective" in names or "objective_gap" in names:
                found["objective"] = self._summed(lambda x: summed_objective(self.costs, x), points)
                found["objective_gap"] = found["objective"] - (
                    math.nan if optimum.objective is None else optimum.objective
                )
            if gradient:
                gradients = self._summed(gradient, points).reshape(points.shape)
                gradients = gradients if subgradients is None else gradients + subgradients
                found["gradient_norm"] = np.linalg.norm(gradients, axis=1)
            if self.test:
                totals = self._summed(self.test.totals, points).reshape(-1, 2)
                found[f"test_{self.test.score}"] = np.array([self.test.finish(each) for each in totals])
            return found

        return measure

    def _summed(self, own: Callable[[Floats], Any], points: Floats) -> Floats:
        """Evaluate a function at each point, and add its values over the processes."""
        values = np.array([own(x) for x in points], dtype=np.float64)
        self.group.start_sum(values)()
        return values

    def assess(self, end: EndPoint, optimum: Optimum, options: RunOptions, notices: Notices) -> Assessment:
        is_sound = end.status != "diverged"
        solution = self._solution(end) if is_sound else end.mean
        if end.status in ("converged", "max_iterations"):
            optimum.refine(end.gradients / self.gradients.epoch, solution, notices)
        of_nodes = self._node_scores(end, notices) if is_sound else {}
        extras = self._extras(solution) if is_sound else {}
        objective, test = self._fit(solution) if is_sound else (None, None)
        gradient_norm = self._gradient_norm(end, solution) if is_sound else None

        reference = optimum.reference
        scale = reference.scale if reference else 1.0
        error, worst = self.distances(end, reference.x) if reference else (math.nan, math.nan)
        disagreement, _ = self.distances(end, solution)
        status, advice = self._judge()(self, end, optimum, options, solution).verdict(error, disagreement)
        return Assessment(
            status=status,
            advice=advice,
            solution=solution,
            relative_error=finite_or_none(error / scale),
            consensus_error=finite_or_none(disagreement / scale),
            objective=objective,
            gradient_norm=gradient_norm,
            violation=self.violation(solution) if is_sound else None,
            worst_error=finite_or_none(worst / scale),
            test=test and test | of_nodes,
            extras=extras,
        )

    def _solution(self, end: EndPoint) -> Floats:
        return end.mean

    def _extras(self, solution: Floats) -> dict[str, Any]:
        return {}

    def _node_scores(self, end: EndPoint, notices: Notices) -> dict[str, Any]:
        """Return the entries of `Result.test` that describe the nodes' own models."""
        if not self.test:
            return {}
        from dsg_mpi.problems.node_scores import score_nodes

        return score_nodes(self.group, self.test, lambda: self._own_models(end.x), self._load_model, notices)

    def _own_models(self, x: Floats) -> Floats:
        """Return one row per node here, which holds all that is needed to score that node's model anywhere."""
        return x

    def _load_model(self, model: Floats) -> Floats:
        """Get ready to score a row of `_own_models`, and return its x."""
        return model

    def _judge(self) -> "type[Judge]":
        from dsg_mpi.problems.verdict.judge import Judge

        return Judge

    def _fit(self, x: Floats) -> tuple[float | None, dict[str, Any] | None]:
        """Return the objective and the test score at x."""
        objective, scored = self.group.allreduce(
            lambda: (summed_objective(self.costs, x), self.test and self.test.totals(x)), add
        )
        test = {self.test.score: self.test.finish(scored), "rows": int(scored[1])} if self.test else None
        return finite_or_none(objective), test

    def _gradient_norm(self, end: EndPoint, x: Floats) -> float | None:
        def own() -> Floats:
            return summed_gradient(self.costs)(x) + end.subgradients.sum(axis=0)

        return finite_or_none(float(np.linalg.norm(self.group.allreduce(own, operator.add))))
