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
    """Σ_k weight_k |x_k|, with one weight for all coordinates or one for each."""

    weight: "ArrayLike"


@dataclass(frozen=True, eq=False)
class GroupL1:
    """weight · Σ_g ‖x_g‖, where `groups` gives each coordinate the label of its group."""

    weight: float
    groups: "ArrayLike"


@dataclass(frozen=True, eq=False)
class Box:
    """lower ≤ x ≤ upper. Each is a number, one for each coordinate, or None for no bound."""

    lower: "ArrayLike | None" = None
    upper: "ArrayLike | None" = None


@dataclass(frozen=True)
class Ball:
    """‖x‖ ≤ radius."""

    radius: float


@dataclass(frozen=True)
class Simplex:
    """x ≥ 0 and Σ_k x_k = 1."""


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """Gx ≤ h."""

    G: "ArrayLike"
    h: "ArrayLike"


BUILT_IN = (L1, GroupL1, Box, Ball, Simplex, Polyhedron)


def regularized(cost: Cost, *terms: Any) -> Cost:
    """One node's cost plus these terms, which stay private to it. `cost` itself is left as it is.

    A term is a built-in one, or an object like PyProximal's: `term.prox(x, step)`, and `term(x)` for its value.

    >>> from dsg_mpi import L1, Box, quadratic_cost, simulate
    >>> cost = regularized(quadratic_cost([[1, 0], [0, 1]], [3, 0.5]), L1(1), Box(upper=1))
    >>> simulate([cost, cost], "ring").solution.tolist()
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
