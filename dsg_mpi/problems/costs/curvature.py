"""Measure the curvature of any cost: by its own method if it has one, or else from its Hessian or its gradients."""

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import Form, positive
from dsg_mpi.core.outline import Outline
from dsg_mpi.core.seeds import Stream, generator
from dsg_mpi.problems.costs.base import LocalCost

WIDTH = 1e-7  # the width of a finite difference, relative to its coordinate
DIAGONAL_PROBES = 16
FIRST_TRIALS = 4
# A secant is discarded if the slope changes by more than this factor along it, as an exponential's can.
MOST_EASING = 1000.0


def measure_curvature(cost: LocalCost, form: Form, x: Floats, earlier: Floats | None) -> tuple[Floats, int]:
    """Return the curvature around x as a row of `form`, and the number of gradients that it took.

    A Hessian can be nearly 0 close to a region of high curvature, and then it gives a step that is far too long. So
    curvature that is as near to x as `earlier` is counts too. None means any distance.
    """
    own = cost.curvature(form, x, earlier)
    if own is not None:
        return own.ravel(), 0
    probe = _Probe(cost, x)
    diagonal = form.name == "diagonal"
    hessian = probe.diagonal() if diagonal else cost.hessian(x) if cost.has_hessian else probe.hessian()
    matrix = np.array(hessian, dtype=np.float64).ravel()

    if earlier is not None:
        _add_secant_curvature(form, matrix, *probe.across(x - earlier))
    else:
        # The flattest coordinates dominate each trial step and hide the next flattest, so it takes several trials.
        for _ in range(FIRST_TRIALS):
            if not _add_secant_curvature(form, matrix, *probe.downhill(positive(form.diagonal(matrix)))):
                break
    return matrix, probe.gradients


def _add_secant_curvature(form: Form, matrix: Floats, s: Floats, y: Floats) -> bool:
    """Raise the diagonal if the secant shows far more curvature than the matrix does. Return whether it did."""
    met, predicted = float(s.dot(y)), float(s.dot(form.times(matrix[None], s)))
    if not max(2 * predicted, 0) < met < np.inf:
        return False
    # y² scales as the diagonal does, so the coordinates' units do not matter.
    shape = y / abs(s * y).max()
    form.diagonal(matrix)[:] += (met - 2 * predicted) / np.square(s * shape).sum() * shape**2
    return True


def gradients_for(form: Form, outline: Outline) -> float:
    """Return roughly how many gradients take as long as measuring the curvature."""
    if form.name == "diagonal":
        return DIAGONAL_PROBES
    # A product of matrices does many more operations per second than a gradient does.
    return 1 + form.entries / outline.dimension / 8 if outline.has_hessian else outline.dimension


class _Probe:
    """Differences of gradients around x."""

    def __init__(self, cost: LocalCost, x: Floats) -> None:
        self._cost, self._x, self.gradients = cost, x, 1
        self._g = cost.gradient(x)
        self._widths = WIDTH * (abs(x) + (float(abs(x).mean()) or 1.0))

    def _change(self, move: Floats) -> Floats:
        self.gradients += 1
        return self._cost.gradient(self._x + move) - self._g

    def hessian(self) -> Floats:
        columns = np.array([self._change(move) for move in np.diag(self._widths)]) / self._widths[:, None]
        return (columns + columns.T) / 2

    def diagonal(self) -> Floats:
        """Estimate the norms of the Hessian's rows. Unlike estimates of its diagonal, they cannot be negative."""
        rng, width = generator(0, Stream.PROBE), float(self._widths.mean())
        moves = (rng.choice([-width, width], len(self._x)) for _ in range(DIAGONAL_PROBES))
        return np.sqrt(sum(self._change(move) ** 2 for move in moves) / DIAGONAL_PROBES) / width

    def across(self, move: Floats) -> tuple[Floats, Floats]:
        """Return the secant (s, y) from x − move to x + move, or only to x if the gradient explodes beyond x."""
        behind, ahead = -self._change(-move), self._change(move)
        if not move.dot(ahead) <= 10 * (move.dot(behind) + abs(move.dot(self._g))):
            return move, behind
        return 2 * move, behind + ahead

    def downhill(self, diagonal: Floats) -> tuple[Floats, Floats]:
        """Return a secant (s, y) along the Newton step of this diagonal, up to where the slope begins to flatten."""
        step = -self._g / diagonal
        s: Floats = np.zeros_like(step)
        y = s
        if not (step.any() and np.isfinite(step).all()):
            return s, y
        # Bisect on a logarithmic scale, since a flat cost's step may be too long by any factor.
        short, long = min(float(self._widths.mean() / abs(step).max()), 1.0), 1.0
        share, eased = long, False
        while True:
            change = self._change(share * step)
            easing = float(step.dot(change) / -step.dot(self._g))
            # Keep the shortest secant along which the slope falls by a quarter, or else the longest one.
            if easing <= MOST_EASING and (easing >= 0.25 or not eased):
                eased = easing >= 0.25
                s, y = share * step, change
            short, long = (share, long) if easing < 0.25 else (short, share)
            if long <= 2 * short or (share == 1 and easing <= 1):
                return s, y
            share = short**0.5 * long**0.5
