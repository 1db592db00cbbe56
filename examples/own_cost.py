"""Poisson regression, as a cost of your own.

Run it with: dsg-mpi run -n 4 --problem examples/own_cost.py:Poisson
"""

import numpy as np

TRUTH = np.array([0.5, -0.3, 0.2])


class Poisson:
    """Its curvature has no bound, so it gives no `lipschitz`. The self-tuning methods need none."""

    dimension = len(TRUTH)

    def __init__(self, rank: int, size: int) -> None:
        rng = np.random.default_rng(rank)
        self.features = rng.normal(size=(200, self.dimension))
        self.counts = rng.poisson(np.exp(self.features @ TRUTH))

    def value(self, x: np.ndarray) -> float:
        scores = self.features @ x
        return float(np.mean(np.exp(scores) - self.counts * scores))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.features.T @ (np.exp(self.features @ x) - self.counts) / len(self.counts)
