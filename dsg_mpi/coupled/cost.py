"""A participant as the network holds it: a function of the prices."""

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.costs.base import LocalCost
from dsg_mpi.coupled.program import Program
from dsg_mpi.coupled.response import response_of
from dsg_mpi.coupled.units import cost_terms, shared_terms, variable_sizes

ZERO = 1e-100  # A smaller size would leave the range of floats when it is squared.


def first_penalty(quantity: Floats, money: Floats) -> Floats:
    """The quantity of each resource over its price, where that quantity costs `money`. A size of 0 counts as 1."""
    return np.where(quantity > ZERO, quantity, 1.0) ** 2 / np.where(money > ZERO, money, 1.0)


class PriceCost(LocalCost):
    """The method calls `respond`. The dual function has corners, so `value` and `gradient` are of a smoothed one."""

    def __init__(self, program: Program) -> None:
        self.program, self.dimension = program, len(program.shared.b)
        self.respond, sizes = response_of(program), variable_sizes(program)
        self.quantity, self.money = shared_terms(program, sizes).max(axis=1), cost_terms(program, sizes).max(initial=0)
        self._smoothing = first_penalty(self.quantity, self.money)

    def first_response(self, x: Floats) -> tuple[Floats, Floats]:
        return self.respond(x, self._smoothing, np.zeros(len(self.program.c)))[:2]

    def value(self, x: Floats) -> float:
        prices, p = self.first_response(x)
        return self._smoothing @ (prices - x) ** 2 / 2 - self.program.cost(p) - prices @ self.program.excess(p)

    def gradient(self, x: Floats) -> Floats:
        return self._smoothing * (x - self.first_response(x)[0])
