"""The penalties and constraints that users add to a cost. These only describe; `combining` turns them into a prox."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.costs.base import Cost, LocalCost
from dsg_mpi.problems.costs.user import Regularized

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class L1:
    """The penalty Σ_k weight_k |x_k|, to add to a cost with `regularized`.

    Parameters
    ----------
    weight : float or array_like
        One weight for all coordinates, or one for each. None may be negative.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.regularized(dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [3, 0.5]), dsg_mpi.L1(1))
    >>> dsg_mpi.simulate([cost, cost], "path").solution.round(3).tolist()
    [2.0, 0.0]
    """

    weight: "ArrayLike"


@dataclass(frozen=True, eq=False)
class GroupL1:
    """The penalty weight · Σ_g ‖x_g‖ on groups g of coordinates, to add to a cost with `regularized`.

    Parameters
    ----------
    weight : float
        The weight, which must not be negative.
    groups : array_like
        The label of each coordinate's group.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [3, 4])
    >>> cost = dsg_mpi.regularized(cost, dsg_mpi.GroupL1(1, groups=["a", "a"]))
    >>> dsg_mpi.simulate([cost, cost], "path").solution.round(3).tolist()
    [2.4, 3.2]
    """

    weight: float
    groups: "ArrayLike"


@dataclass(frozen=True, eq=False)
class Box:
    """The constraint lower ≤ x ≤ upper, to add to a cost with `regularized`.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        One bound for all coordinates, or one for each. None means no bound.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.regularized(dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [3, -2]), dsg_mpi.Box(0, 1))
    >>> dsg_mpi.simulate([cost, cost], "path").solution.round(3).tolist()
    [1.0, 0.0]
    """

    lower: "ArrayLike | None" = None
    upper: "ArrayLike | None" = None


@dataclass(frozen=True)
class Ball:
    """The constraint ‖x‖ ≤ radius, in the Euclidean norm, to add to a cost with `regularized`.

    Parameters
    ----------
    radius : float
        The radius, which must not be negative.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.regularized(dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [3, 4]), dsg_mpi.Ball(1))
    >>> dsg_mpi.simulate([cost, cost], "path").solution.round(3).tolist()
    [0.6, 0.8]
    """

    radius: float


@dataclass(frozen=True)
class Simplex:
    """The constraints x ≥ 0 and Σ_k x_k = 1, to add to a cost with `regularized`.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.regularized(dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [1, 0.5]), dsg_mpi.Simplex())
    >>> dsg_mpi.simulate([cost, cost], "path").solution.round(3).tolist()
    [0.75, 0.25]
    """


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The constraints Gx ≤ h, to add to a cost with `regularized`.

    Parameters
    ----------
    G : array_like or sparse matrix, shape (m, d)
        One row per inequality.
    h : float or array_like, shape (m,)
        The right side of each inequality.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [3, 2])
    >>> cost = dsg_mpi.regularized(cost, dsg_mpi.Polyhedron([[1, 1]], [3]))
    >>> dsg_mpi.simulate([cost, cost], "path").solution.round(3).tolist()
    [2.0, 1.0]
    """

    G: "ArrayLike"
    h: "ArrayLike"


BUILT_IN = (L1, GroupL1, Box, Ball, Simplex, Polyhedron)


def regularized(cost: Cost, *terms: Any) -> Cost:
    """Add penalties and constraints to one node's cost. They stay private to that node.

    Parameters
    ----------
    cost : Cost
        The smooth cost, which is not changed.
    *terms : L1, GroupL1, Box, Ball, Simplex, Polyhedron or object
        The regularizers to add. One of your own is an object like PyProximal's, with `term.prox(x, step)`, and
        `term(x)` for its value. It must be the node's only one.

    Returns
    -------
    Cost
        A new cost with these regularizers. Its `value` and `gradient` are still those of the smooth part.

    Examples
    --------
    >>> import dsg_mpi
    >>> cost = dsg_mpi.quadratic_cost([[1, 0], [0, 1]], [3, 0.5])
    >>> cost = dsg_mpi.regularized(cost, dsg_mpi.L1(1), dsg_mpi.Box(upper=1))
    >>> dsg_mpi.simulate([cost, cost], "ring").solution.tolist()
    [1.0, 0.0]
    """
    for term in terms:
        if isinstance(term, type) or not (isinstance(term, BUILT_IN) or callable(getattr(term, "prox", None))):
            raise InputError(
                f"{term!r:.60} is not a term. Give one such as dsg_mpi.L1(0.1), or an object with `prox(x, step)`."
            )
    if not isinstance(cost, LocalCost | Regularized):
        return cast(Cost, Regularized(cost, terms))
    extended = copy.copy(cost)
    extended.parts = (*cost.parts, *terms)
    return cast(Cost, extended)
