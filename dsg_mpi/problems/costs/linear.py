"""A node's share of a regularized linear model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.losses import Loss

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form

DENSE_GRAM_UP_TO = 500
SMALL_SHARD = 20_000  # Below this many entries per node, a Python loop over the nodes costs more than the arithmetic.
LARGE_SHARD = 2**20  # From this many entries on, the features do not fit the processor's cache.
CACHED_ENTRIES = 96_000
GRAM_ENTRIES = 2**19  # This many entries are weighted at a time, so that the features are never copied whole.
REACH = 0.5  # how far the scores are expected to move, relative to their last move


class LinearModel(LocalCost):
    """f(x) = (1/N) Σ loss over this node's rows + (λ/2n)‖x‖², so the nodes' costs add up to the objective.

    `features` is a dense array or a SciPy CSR array. x holds one block of coefficients for each output.
    With `free_intercept`, ‖x‖² leaves out the last coefficient of each block.
    """

    def __init__(
        self,
        features: Any,
        targets: Floats,
        loss: Loss,
        *,
        all_rows: int,
        l2_share: float,
        outputs: int = 1,
        free_intercept: bool = False,
    ) -> None:
        self.features, self._transposed = features, features.T
        self.targets = np.asarray(targets, dtype=np.float64).reshape(-1, 1)
        self.loss, self.all_rows, self.l2_share, self.outputs = loss, all_rows, l2_share, outputs
        self.rows, self.dimension = features.shape[0], outputs * features.shape[1]
        self._free_intercept = free_intercept
        self._l2: Any = l2_share  # a number, or one per coordinate if the intercepts are free
        if free_intercept:
            self._l2 = np.tile(np.r_[np.full(features.shape[1] - 1, l2_share), 0.0], outputs)
        self.operations = features.size * (1 + outputs / 2) * (1 if isinstance(features, np.ndarray) else 2)
        large = isinstance(features, np.ndarray) and features.size >= LARGE_SHARD
        self._cached_pieces = self._pieces(CACHED_ENTRIES) if large else []

    def _scores(self, x: Floats) -> Floats:
        coefficients = x.reshape(self.outputs, -1).T
        if self._cached_pieces:
            return np.concatenate([self.features[rows] @ coefficients for rows in self._cached_pieces])
        return self.features @ coefficients

    def value(self, x: Floats) -> float:
        squares = x.dot(self._l2 * x) if self._free_intercept else self.l2_share * x.dot(x)
        return self.loss.total(self._scores(x), self.targets) / self.all_rows + squares / 2

    def gradient(self, x: Floats) -> Floats:
        if self._cached_pieces:
            return self._gradient_in_pieces(x)
        slope = self.loss.slope(self._scores(x), self.targets) / self.all_rows
        gradient = (self._transposed @ slope).T.ravel()
        gradient += self._l2 * x
        return gradient

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        batch = self.features[rows]
        slope = self.loss.slope(batch @ x.reshape(self.outputs, -1).T, self.targets[rows])
        slope *= self.rows / (len(rows) * self.all_rows)
        return (batch.T @ slope).T.ravel() + self._l2 * x

    def _gradient_in_pieces(self, x: Floats) -> Floats:
        """Return the gradient, taking both products while a piece is in the cache. That about halves the time."""
        coefficients = np.ascontiguousarray(x.reshape(self.outputs, -1).T)
        total = np.zeros(coefficients.shape[::-1])
        for rows in self._cached_pieces:
            piece = self.features[rows]
            total += self.loss.slope(piece @ coefficients, self.targets[rows]).T @ piece
        return total.ravel() / self.all_rows + self._l2 * x

    def _pieces(self, entries: int) -> list[slice]:
        count, width = self.features.shape
        length = max(entries // width, 64)
        return [slice(start, start + length) for start in range(0, count, length)]

    def hessian(self, x: Floats) -> Floats:
        return self._full(self._scores(x), np.ones_like(self.targets))

    def curvature(self, form: "Form", x: Floats, earlier: Floats | None) -> Floats:
        moves = None if earlier is None else REACH * self._scores(x - earlier)
        scores, factors = self.loss.smoothed(self._scores(x), self.targets, moves)
        if form.name == "full" and (self.outputs == 1 or self.known_convexity):
            return self._full(scores, factors)
        weights = factors * self.loss.curvature_diagonal(scores, self.targets) / self.all_rows
        if form.name == "diagonal":
            return self._column_squares(weights).T.ravel() + self._l2
        if form.name == "classes":
            return np.array([self._gram(column) + self._ridge(form.width) for column in weights.T])
        # Adding the same to every class changes no loss, so the classes have one direction fewer to share.
        shared = self._gram(weights.sum(axis=1) / (self.outputs - 1))
        if form.name == "features":
            return shared + self._ridge(form.width)
        # With no penalty either, that direction is flat. Curvature there keeps x from drifting along it.
        if self.l2_share:  # Only the intercepts are free.
            shared[:-1] = shared[:, :-1] = 0
        return self._full(scores, factors) + np.tile(shared / self.outputs, (self.outputs, self.outputs))

    def _full(self, scores: Floats, factors: Floats) -> Floats:
        """Return the full Hessian at these scores, with each row's curvature scaled by its factor."""
        curvature = self.loss.curvature(scores, self.targets) * (factors / self.all_rows)[:, :, None]
        outputs, width = range(self.outputs), self.features.shape[1]
        full = np.empty((self.outputs, width, self.outputs, width))
        for a in outputs:
            full[a, :, a] = self._gram(curvature[:, a, a])
            for b in outputs[:a]:
                # Softmax's second derivative between two different classes is never positive.
                full[a, :, b] = full[b, :, a] = -self._gram(-curvature[:, a, b])
        return full.reshape(self.dimension, -1) + self._ridge(self.dimension)

    def _ridge(self, width: int) -> Floats:
        return np.diag(np.broadcast_to(self._l2, self.dimension)[:width])

    def _gram(self, weights: Floats) -> Floats:
        """Return Xᵀ diag(weights) X, for weights that are not negative."""
        if not isinstance(self.features, np.ndarray):
            return ((self._transposed * weights) @ self.features).toarray()
        roots = np.sqrt(weights)[:, None]
        pieces = (self.features[rows] * roots[rows] for rows in self._pieces(GRAM_ENTRIES))
        return sum((piece.T @ piece for piece in pieces), np.zeros(2 * self.features.shape[1:]))

    def feature_squares(self) -> Floats:
        """Return, for each coordinate, the sum of squares of the feature that it multiplies."""
        return self._column_squares(np.ones((self.rows, self.outputs))).T.ravel()

    def _column_squares(self, weights: Floats) -> Floats:
        """Return (X²)ᵀ weights, with X squared entry by entry."""
        X = self.features
        if not isinstance(X, np.ndarray):
            return type(X)((X.data**2, X.indices, X.indptr), X.shape).T @ weights
        pieces = ((X[rows] ** 2).T @ weights[rows] for rows in self._pieces(GRAM_ENTRIES))
        return sum(pieces, np.zeros((X.shape[1], self.outputs)))

    @property
    def known_convexity(self) -> float:
        return 0.0 if self._free_intercept else self.l2_share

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

    def batch_lipschitz(self, batch_size: int) -> float:
        """Return the expected smoothness (Gower and others), which lies between L and that of the longest row."""
        X, size = self.features, self.rows // -(-self.rows // batch_size)
        if size == self.rows:
            return self.lipschitz
        longest = float((np.vecdot(X, X) if isinstance(X, np.ndarray) else (X * X).sum(axis=1)).max())
        of_one_row = self.loss.curvature_bounds[1] * longest * self.rows / self.all_rows + self.l2_share
        noise = (self.rows - size) / (size * (self.rows - 1))
        return (1 - noise) * self.lipschitz + noise * of_one_row

    @property
    def convexity(self) -> float:
        return self.loss.curvature_bounds[0] * self._gram_range[0] / self.all_rows + self.known_convexity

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
            return blocks.reshape(n, -1, first.outputs).swapaxes(1, 2).reshape(n, -1) + first._l2 * x

        return gradient


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
