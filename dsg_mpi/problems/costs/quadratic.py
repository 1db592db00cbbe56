"""Quadratic costs, and the random ones of the paper's experiment."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.parallel import for_each, slices
from dsg_mpi.core.seeds import Stream, uniforms
from dsg_mpi.problems.costs.base import LocalCost

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form

PIECE = 2**19  # entries of A that are drawn, or multiplied, at a time


class Quadratic(LocalCost):
    """f(x) = ½(x − b)ᵀA(x − b), for a symmetric positive definite A."""

    # Costs that were drawn together share two arrays for all their A and b. These are the arrays and this cost's row.
    _stack: tuple[Floats, Floats] | None = None
    _row = 0

    def __init__(self, A: Floats, b: Floats) -> None:
        self.A = np.ascontiguousarray(A, dtype=np.float64)
        self.b = np.ascontiguousarray(b, dtype=np.float64)
        self.dimension, self.operations = len(self.b), self.A.size

    @cached_property
    def _eigenvalues(self) -> Sequence[float]:
        """The least and the largest eigenvalue of A."""
        return np.linalg.eigvalsh(self.A)[[0, -1]].tolist()

    @property
    def lipschitz(self) -> float:
        return self._eigenvalues[1]

    @property
    def convexity(self) -> float:
        return self._eigenvalues[0]

    @property
    def known_convexity(self) -> float:
        least, largest = self._eigenvalues
        return least if least > 1e-12 * largest else 0.0

    def value(self, x: Floats) -> float:
        return float((x - self.b).dot(self.gradient(x))) / 2

    def gradient(self, x: Floats) -> Floats:
        return self.A.dot(x - self.b)

    def hessian(self, x: Floats) -> Floats:
        return self.A

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> Floats:
        return self.A.diagonal() if form.name == "diagonal" else self.A

    def minimize(self, linear: Floats, pull: float, centre: Floats) -> Floats:
        return centre - np.linalg.solve(self.A + pull * np.eye(self.dimension), self.gradient(centre) + linear)

    @classmethod
    def _together(cls, costs: Sequence[Self]) -> tuple[Floats, Floats]:
        """Return the A and the b of all these costs as two arrays, without copying if they already share them."""
        stack = costs[0]._stack
        if stack and all(cost._stack is stack and cost._row == row for row, cost in enumerate(costs)):
            return stack[0][: len(costs)], stack[1][: len(costs)]
        return np.array([cost.A for cost in costs]), np.array([cost.b for cost in costs])

    @classmethod
    def stacked_gradient(cls, costs: Sequence[Self]) -> Callable[[Floats], Floats]:
        A, b = cls._together(costs)
        if A.size <= 2 * PIECE:
            return lambda x: (A @ (x - b)[:, :, None])[:, :, 0]
        pieces = slices(len(b), PIECE // A[0].size)

        def gradients(x: Floats) -> Floats:
            g = np.empty_like(b)
            for_each(lambda rows: np.matmul(A[rows], (x[rows] - b[rows])[:, :, None], g[rows, :, None]), pieces)
            return g

        return gradients

    @classmethod
    def summed_value(cls, costs: Sequence[Self], x: Floats) -> float:
        if not costs[0]._stack:
            return super().summed_value(costs, x)
        A, b = cls._together(costs)
        apart = x - b
        return float(np.vdot(apart, A @ apart[:, :, None])) / 2


def paper_cost(node: int, *, dimension: int = 10, seed: int = 0) -> Quadratic:
    """Draw one node's random quadratic cost, as in section 5 of the paper.

    The cost is ½(x − b)ᵀA(x − b). The entries of b are uniform from 1 to 31, and the eigenvalues of A from 1 to 101.

    Parameters
    ----------
    node : int
        The node's number, from 0. Each node has its own random stream.
    dimension : int, default 10
        The length of x.
    seed : int, default 0
        The seed. `run` gives this node the same cost for the same seed.

    Returns
    -------
    Cost
        The cost, which also has the attributes `A` and `b`.

    Examples
    --------
    >>> import dsg_mpi
    >>> costs = [dsg_mpi.paper_cost(node, dimension=3) for node in range(4)]
    >>> dsg_mpi.simulate(costs, "ring", method="auto").status
    'converged'
    """
    return paper_costs(range(node, node + 1), dimension=dimension, seed=seed)[0]


def paper_costs(nodes: range, *, dimension: int, seed: int) -> list[Quadratic]:
    """Draw the costs of these nodes. A node's cost is the same whichever others are drawn with it."""
    n, d = len(nodes), dimension
    stack = A, b = np.empty((n, d, d)), np.empty((n, d))
    extremes = np.empty((n, 2))

    def draw(rows: slice) -> None:
        drawn = uniforms(seed, Stream.COST, nodes[rows], 2 * d * (d + 1)).reshape(-1, 2, d + 1, d)
        b[rows], eigenvalues = 1 + 30 * drawn[:, 0, 0], 1 + 100 * drawn[:, 1, :1]
        gaussian = np.sqrt(-2 * np.log1p(-drawn[:, 0, 1:])) * np.cos(2 * np.pi * drawn[:, 1, 1:])  # Box and Muller
        _, Q = np.linalg.eigh((gaussian + gaussian.mT) / 2)
        product = (Q * eigenvalues) @ Q.mT
        A[rows] = (product + product.mT) / 2
        extremes[rows] = np.column_stack([eigenvalues.min(axis=2), eigenvalues.max(axis=2)])

    for_each(draw, slices(n, PIECE // d**2))
    costs = list(map(Quadratic, A, b))
    for row, (cost, least, largest) in enumerate(zip(costs, *extremes.T.tolist(), strict=True)):
        cost._stack, cost._row, cost._eigenvalues = stack if n > 1 else None, row, (least, largest)
    return costs
