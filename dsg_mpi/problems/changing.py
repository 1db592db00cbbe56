"""Costs that change during a run: how new ones are made ready, and the prediction of the next ones."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.costs.base import LocalCost, stacked_gradient
from dsg_mpi.problems.costs.user import Regularized


class CostSource(NamedTuple):
    """What set-up keeps of the user's own costs, so that others can take their place with no further message."""

    given: Sequence[Any]  # the user's object for each node of this process
    prepare: Callable[[Sequence[Any]], list[LocalCost]]  # from such objects to costs as the runtime uses them

    def then(self, more: Callable[[list[LocalCost]], list[LocalCost]]) -> "CostSource":
        """Return this source with one more step of preparation."""
        return CostSource(self.given, lambda given: more(self.prepare(given)))


def sample_of(cost: Any, node: int, sample: int) -> Any:
    """Return a changing cost's `at(sample)`, with any regularizers that were added to the changing cost itself."""
    if isinstance(cost, Regularized):
        from dsg_mpi.problems.costs.regularizers import regularized

        return regularized(sample_of(cost.cost, node, sample), *cost.parts)
    if not callable(getattr(cost, "at", None)):
        raise InputError(
            f"--change-every needs costs that change, and that of node {node} has no `at(t)`. Give every cost one, "
            "which returns the cost for sample t. A cost that stays the same can return itself."
        )
    return cost.at(sample)


class Extrapolated(LocalCost):
    """2·f_latest − f_earlier, which predicts the next sample's cost. Its regularizer is the latest one."""

    def __init__(self, latest: LocalCost, earlier: LocalCost) -> None:
        self._latest, self._earlier = latest, earlier
        self.dimension, self.outputs, self.regularizer = latest.dimension, latest.outputs, latest.regularizer

    def value(self, x: Floats) -> float:
        return 2 * self._latest.value(x.copy()) - self._earlier.value(x.copy())

    def gradient(self, x: Floats) -> Floats:
        return 2 * self._latest.gradient(x.copy()) - self._earlier.gradient(x.copy())

    @classmethod
    def stacked_gradient(cls, costs: Sequence[Self]) -> Callable[[Floats], Floats]:
        latest = stacked_gradient([cost._latest for cost in costs])
        earlier = stacked_gradient([cost._earlier for cost in costs])
        return lambda x: 2 * latest(x) - earlier(x)
