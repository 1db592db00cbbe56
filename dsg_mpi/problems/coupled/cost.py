"""A participant as the network holds it: a function of the prices."""

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.response import response_of
from dsg_mpi.problems.coupled.units import cost_terms, variable_sizes

ZERO = 1e-75  # A smaller size would leave the range of floats when it is cubed.


def first_penalty(quantity: Floats, weighted_cost: Floats) -> Floats:
    """A quantity over a price for each resource, from the largest term of its row and the largest term times cost.

    The weight keeps a variable that takes little of a resource from setting its price. A size of 0 counts as 1.
    """
    quantity = np.where(quantity > ZERO, quantity, 1.0)
    money = weighted_cost / quantity
    largest = money.max(axis=-1, keepdims=True)
    return quantity**2 / np.where(money > ZERO, money, np.where(largest > ZERO, largest, 1.0))


class PriceCost(LocalCost):
    """The method calls `respond`. The dual function has corners, so `value` and `gradient` are of a smoothed one."""

    def __init__(self, program: Program) -> None:
        self.program, self.dimension = program, len(program.shared.b)
        self.respond, sizes = response_of(program), variable_sizes(program)
        terms, costs = abs(program.shared.A) * sizes, cost_terms(program, sizes)
        # A variable that is free of charge may be tied to one that is not, so it takes the node's least cost.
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
