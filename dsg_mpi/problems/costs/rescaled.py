"""A cost and its term in the variables y = x / units."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost, stacked_gradient
from dsg_mpi.problems.costs.prox import Partial, Regularizer, Separable

UNEVEN_ROW = 1e3  # the ratio within a row of G that a projection copes with


class Rescaled(LocalCost):
    def __init__(self, cost: LocalCost, units: Floats, term: Regularizer | None) -> None:
        self._cost, self._units, self.regularizer = cost, units, term
        self.dimension, self.outputs, self.operations = cost.dimension, cost.outputs, cost.operations

    @property
    def has_hessian(self) -> bool:
        return self._cost.has_hessian

    def value(self, x: Floats) -> float:
        return self._cost.value(x * self._units)

    def gradient(self, x: Floats) -> Floats:
        return self._cost.gradient(x * self._units) * self._units

    def hessian(self, x: Floats) -> Floats | None:
        hessian = self._cost.hessian(x * self._units)
        return None if hessian is None else self._units[:, None] * hessian * self._units

    @classmethod
    def stacked_gradient(cls, costs: Sequence[Self]) -> Callable[[Floats], Floats]:
        gradients, units = stacked_gradient([cost._cost for cost in costs]), costs[0]._units
        return lambda x: gradients(x * units) * units


def rescaled(costs: Sequence[LocalCost], units: Floats) -> list[LocalCost] | None:
    """None if some term has no exact prox in the new variables."""
    # Nodes that share a term go on sharing it, since their proxes are then taken in one call.
    terms = {term: _rescaled_term(term, units) for term in {cost.regularizer for cost in costs} if term}
    if not all(terms.values()):
        return None
    return [Rescaled(cost, units, terms[cost.regularizer] if cost.regularizer else None) for cost in costs]


def _rescaled_term(term: Regularizer, units: Floats) -> Regularizer | None:
    if isinstance(term, Separable):
        return _rescaled_box(term, units)
    if isinstance(term, Partial):
        inner = _rescaled_term(term.inner, units[term.covered])
        return Partial(inner, term.covered) if inner else None
    from dsg_mpi.problems.costs.polyhedral import Polyhedral

    if isinstance(term, Polyhedral) and _unevenness(term.G * units) <= max(_unevenness(term.G), UNEVEN_ROW):
        return Polyhedral(_rescaled_box(term.inner, units), term.G * units, term.low, term.high)
    return None


def _rescaled_box(term: Separable, units: Floats) -> Separable:
    return Separable(term.weights * units, term.lower / units, term.upper / units)


def _unevenness(G: Floats) -> float:
    return float((abs(G).max(axis=1) / np.where(G != 0, abs(G), np.inf).min(axis=1)).max())
