"""A participant's dual function, which is the cost that the runtime sees. Its variables are the prices."""

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.response import response_of
from dsg_mpi.problems.coupled.units import cost_terms, variable_sizes

ZERO = 1e-75  # A smaller size would leave the range of floats when it is cubed.


def first_penalty(quantity: Floats, weighted_cost: Floats) -> Floats:
    """Return the first ADMM penalty of each resource: a typical quantity divided by a typical price.

    `quantity` is the largest term of the resource's row. `weighted_cost` is the largest product of such a term and its
    variable's cost, so that a variable that uses little of a resource does not set its price. A size of 0 counts as 1.
    """
    quantity = np.where(quantity > ZERO, quantity, 1.0)
    money = weighted_cost / quantity
    largest = money.max(axis=-1, keepdims=True)
    return quantity**2 / np.where(money > ZERO, money, np.where(largest > ZERO, largest, 1.0))


class PriceCost(LocalCost):
    """One node's dual function. The method calls only `respond`; `value` and `gradient` are of a smoothed version."""

    def __init__(self, program: Program) -> None:
        self.program, self.dimension = program, len(program.shared.b)
        self.respond, sizes = response_of(program), variable_sizes(program)
        terms, costs = abs(program.shared.A) * sizes, cost_terms(program, sizes)
        # A variable with no cost may be tied to one that has a cost, so it is given the node's least cost.
        costs = np.where(costs > 0, costs, costs[costs > 0].min(initial=costs.max(initial=0.0)))
        self.quantity, self.weighted_cost = terms.max(axis=1, initial=0.0), (terms * costs).max(axis=1, initial=0.0)
        self._smoothing = first_penalty(self.quantity, self.weighted_cost)

    def first_response(self, x: Floats) -> tuple[Floats, Floats]:
        return self.respond(x, self._smoothing, np.zeros(len(self.program.c)))[:2]

    def value(self, x: Floats) -> float:
        prices, p = self.first_response(x)
        return self._smoothing @ (prices - x) ** 2 / 2 - self.program.cost(p) - prices @ self.program.excess(p)

    def gradient(self, x: Floats) -> Floats:
        return self._smoothing * (x - self.first_response(x)[0])
