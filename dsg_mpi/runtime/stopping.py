"""Each node's own test of whether it has arrived. It looks at nothing but the node's iterates."""

from typing import Any

import numpy as np

from dsg_mpi.arrays import Floats

WINDOW_SHARE = 16  # a window is about 1/16 of the run so far, so a small step cannot pass for standing still
MOST_EXTRAPOLATION = 1000
ROUNDING = 1e-12  # a relative move this small has no trend to extrapolate
ZERO = 1e-11  # of the node's largest iterate: the optimum is then 0, and relative error has no meaning


class StoppingTest:
    """A node is quiet when, for two windows running, the distance still to go is under tol · ‖x‖.

    That distance is the last window's move m, continued as a geometric series: m · q/(1 − q),
    where q is the ratio of the node's speed in this window to its speed in the one before.
    """

    saved = ("anchor", "anchored_at", "first_step", "speed", "peak", "passed")

    def __init__(self, tol: float, x: Floats) -> None:
        self._tol = tol
        self.anchor, self.anchored_at = np.array(x, ndmin=2), 0
        self.peak = _norms(self.anchor)
        self.first_step, self.speed = np.zeros_like(self.peak), np.zeros_like(self.peak)
        self.passed = False

    def is_due(self, iteration: int) -> bool:
        return iteration - self.anchored_at >= self.anchored_at // WINDOW_SHARE

    def note_first_step(self, x: Floats) -> None:
        """A cycle can end a window where it began, but it cannot also stand still for one step."""
        self.first_step = _norms(x - self.anchor)
        self.peak = np.maximum(self.peak, _norms(x))

    def is_quiet(self, x: Floats, iteration: int, *, network_whole: bool) -> bool:
        moved, size = np.maximum(_norms(x - self.anchor), self.first_step), _norms(x)
        speed = moved / (iteration - self.anchored_at)
        series = np.where(speed < self.speed, speed / (self.speed - speed), np.inf)
        self.peak = np.maximum(self.peak, size)
        near = (
            (moved * np.clip(series, 1, MOST_EXTRAPOLATION) <= self._tol * size)
            | (moved <= min(self._tol, ROUNDING) * size)
            | (np.maximum(size, moved) <= ZERO * self.peak)
        )
        passed, self.passed = self.passed, network_whole and bool(near.all())
        self.anchor[:], self.anchored_at, self.speed = x, iteration, speed
        return passed and self.passed

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, saved: dict[str, Any]) -> None:
        for name in self.saved:
            setattr(self, name, saved[name])


def _norms(x: Floats) -> Floats:
    rows = np.atleast_2d(x)
    return np.sqrt(np.vecdot(rows, rows))
