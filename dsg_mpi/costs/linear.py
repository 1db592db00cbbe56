"""A node's share of a regularized linear model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.costs.base import LocalCost
from dsg_mpi.costs.losses import Loss

DENSE_GRAM_UP_TO = 500
SMALL_SHARD = 20_000  # entries; below this, a Python loop over nodes costs more than the arithmetic


class LinearModel(LocalCost):
    """f(x) = (1/N) Σ loss over this node's rows + (λ/2n)‖x‖², so the nodes' costs add up to the objective.

    `features` is a dense array or a SciPy CSR array. x holds one block of coefficients for each output.
    """

    def __init__(
        self, features: Any, targets: Floats, loss: Loss, *, all_rows: int, l2_share: float, outputs: int = 1
    ) -> None:
        self.features, self._transposed = features, features.T
        self.targets = np.asarray(targets, dtype=np.float64).reshape(-1, 1)
        self.loss, self.all_rows, self.l2_share, self.outputs = loss, all_rows, l2_share, outputs
        self.dimension = outputs * features.shape[1]

    def _scores(self, x: Floats) -> Floats:
        return self.features @ x.reshape(self.outputs, -1).T

    def value(self, x: Floats) -> float:
        return self.loss.total(self._scores(x), self.targets) / self.all_rows + self.l2_share * x.dot(x) / 2

    def gradient(self, x: Floats) -> Floats:
        slope = self.loss.slope(self._scores(x), self.targets) / self.all_rows
        gradient = (self._transposed @ slope).T.ravel()
        gradient += self.l2_share * x
        return gradient

    def hessian(self, x: Floats) -> Floats:
        curvature = self.loss.curvature(self._scores(x), self.targets) / self.all_rows
        outputs = range(self.outputs)
        blocks = [[_dense((self._transposed * curvature[:, a, b]) @ self.features) for b in outputs] for a in outputs]
        return np.block(blocks) + self.l2_share * np.eye(self.dimension)

    @cached_property
    def _gram_range(self) -> tuple[float, float]:
        """A lower bound on the eigenvalues of XᵀX, and the largest of them."""
        rows, width = self.features.shape
        left, right = (self._transposed, self.features) if width <= rows else (self.features, self._transposed)
        side = min(rows, width)
        if side <= DENSE_GRAM_UP_TO:
            values = np.linalg.eigvalsh(_dense(left @ right))
            full_rank = width <= rows and values[0] > 1e-12 * values[-1]
            return float(values[0]) if full_rank else 0.0, float(values[-1])

        from scipy.sparse.linalg import LinearOperator, eigsh

        gram = LinearOperator((side, side), lambda v: left @ (right @ v), dtype=np.float64)
        start = np.random.default_rng(0).random(side)
        if not gram.matvec(start).any():
            return 0.0, 0.0
        return 0.0, float(eigsh(gram, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0])

    @property
    def lipschitz(self) -> float:
        return self.loss.curvature_bounds[1] * self._gram_range[1] / self.all_rows + self.l2_share

    @property
    def convexity(self) -> float:
        return self.loss.curvature_bounds[0] * self._gram_range[0] / self.all_rows + self.l2_share

    @classmethod
    def stacked_gradient(cls, costs: Sequence[Self]) -> Callable[[Floats], Floats]:
        if sum(cost.features.size for cost in costs) > SMALL_SHARD * len(costs):
            return super().stacked_gradient(costs)
        from scipy import sparse

        first, n = costs[0], len(costs)
        features = sparse.block_diag([sparse.csr_array(cost.features) for cost in costs], format="csr")
        transposed, targets = features.T, np.concatenate([cost.targets for cost in costs])

        def gradient(x: Floats) -> Floats:
            scores = features @ x.reshape(n, first.outputs, -1).swapaxes(1, 2).reshape(-1, first.outputs)
            blocks = transposed @ (first.loss.slope(scores, targets) / first.all_rows)
            return blocks.reshape(n, -1, first.outputs).swapaxes(1, 2).reshape(n, -1) + first.l2_share * x

        return gradient


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
