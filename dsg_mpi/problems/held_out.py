"""Score a model on rows that it was not fitted to."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints

if TYPE_CHECKING:
    from dsg_mpi.inputs.data.shard import Shard


def linear_scores(features: Any, x: Floats) -> Floats:
    """Return scores of shape (rows, outputs), where x holds one block of coefficients for each output."""
    return features @ x.reshape(-1, features.shape[1]).T


class HeldOut(NamedTuple):
    """The test rows, and how to score a model on them."""

    rows: "Shard | None"  # those that this process holds
    task: Literal["regression", "binary", "multiclass"]
    scores: Callable[[Any, Floats], Floats] = linear_scores
    owners: Ints | None = None  # the node of each row, where each has held out some of its own file

    @property
    def score(self) -> str:
        return "rmse" if self.task == "regression" else "accuracy"

    def totals(self, x: Floats) -> Floats:
        """Return this process's sum of squared errors or count of right answers, and its count of rows."""
        if self.rows is None:
            return np.zeros(2)
        known = ~np.isnan(self.rows.targets)
        targets, scores = self.rows.targets[known], self.scores(self.rows.features, x)[known]
        if self.task == "regression":
            return np.array([np.square(scores[:, 0] - targets).sum(), len(targets)])
        guesses = scores.argmax(axis=1) if self.task == "multiclass" else np.where(scores[:, 0] > 0, 1, -1)
        return np.array([(guesses == targets).sum(), len(targets)], dtype=np.float64)

    def of_nodes(self, nodes: Ints) -> "HeldOut":
        """Return the test rows that are left if only these nodes are."""
        if self.owners is None or self.rows is None:
            return self
        kept = np.flatnonzero(np.isin(self.owners, nodes))
        return self._replace(rows=type(self.rows)(self.rows.features[kept], self.rows.targets[kept]), owners=None)

    def finish(self, totals: Floats) -> float:
        """Return the score, given the `totals` summed over the processes."""
        mean = float(totals[0] / totals[1]) if totals[1] else math.nan
        return math.sqrt(mean) if self.task == "regression" else mean
