"""The prox on a polyhedron, which is a small quadratic program."""

from typing import Any

import daqp
import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import RunError
from dsg_mpi.problems.costs.projection import nearest_point
from dsg_mpi.problems.costs.prox import Regularizer, Separable

TOLERANCES = (1e-14, 1e-11, 1e-8)  # Where many faces meet, the solver may need a looser tolerance.
# A solution may violate a row by these shares of the row's terms at the solution, and at the input.
SLACK, ROUNDING = 1e-9, 1e-14
NO_BOUND = 1e30  # DAQP's infinity


class Polyhedral(Regularizer):
    """A separable regularizer, with the further constraints low ≤ Gx ≤ high."""

    constrains = True

    def __init__(self, inner: Separable, G: Floats, low: Floats, high: Floats) -> None:
        self.inner, self.G, self.low, self.high = inner, G, low, high
        lengths = np.linalg.norm(G, axis=1)
        lengths[lengths == 0] = 1
        self._normals, self._low, self._high = G / lengths[:, None], low / lengths, high / lengths
        self._split = bool(inner.weights.any())
        rows, lower, upper = self._normals, inner.lower, inner.upper
        if self._split:
            # With x = a − b and a, b ≥ 0, |x| is linear. As ab = 0 at the optimum, ‖a‖² + ‖b‖² stands for ‖x‖².
            rows = np.hstack([rows, -rows])
            lower, upper = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
        self._rows, self._identity = np.ascontiguousarray(rows), np.eye(len(lower))
        self._bounds = np.array([np.r_[upper, self._high], np.r_[lower, self._low]])

    def prox(self, x: Floats, step: Any) -> Floats:
        if (found := self.solve(x, step)) is None:
            raise RunError("the projection onto a polyhedron failed. Leave out rows of G that nearly repeat others.")
        return found

    def solve(self, x: Floats, step: float) -> Floats | None:
        """Return the prox, or None if the polyhedron is empty."""
        near = self.inner.prox(x, step)
        heights = self._normals @ near
        outside = float(np.maximum(self._low - heights, heights - self._high).max())
        if not 0 < outside < np.inf:
            return near
        scale = max(outside, float(abs(x).max()))  # The solver's tolerances are absolute.
        reach = step * self.inner.weights
        slope = (np.concatenate([reach - x, reach + x]) if self._split else -x) / scale
        upper, lower = np.clip(self._bounds / scale, -NO_BOUND, NO_BOUND)
        rough = None
        for tolerance in TOLERANCES:
            v, _, outcome, details = daqp.solve(self._identity, slope, self._rows, upper, lower, primal_tol=tolerance)
            if outcome > 0:
                # Active bounds are set exactly, so that zeros are exact.
                pushes, (most, least) = details["lam"][: len(v)], self._bounds[:, : len(v)]
                v = np.where(pushes > 0, most, np.where(pushes < 0, least, np.clip(scale * v, least, most)))
                rough = v if rough is None else rough
                if self._holds(v, scale * slope * ((least < v) & (v < most))):
                    return self._joined(v)
        # DAQP's tolerances ignore the small entries of a row, so neither its solution nor its failure can be trusted.
        found = nearest_point(-scale * slope, self._rows, self._bounds[1], self._bounds[0])
        found = rough if found is None else found.clip(*self._bounds[::-1, : len(found)])
        return None if found is None else self._joined(found)

    def _holds(self, v: Floats, start: Floats) -> bool:
        """Return whether v meets every row, up to the rounding error of that row's terms."""
        heights, allowed = self._rows @ v, abs(self._rows) @ (SLACK * abs(v) + ROUNDING * abs(start))
        return bool((np.maximum(self._low - heights, heights - self._high) <= allowed).all())

    def _joined(self, v: Floats) -> Floats:
        """Return x from the solver's variables, which are (a, b) with x = a − b if there is an L1 penalty."""
        return v[: len(v) // 2] - v[len(v) // 2 :] if self._split else v

    def penalty(self, x: Floats) -> float:
        return self.inner.penalty(x)

    def violation(self, x: Floats) -> float:
        heights = self.G @ x
        return max(self.inner.violation(x), float(np.maximum(self.low - heights, heights - self.high).max()))
