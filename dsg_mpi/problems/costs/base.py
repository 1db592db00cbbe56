"""What every cost offers."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.outline import Outline

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form
    from dsg_mpi.problems.costs.prox import Regularizer
    from dsg_mpi.problems.models.flat import FlatModule


class Cost(Protocol):
    """A node's f_i. It may also have `hessian(x)`, and `lipschitz` and `convexity`, bounds L and μ on that.

    With `non_convex = True`, no optimum is sought.
    For an r_i of its own, it has `prox(x, step)` and `penalty(x)`. `value` and `gradient` then leave r_i out.
    For --batch-size, it has `rows`, a count, and `batch_gradient(x, rows)`, which estimates the gradient from the rows
    with those numbers, so that the mean over all batches of one size is `gradient(x)`.
    """

    @property
    def dimension(self) -> int: ...

    def value(self, x: Floats) -> float: ...

    def gradient(self, x: Floats) -> Floats: ...


class LocalCost:
    """A cost as the runtime uses it: `gradient` returns a new array of `dtype` and leaves x alone."""

    dimension: int
    dtype: np.dtype[Any] = np.dtype(np.float64)  # of x, and of the numbers in messages
    non_convex = False
    operations: float | None = None  # about how many multiplications a gradient takes, where that is known
    outputs = 1  # x holds this many blocks of coefficients on the same features
    rows = 0  # that `batch_gradient` can sample from
    module: "FlatModule | None" = None  # whose parameters x is, if the cost is a PyTorch model's
    batch_seed = 0  # for what a module draws at random in its next batch
    parts: tuple[Any, ...] = ()  # the terms that it was given
    regularizer: "Regularizer | None" = (
        None  # r_i, which set-up makes of those and the options. All nodes have one, or none has
    )

    @property
    def has_hessian(self) -> bool:
        return type(self).hessian is not LocalCost.hessian

    @property
    def known_convexity(self) -> float:
        """A lower bound on the curvature that is cheap to find, or 0."""
        return self.convexity or 0.0

    @property
    def lipschitz(self) -> float | None:
        return None

    @property
    def convexity(self) -> float | None:
        return None

    # A gradient that was not finite at a point of moderate size: whether it held NaN, and that size.
    fault: tuple[bool, float] | None = None

    def value(self, x: Floats) -> float:
        raise NotImplementedError

    def gradient(self, x: Floats) -> Floats:
        raise NotImplementedError

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        """Like `gradient`, from these rows alone, and scaled so that all rows give `gradient` itself."""
        raise NotImplementedError

    def checksum(self) -> int:
        """Of whatever shapes the iterates, but may not show in a gradient."""
        return 0

    def batch_lipschitz(self, batch_size: int) -> float | None:
        """The L that steps go by when gradients come from batches of at most this size."""
        return self.lipschitz

    def hessian(self, x: Floats) -> Floats | None:
        return None

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> Floats | None:
        """What `measure_curvature` returns, where the cost has a better way than the general one."""
        return None

    def minimize(self, linear: Floats, pull: float, centre: Floats) -> Floats | None:
        """argmin f(x) + linearᵀx + (pull/2)‖x − centre‖², where that has a closed form."""
        return None

    @classmethod
    def stacked_gradient(cls, costs: Sequence[Self]) -> Callable[[Floats], Floats]:
        """Return a function from the (n, d) iterates of all nodes to their gradients."""
        return lambda x: np.array([cost.gradient(row) for cost, row in zip(costs, x, strict=True)])

    @classmethod
    def summed_value(cls, costs: Sequence[Self], x: Floats) -> float:
        return sum(cost.value(x.copy()) for cost in costs)


def regularizers_of(costs: Sequence[LocalCost]) -> "list[Regularizer]":
    """Empty for a smooth problem."""
    return [cost.regularizer for cost in costs if cost.regularizer]


def summed_objective(costs: Sequence[LocalCost], x: Floats) -> float:
    """Σ f_i + r_i at one point, whether or not it meets the constraints."""
    return _common_kind(costs).summed_value(costs, x) + sum(
        regularizer.penalty(x) for regularizer in regularizers_of(costs)
    )


def _common_kind(costs: Sequence[LocalCost]) -> type[LocalCost]:
    kinds = set(map(type, costs))
    return kinds.pop() if len(kinds) == 1 else LocalCost


def stacked_gradient(costs: Sequence[LocalCost]) -> Callable[[Floats], Floats]:
    return _common_kind(costs).stacked_gradient(costs)


def summed_gradient(costs: Sequence[LocalCost]) -> Callable[[Floats], Floats]:
    """The gradient of the sum of these costs, at one point."""
    if len(costs) == 1:
        return lambda x: costs[0].gradient(x.copy())
    gradients = stacked_gradient(costs)
    return lambda x: gradients(np.tile(x, (len(costs), 1))).sum(axis=0)


def outline_of(costs: Sequence[LocalCost], links: int) -> Outline:
    """Return the sizes of one process's costs. `Outline.merged` joins them with those of the other processes."""
    outputs = {cost.outputs for cost in costs}
    has_hessian = all(cost.has_hessian for cost in costs)
    return Outline(costs[0].dimension, outputs.pop() if len(outputs) == 1 else 1, has_hessian, len(costs), links)
