"""Losses of a linear model, as functions of its (rows, outputs) scores."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from dsg_mpi.core.arrays import Floats


class Loss(ABC):
    """A loss that is summed over the rows. In all methods, `targets` is a (rows, 1) column."""

    task: ClassVar[Literal["regression", "binary", "multiclass"]]
    curvature_bounds: ClassVar[tuple[float, float]]

    @abstractmethod
    def total(self, scores: Floats, targets: Floats) -> float: ...

    @abstractmethod
    def slope(self, scores: Floats, targets: Floats) -> Floats: ...

    @abstractmethod
    def curvature(self, scores: Floats, targets: Floats) -> Floats:
        """Return the second derivatives by the scores, as (rows, outputs, outputs)."""

    def curvature_diagonal(self, scores: Floats, targets: Floats) -> Floats:
        """Return the diagonal of `curvature`, as (rows, outputs)."""
        return self.curvature(scores, targets)[:, :, 0]

    def smoothed(self, scores: Floats, targets: Floats, moves: Floats | None) -> tuple[Floats, Floats]:
        """Return scores and a factor per row, such that factor · curvature(scores) is a smoothed curvature.

        It includes the curvature that a row could meet if its scores changed by `moves`, where None means any move. It
        is the curvature of T · loss(scores/T), whose curved region is T times as wide.
        """
        moves = scores if moves is None else moves
        reach = np.ptp(moves, axis=1, keepdims=True) if moves.shape[1] > 1 else moves
        temperature = np.hypot(1, reach)
        return scores / temperature, 1 / temperature


class Squared(Loss):
    task = "regression"
    curvature_bounds = (1.0, 1.0)

    def total(self, scores: Floats, targets: Floats) -> float:
        return float(np.square(scores - targets).sum()) / 2

    def slope(self, scores: Floats, targets: Floats) -> Floats:
        return scores - targets

    def curvature(self, scores: Floats, targets: Floats) -> Floats:
        return np.ones((len(scores), 1, 1))

    def smoothed(self, scores: Floats, targets: Floats, moves: Floats | None) -> tuple[Floats, Floats]:
        return scores, np.ones_like(scores)


@dataclass(frozen=True)
class Huber(Loss):
    """r²/2 for a residual up to delta, and linear beyond."""

    delta: float = 1.0
    task = "regression"
    curvature_bounds = (0.0, 1.0)

    def total(self, scores: Floats, targets: Floats) -> float:
        clipped = self.slope(scores, targets)
        return float((clipped * (scores - targets - clipped / 2)).sum())

    def slope(self, scores: Floats, targets: Floats) -> Floats:
        return np.clip(scores - targets, -self.delta, self.delta)

    def curvature(self, scores: Floats, targets: Floats) -> Floats:
        return (abs(scores - targets) <= self.delta)[:, :, None] * 1.0

    def smoothed(self, scores: Floats, targets: Floats, moves: Floats | None) -> tuple[Floats, Floats]:
        """Give a row that can reach the quadratic part delta/|r|, the least curvature of a parabola above its loss."""
        outside = np.maximum(abs(scores - targets) - self.delta, 0)
        reach = outside if moves is None else abs(moves)
        within_reach = np.divide(reach, outside, out=np.ones_like(reach), where=reach < outside)
        return targets, within_reach * self.delta / (self.delta + outside)


class Logistic(Loss):
    """log(1 + exp(−target · score)), for targets ±1."""

    task = "binary"
    curvature_bounds = (0.0, 0.25)

    def total(self, scores: Floats, targets: Floats) -> float:
        return float(np.logaddexp(0, -targets * scores).sum())

    def slope(self, scores: Floats, targets: Floats) -> Floats:
        # exp overflows past 709, where the slope is 0 to working precision anyway.
        return -targets / (1 + np.exp(np.minimum(targets * scores, 700)))

    def curvature(self, scores: Floats, targets: Floats) -> Floats:
        tail = np.exp(-abs(scores))
        return (tail / (1 + tail) ** 2)[:, :, None]


class Softmax(Loss):
    """Cross-entropy, for targets that number the classes from 0."""

    task = "multiclass"
    curvature_bounds = (0.0, 0.5)

    def total(self, scores: Floats, targets: Floats) -> float:
        chosen = np.take_along_axis(scores, targets.astype(np.intp), axis=1)
        return float(np.logaddexp.reduce(scores - chosen, axis=1).sum())

    def slope(self, scores: Floats, targets: Floats) -> Floats:
        return self._probabilities(scores) - (targets == np.arange(scores.shape[1]))

    def curvature(self, scores: Floats, targets: Floats) -> Floats:
        p = self._probabilities(scores)
        return p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])

    def curvature_diagonal(self, scores: Floats, targets: Floats) -> Floats:
        p = self._probabilities(scores)
        return p * (1 - p)

    @staticmethod
    def _probabilities(scores: Floats) -> Floats:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


LOSSES: dict[str, type[Loss]] = {"ridge": Squared, "logistic": Logistic, "softmax": Softmax, "huber": Huber}


def make_loss(problem: str, huber_delta: float) -> Loss:
    return Huber(huber_delta) if problem == "huber" else LOSSES[problem]()
