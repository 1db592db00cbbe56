"""The interface of a cost, for users and for the runtime, and sums over several costs."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.outline import Outline

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form
    from dsg_mpi.problems.costs.differences import Differences
    from dsg_mpi.problems.costs.prox import Regularizer
    from dsg_mpi.problems.models.flat import FlatModule


class Cost(Protocol):
    """One node's smooth cost f_i. Any object with `dimension`, `value` and `gradient` is one, without subclassing.

    Attributes
    ----------
    dimension : int
        The length d of x.
    hessian : callable, optional
        `hessian(x)` returns the d x d matrix of second derivatives.
    lipschitz, convexity : float, optional
        An upper bound L and a lower bound μ on the Hessian's eigenvalues.
    non_convex : bool, optional
        If it is True, no optimum is sought.
    prox, penalty : callable, optional
        `prox(x, step)` and `penalty(x)` give the node a regularizer r_i, which `value` and `gradient` leave out.
    rows : int, optional
        The number of rows to sample from under --batch-size.
    batch_gradient : callable, optional
        `batch_gradient(x, rows)` estimates the gradient from the rows with those numbers. Its mean over all batches of
        one size must be `gradient(x)`.

    Examples
    --------
    >>> import dsg_mpi
    >>> class Distance:
    ...     dimension = 1
    ...     def __init__(self, centre):
    ...         self.centre = centre
    ...     def value(self, x):
    ...         return (x[0] - self.centre) ** 2
    ...     def gradient(self, x):
    ...         return 2 * (x - self.centre)
    >>> dsg_mpi.simulate([Distance(1), Distance(5)], "path", method="auto").solution.round(3).tolist()
    [3.0]
    """

    @property
    def dimension(self) -> int:
        """The length d of x."""

    def value(self, x: Floats) -> float:
        """Evaluate the cost.

        Parameters
        ----------
        x : ndarray, shape (d,)
            The point, which must not be changed.

        Returns
        -------
        float
            f_i(x).
        """

    def gradient(self, x: Floats) -> Floats:
        """Evaluate the cost's gradient.

        Parameters
        ----------
        x : ndarray, shape (d,)
            The point, which must not be changed.

        Returns
        -------
        ndarray, shape (d,)
            ∇f_i(x).
        """


class LocalCost:
    """A cost as the runtime uses it: `gradient` returns a new array of `dtype` and leaves x alone."""

    dimension: int
    dtype: np.dtype[Any] = np.dtype(np.float64)  # of x, and of the numbers in messages
    non_convex = False
    differences: "Differences | None" = None  # the scheme, if the gradient comes from differences of values
    operations: float | None = None  # about how many multiplications a gradient takes, where that is known
    outputs = 1  # x holds this many blocks of coefficients on the same features
    rows = 0  # how many rows `batch_gradient` can sample from
    module: "FlatModule | None" = None  # the PyTorch module whose parameters are x, if there is one
    batch_seed = 0  # the seed of a module's random draws, such as dropout, in its next batch
    parts: tuple[Any, ...] = ()  # the penalties and constraints that the user attached
    # Set-up combines `parts` and the options into r_i. Either all nodes have a regularizer, or none has.
    regularizer: "Regularizer | None" = None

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

    # If a gradient was not finite at a point of moderate norm, this says whether it held NaN, and gives that norm.
    fault: tuple[bool, float] | None = None

    def value(self, x: Floats) -> float:
        raise NotImplementedError

    def gradient(self, x: Floats) -> Floats:
        raise NotImplementedError

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        """Estimate the gradient from these rows, scaled so that all rows give `gradient` itself."""
        raise NotImplementedError

    def checksum(self) -> int:
        """Return a checksum of whatever affects the iterates but may not show in a gradient."""
        return 0

    def batch_lipschitz(self, batch_size: int) -> float | None:
        """Return the L that sets the step when gradients come from batches of at most this size."""
        return self.lipschitz

    def hessian(self, x: Floats) -> Floats | None:
        return None

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> Floats | None:
        """Return the matrix that `measure_curvature` wants, or None to leave it to that function's general way."""
        return None

    def minimize(self, linear: Floats, pull: float, centre: Floats) -> Floats | None:
        """Return argmin f(x) + linearᵀx + (pull/2)‖x − centre‖², or None if it has no closed form."""
        return None

    @classmethod
    def stacked_gradient(cls, costs: Sequence[Self]) -> Callable[[Floats], Floats]:
        """Return a function from the (n, d) iterates of all nodes to their gradients."""
        return lambda x: np.array([cost.gradient(row) for cost, row in zip(costs, x, strict=True)])

    @classmethod
    def summed_value(cls, costs: Sequence[Self], x: Floats) -> float:
        return sum(cost.value(x.copy()) for cost in costs)


def regularizers_of(costs: Sequence[LocalCost]) -> "list[Regularizer]":
    """Return each cost's regularizer. The list is empty for a smooth problem."""
    return [cost.regularizer for cost in costs if cost.regularizer]


def summed_objective(costs: Sequence[LocalCost], x: Floats) -> float:
    """Return Σ f_i + r_i at one point, whether or not it meets the constraints."""
    return _common_kind(costs).summed_value(costs, x) + sum(
        regularizer.penalty(x) for regularizer in regularizers_of(costs)
    )


def _common_kind(costs: Sequence[LocalCost]) -> type[LocalCost]:
    kinds = set(map(type, costs))
    return kinds.pop() if len(kinds) == 1 else LocalCost


def stacked_gradient(costs: Sequence[LocalCost]) -> Callable[[Floats], Floats]:
    return _common_kind(costs).stacked_gradient(costs)


def summed_gradient(costs: Sequence[LocalCost]) -> Callable[[Floats], Floats]:
    """Return the function that gives the gradient of the sum of these costs at one point."""
    if len(costs) == 1:
        return lambda x: costs[0].gradient(x.copy())
    gradients = stacked_gradient(costs)
    return lambda x: gradients(np.tile(x, (len(costs), 1))).sum(axis=0)


def outline_of(costs: Sequence[LocalCost], links: int) -> Outline:
    """Return the sizes of one process's costs. `Outline.merged` joins them with those of the other processes."""
    outputs = {cost.outputs for cost in costs}
    has_hessian = all(cost.has_hessian for cost in costs)
    return Outline(costs[0].dimension, outputs.pop() if len(outputs) == 1 else 1, has_hessian, len(costs), links)
