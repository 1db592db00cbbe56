"""Minimize one smooth convex function to rounding level: Newton's method, or else L-BFGS.

It uses only gradients. Function values stop showing progress once x has half its digits, which is why library
minimizers stop there.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats

# Such a function returns the gradient, and the size of the terms summed in it, which sets its rounding error.
Gradient = Callable[[Floats], tuple[Floats, float]]
EPSILON = float(np.finfo(np.float64).eps)
PATIENCE = 5  # Once steps are near rounding level, the search ends after this many without a smaller gradient.


class Minimum(NamedTuple):
    x: Floats
    uncertainty: float  # an estimate of the distance to the true minimizer
    found: bool


class Descent:
    """A minimization that goes one `step` at a time, so that it can be paused and continued."""

    def __init__(
        self,
        gradient: Gradient,
        x: Floats,
        *,
        hessian: Callable[[Floats], Floats] | None = None,
        reduction: float = 0.0,
        curvature: float | None = None,
    ) -> None:
        self._gradient, self._hessian, self._reduction, self._curvature = gradient, hessian, reduction, curvature
        self.precondition: Callable[[Floats], Floats] | None = None  # multiplies by a guess at the inverse Hessian
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=int(np.clip(2**22 // len(x), 5, 50)))
        self.x, (self.g, self._terms) = x, gradient(x)
        self._first = self._best = _norm(self.g)
        self._reach, self._stale = _norm(x), 0
        self._flattest = np.inf  # the least curvature met, which turns a gradient into a distance

    def step(self) -> Minimum | None:
        """Take one step, and return the result if the search has ended, or else None.

        It ends once the gradient has shrunk by the factor `reduction`, or is as small as its own rounding error.
        """
        x, g, size, noise = self.x, self.g, _norm(self.g), 4 * EPSILON * self._terms
        if not np.isfinite(size):
            return Minimum(x, np.inf, False)
        if size <= max(noise, self._reduction * self._first) or self._stale >= PATIENCE:
            return Minimum(x, max(size, noise) / self._flattest, True)
        self.x, self.g, self._terms = _line_search(self._gradient, x, g, self._direction(size))
        s, y, size = self.x - x, self.g - g, _norm(self.g)
        self._reach = max(self._reach, _norm(self.x))
        if s.dot(y) > 0:
            self._pairs.append((s, y))
            self._flattest = min(self._flattest, float(s.dot(y) / s.dot(s)))
        if _norm(s) <= 4 * EPSILON * self._reach and (self._hessian or size <= 1e-8 * self._first):
            return Minimum(self.x, max(_norm(s), size / self._flattest), True)
        self._stale = self._stale + 1 if size >= self._best and _norm(s) <= 1e-11 * self._reach else 0
        self._best = min(self._best, size)
        return None

    def jump(self, x: Floats) -> None:
        """Go on from x if its gradient is the smaller, and keep what was learnt of the curvature."""
        g, terms = self._gradient(x)
        if _norm(g) < _norm(self.g):
            self.x, self.g, self._terms, self._stale = x, g, terms, 0
            self._best, self._reach = _norm(g), max(self._reach, _norm(x))

    def _direction(self, size: float) -> Floats:
        if self._hessian and (direction := _newton(self._hessian(self.x), self.g)) is not None:
            return direction
        if self._pairs:
            return _quasi_newton(self._pairs, self.g, self.precondition)
        if self.precondition:
            return -self.precondition(self.g)
        return -self.g / (self._curvature or size / max(_norm(self.x), 1.0))


def minimize(gradient: Gradient, x: Floats, *, reduction: float, steps: int, curvature: float | None) -> Minimum:
    descent = Descent(gradient, x, reduction=reduction, curvature=curvature)
    for _ in range(steps):
        if found := descent.step():
            return found
    return Minimum(descent.x, np.inf, False)


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def _newton(hessian: Floats, g: Floats) -> Floats | None:
    """Return Newton's direction, or None if the Hessian is too flat to give a useful one."""
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    try:
        pivots = np.linalg.cholesky(hessian).diagonal() ** 2
        if (pivots > 1e-11 * hessian.diagonal()).all():
            return -np.linalg.solve(hessian, g)
    except np.linalg.LinAlgError:
        pass
    # Scale the diagonal to 1 first, or a feature in small units would pass for a flat direction.
    units = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), hessian.diagonal().max()))
    if not np.isfinite(scaled := units[:, None] * hessian * units).all():
        return None
    values, vectors = np.linalg.eigh(scaled)
    curved, axes = abs(values) > 1e-12 * abs(values).max(), units[:, None] * vectors
    # Keeping out of the flat directions gives the shortest step, and so the minimizer nearest the start.
    flat = np.linalg.qr(axes[:, ~curved])[0]
    direction = -axes[:, curved] @ ((g - flat @ (g @ flat)) @ axes[:, curved] / values[curved])
    direction -= flat @ (direction @ flat)
    useful = g.dot(direction) < 0 and _norm(hessian @ direction + g) <= _norm(g) / 2
    return direction if useful else None


def _quasi_newton(
    pairs: deque[tuple[Floats, Floats]], g: Floats, precondition: Callable[[Floats], Floats] | None
) -> Floats:
    """Return the L-BFGS direction, by the two-loop recursion."""
    direction, shares = -g, []
    for s, y in reversed(pairs):
        shares.append(s.dot(direction) / s.dot(y))
        direction -= shares[-1] * y
    s, y = pairs[-1]
    if precondition:
        direction = precondition(direction) * (s.dot(y) / y.dot(precondition(y)))
    else:
        direction *= s.dot(y) / y.dot(y)
    for (s, y), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - y.dot(direction) / s.dot(y)) * s
    return direction


def _line_search(gradient: Gradient, x: Floats, g: Floats, direction: Floats) -> tuple[Floats, Floats, float]:
    """Find a point on the line where the slope is much smaller. Return it, with what `gradient` gave there."""
    initial = float(g.dot(direction))
    low, low_slope, high, high_slope, length = 0.0, initial, np.inf, np.inf, 1.0
    for _ in range(60):
        point = x + length * direction
        new_g, terms = gradient(point)
        slope = float(new_g.dot(direction))
        if 0.7 * initial <= slope <= -0.1 * initial or abs(slope) <= 4 * EPSILON * terms * _norm(direction):
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        if high == np.inf:
            length *= 4
        elif (high - low) * _norm(direction) <= 4 * EPSILON * _norm(x):
            break
        else:
            share = low_slope / (low_slope - high_slope) if low_slope < high_slope < np.inf else 0.0
            length = low + (high - low) * min(max(share, 0.1), 0.9)
    return point, new_g, terms
