"""Each node's own stopping test. It looks at nothing but the node's iterates and subgradients."""

from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.assessment import ZERO

WINDOW_SHARE = 16  # A window is about 1/16 of the run so far, so a small step cannot pass for standing still.
MOST_EXTRAPOLATION = 10_000
ROUNDING = 1e-12  # A relative move this small has no trend to extrapolate.


class StoppingTest:
    """A node is quiet when, for two windows running, the distance still to go is under tol · ‖x‖.

    That distance is the last window's move m, continued as a geometric series: m · |q/(1 − q)|,
    where q is the ratio of this window's velocity to that of the one before. Each coordinate has
    its own q, so that a badly scaled feature cannot creep on unseen behind the others.
    """

    saved: tuple[str, ...] = ("anchor", "anchored_at", "first_step", "velocity", "peak", "passed")

    def __init__(self, tol: float, x: Floats, *, has_prox: bool) -> None:
        self._tol = tol
        self.anchor, self.anchored_at = np.array(x, ndmin=2), 0
        self.peak = _norms(self.anchor)
        self.first_step, self.velocity = np.zeros_like(self.peak), np.zeros_like(self.anchor)
        self.passed = False
        self._changed_at = 0  # the iteration at which the costs last changed
        if has_prox:
            # A prox can hold x still, at 0 or on a bound, while its subgradient keeps growing. So watch that too.
            self.subgradients = np.zeros_like(self.anchor)
            self.saved += ("subgradients",)

    def is_balanced(self, x: Floats, subgradients: Floats, step: Any) -> bool:
        """Whether the change in the subgradients over this window is too small to move x."""
        change, self.subgradients = _norms(step * (subgradients - self.subgradients)), subgradients
        size = _norms(x)
        rounding = ROUNDING * (size + _norms(step * subgradients))
        at_zero = np.maximum(size, change) <= ZERO * self.peak
        return bool(((change <= np.maximum(self._tol * size, rounding)) | at_zero).all())

    def is_due(self, iteration: int) -> bool:
        return iteration - self.anchored_at >= (self.anchored_at - self._changed_at) // WINDOW_SHARE

    def restart(self, iteration: int) -> None:
        """The costs have changed. Windows are short again, or each change would take longer than the one before."""
        self.passed, self._changed_at = False, iteration

    def note_first_step(self, x: Floats) -> None:
        """Record a window's first move. An oscillation can end a window where it began, but still shows in this."""
        self.first_step = _norms(x - self.anchor)
        self.peak = np.maximum(self.peak, _norms(x))

    def is_quiet(self, x: Floats, iteration: int, *, settled: bool) -> bool:
        """Return whether this window and the last both passed. Unless `settled`, this one fails whatever x does."""
        move = x - self.anchor
        velocity = move / (iteration - self.anchored_at)
        series = np.fmin(np.fmax(abs(velocity / (self.velocity - velocity)), 1), MOST_EXTRAPOLATION)
        moved, size = np.maximum(_norms(move), self.first_step), _norms(x)
        self.peak = np.maximum(self.peak, size)
        near = (
            (np.maximum(_norms(move * series), moved) <= self._tol * size)
            | (moved <= min(self._tol, ROUNDING) * size)
            | (np.maximum(size, moved) <= ZERO * self.peak)
        )
        passed, self.passed = self.passed, settled and self.anchored_at >= self._changed_at and bool(near.all())
        self.anchor[:], self.anchored_at, self.velocity = x, iteration, velocity
        return passed and self.passed

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self.saved:
            setattr(self, name, saved[name])


def _norms(x: Floats) -> Floats:
    rows = np.atleast_2d(x)
    return np.sqrt(np.vecdot(rows, rows))
