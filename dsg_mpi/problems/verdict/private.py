"""The verdict under --private, where the optimality test cannot run because it sums gradients and Hessians."""

import operator

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.assessment import Status
from dsg_mpi.problems.verdict.conditioning import measure_conditioning
from dsg_mpi.problems.verdict.judge import FAR_OFF, Judge, NonConvexJudge

# Past this ratio of curvatures along two coordinates, the nodes' own stopping test is known to end runs too early.
UNEVEN = 1e4
UNCONFIRMED = (
    "The nodes agree and stand still. No test of optimality confirms the solution, since --private keeps the "
    "gradients at home."
)
BADLY_SCALED = (
    f"Some node's curvature along one coordinate is over {UNEVEN:,.0f} times that along another. Scale the features, "
    "as --standardize does."
)


def private_judge(judge: type[Judge]) -> type[Judge]:
    """Return the judge to use in place of this one."""
    return PrivateNonConvexJudge if issubclass(judge, NonConvexJudge) else PrivateJudge


class PrivateJudge(Judge):
    """It goes by distances between iterates, and by one bit per node on the scaling of that node's own cost."""

    def _confirm(self, error: float, *, are_apart: bool) -> tuple[Status, str | None]:
        tol, reference = self._end.tol, self._reference
        if not tol:
            return "converged", None
        if are_apart:
            finding = "they are far from each other"
        elif reference:
            if error <= FAR_OFF * tol * reference.scale:
                return "converged", None
            finding = "they are far from the optimum that you gave"
        elif self._is_badly_scaled():
            finding = "that proves little on this problem, and --private allows no other test"
        else:
            return "converged", UNCONFIRMED
        return "stalled", f"The nodes stood still and stopped, but {finding}. {self._cure_for_stall()}"

    def _is_badly_scaled(self) -> bool:
        if self._end.method.name == "auto-newton":  # Its steps do not depend on the scaling.
            return False
        # A group of one process measures this node's own cost, and sends nothing.
        is_uneven = self._group.each(lambda: measure_conditioning(Group(), self._costs, self._x).spread > UNEVEN)
        return self._group.allreduce(lambda: is_uneven, operator.or_)

    def _why_it_crawls(self) -> str | None:
        return BADLY_SCALED if self._is_badly_scaled() else None

    def _is_separable(self, *directions: Floats) -> bool:
        return False

    def _feature_spread(self) -> float | None:
        return None


class PrivateNonConvexJudge(NonConvexJudge, PrivateJudge):
    pass
