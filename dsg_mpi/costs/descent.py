"""Minimize one smooth convex function to rounding level: Newton's method, or else L-BFGS.

Only gradients guide it. Values stop resolving progress at half the digits, which is where
library minimizers stop too.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsg_mpi.arrays import Floats

# Returns the gradient, and the size of the terms that were added up to give it.
Gradient = Callable[[Floats], tuple[Floats, float]]
EPSILON = float(np.finfo(np.float64).eps)
PATIENCE = 5  # steps without a better gradient, once steps are near rounding


class Minimum(NamedTuple):
    x: Floats
    uncertainty: float  # an estimate of the distance to the true minimizer
    found: bool


def minimize(
    gradient: Gradient,
    x: Floats,
    *,
    hessian: Callable[[Floats], Floats] | None = None,
    reduction: float = 0.0,
    steps: int = 5000,
    curvature: float | None = None,
) -> Minimum:
    """Stop when the gradient has shrunk by `reduction`, or is down to its own rounding error."""
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=int(np.clip(2**22 // len(x), 5, 50)))
    g, terms = gradient(x)
    first = best = _norm(g)
    reach, stale = _norm(x), 0
    flattest = np.inf  # the least curvature met, which turns a gradient into a distance
    for _ in range(steps):
        size, noise = _norm(g), 4 * EPSILON * terms
        if not np.isfinite(size):
            break
        if size <= max(noise, reduction * first) or stale >= PATIENCE:
            return Minimum(x, max(size, noise) / flattest, True)
        direction = _newton(hessian(x), g) if hessian else None
        if direction is None:
            direction = _quasi_newton(pairs, g) if pairs else -g / (curvature or size / max(_norm(x), 1.0))
        new_x, new_g, terms = _line_search(gradient, x, g, direction)
        s, y = new_x - x, new_g - g
        x, g, reach = new_x, new_g, max(reach, _norm(new_x))
        if s.dot(y) > 0:
            pairs.append((s, y))
            flattest = min(flattest, float(s.dot(y) / s.dot(s)))
        if _norm(s) <= 4 * EPSILON * reach and (hessian or _norm(g) <= 1e-8 * first):
            return Minimum(x, max(_norm(s), _norm(g) / flattest), True)
        stale = stale + 1 if _norm(g) >= best and _norm(s) <= 1e-11 * reach else 0
        best = min(best, _norm(g))
    return Minimum(x, np.inf, False)


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def _newton(hessian: Floats, g: Floats) -> Floats | None:
    """None where the Hessian is too flat to give a useful direction."""
    if not (np.isfinite(hessian).all() and hessian.any()):
        return None
    try:
        pivots = np.linalg.cholesky(hessian).diagonal() ** 2
        if (pivots > 1e-11 * hessian.diagonal()).all():
            return -np.linalg.solve(hessian, g)
    except np.linalg.LinAlgError:
        pass
    # With many minimizers, the shortest step keeps to the one nearest the start.
    direction = -np.linalg.lstsq(hessian, g, rcond=1e-12)[0]
    return direction if _norm(hessian @ direction + g) <= _norm(g) / 2 else None


def _quasi_newton(pairs: deque[tuple[Floats, Floats]], g: Floats) -> Floats:
    direction, shares = -g, []
    for s, y in reversed(pairs):
        shares.append(s.dot(direction) / s.dot(y))
        direction -= shares[-1] * y
    s, y = pairs[-1]
    direction *= s.dot(y) / y.dot(y)
    for (s, y), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - y.dot(direction) / s.dot(y)) * s
    return direction


def _line_search(gradient: Gradient, x: Floats, g: Floats, direction: Floats) -> tuple[Floats, Floats, float]:
    """Find where the slope along the line has mostly gone, by safeguarded secant steps."""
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
