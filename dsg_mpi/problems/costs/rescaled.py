"""A cost and its regularizer in the variables y = x / units."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost, stacked_gradient
from dsg_mpi.problems.costs.prox import Partial, Regularizer, Separable

UNEVEN_ROW = 1e3  # the largest ratio between the entries of a row of G that a projection copes with


class Rescaled(LocalCost):
    def __init__(self, cost: LocalCost, units: Floats, regularizer: Regularizer | None) -> None:
        self._cost, self._units, self.regularizer = cost, units, regularizer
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
    """Return the costs in the variables x / units, or None if some regularizer has no exact prox in those."""
    # Nodes that share a regularizer go on sharing it, since their proxes are then taken in one call.
    regularizers = {
        regularizer: _rescaled_regularizer(regularizer, units)
        for regularizer in {cost.regularizer for cost in costs}
        if regularizer
    }
    if not all(regularizers.values()):
        return None
    return [Rescaled(cost, units, regularizers[cost.regularizer] if cost.regularizer else None) for cost in costs]


def _rescaled_regularizer(regularizer: Regularizer, units: Floats) -> Regularizer | None:
    if isinstance(regularizer, Separable):
        return _rescaled_box(regularizer, units)
    if isinstance(regularizer, Partial):
        inner = _rescaled_regularizer(regularizer.inner, units[regularizer.covered])
        return Partial(inner, regularizer.covered) if inner else None
    from dsg_mpi.problems.costs.polyhedral import Polyhedral

    if isinstance(regularizer, Polyhedral) and _unevenness(regularizer.G * units) <= max(
        _unevenness(regularizer.G), UNEVEN_ROW
    ):
        return Polyhedral(
            _rescaled_box(regularizer.inner, units), regularizer.G * units, regularizer.low, regularizer.high
        )
    return None


def _rescaled_box(regularizer: Separable, units: Floats) -> Separable:
    return Separable(regularizer.weights * units, regularizer.lower / units, regularizer.upper / units)


def _unevenness(G: Floats) -> float:
    """Return the largest ratio between two nonzero entries of one row."""
    return float((abs(G).max(axis=1) / np.where(G != 0, abs(G), np.inf).min(axis=1)).max())
