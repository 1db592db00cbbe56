"""The small problem on which a method is tried."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

from dsg_mpi.app.api import run
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.problems.costs.base import Cost
from dsg_mpi.problems.costs.quadratic import Quadratic, paper_cost
from dsg_mpi.problems.costs.regularizers import L1, Box, regularized
from dsg_mpi.results.model import Result

# The nodes differ in degree, and the numbers of nodes, links and coordinates all differ. So a method that mistakes
# one axis of an array for another fails.
GRAPH = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 0)])
ONE_WAY = nx.DiGraph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 0), (1, 4)])
DIMENSION = 3
CONVEXITY, LIPSCHITZ = 1.0, 5.0


def cost(node: int, seed: int = 0) -> Quadratic:
    """Return one of the paper's costs, made so well conditioned that any sound method converges quickly."""
    drawn = paper_cost(node, dimension=DIMENSION, seed=seed)
    return Quadratic(CONVEXITY * np.eye(DIMENSION) + (LIPSCHITZ - CONVEXITY) * drawn.A / 101, drawn.b)


def cost_with_regularizers(node: int) -> Cost:
    """Return that cost with an L1 term and a box.

    At the optimum, one coordinate is 0, one is on the last node's bound, and one is free.
    """
    return regularized(cost(node), L1([100, 1, 1]), Box(upper=[50, 10 - node, 50]))


class CostWithRows:
    """A cost that takes batches. Each row shifts the gradient, and the shifts add up to 0."""

    dimension, rows = DIMENSION, 7

    def __init__(self, node: int) -> None:
        self.value, self.gradient = cost(node).value, cost(node).gradient
        shifts = np.cos(node + np.arange(self.rows * DIMENSION)).reshape(self.rows, DIMENSION)
        self._shifts = shifts - shifts.mean(axis=0)

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        return self.gradient(x) + self._shifts[rows].mean(axis=0)


class Trials:
    """Runs one method on the small problem, with whatever options a check needs."""

    def __init__(
        self, method: Any, launching: dict[str, Any], make_cost: Callable[[int], Any] = cost, **options: Any
    ) -> None:
        self._method, self._launching, self._cost, self._options = method, launching, make_cost, options

    def with_batches(self) -> "Trials":
        return Trials(self._method, self._launching, CostWithRows, batch_size=2)

    def with_regularizers(self) -> "Trials":
        return Trials(self._method, self._launching, cost_with_regularizers)

    def run(self, **options: Any) -> Result:
        """Run the method and return its result. By default it runs in this process, for exactly `iterations`."""
        usual = {"graph": GRAPH, "engine": "local", "tol": 0, "lipschitz": LIPSCHITZ, "convexity": CONVEXITY}
        options = usual | self._options | options | (self._launching if options.get("engine") == "mpi" else {})
        options.setdefault("costs", [self._cost(node) for node in options["graph"]])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return run(method=copy.deepcopy(self._method), progress="off", plot=False, **options).runs[0]
