"""Test whether a point is optimal, in a way that does not depend on the scale of each coordinate.

The residual of the optimality conditions is ρ = Σ_i ∇f_i(x) + q_i, where q_i is a subgradient of r_i. Newton's step
H⁻¹ρ turns it into an estimate of each coordinate's error. Nodes reveal only sums, and call their prox three times.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of, summed_objective
from dsg_mpi.problems.costs.descent import EPSILON
from dsg_mpi.problems.costs.prox import stacked_prox
from dsg_mpi.problems.reference.scales import HESSIAN_UP_TO, ScaledTotal, difference_widths

DIFFERENCES_UP_TO = 100  # Up to this dimension, a Hessian is built from differences of gradients.
CONJUGATE_STEPS = 100  # the most steps of conjugate gradients where there is no Hessian, at one gradient each
ROUNDING = 16 * EPSILON
RESOLUTION = 10 * ROUNDING  # the least error of one coordinate that counts, relative to the size of x
FLAT = 1e-14  # the least eigenvalue that a Hessian with a unit diagonal resolves
MULTIPLIER_SLACK = 0.1  # the relative change in the q_i that is ignored, as a share of the accuracy
# One coordinate's relative error may be this many times the accuracy. It is not tested at all if the objective's
# relative gap is this many times below the accuracy.
SINGLE_COORDINATE = 10
SEARCH_ACCURACY = 1e-4
VANISHED = 1e-3  # A minimum or a coordinate is taken to be 0 if it is below this share of its error.


class Multipliers(NamedTuple):
    """For each node of this process: its iterate, a subgradient of its r_i there, and the step of its last prox."""

    points: Floats
    subgradients: Floats
    step: Any


class Flaw(NamedTuple):
    """Why a point is not optimal."""

    finding: str
    excess: float  # how many times too large the error is


class Estimate(NamedTuple):
    """What is known of the error at a point."""

    optimum: Floats
    error: Floats  # the magnitude of each coordinate's error
    gap: float  # the objective's distance from its minimum
    least: float  # that minimum
    radius: Floats  # the size of x, in each coordinate's own scale
    spread: Floats  # how far the nodes' own costs pull each coordinate


class OptimalityTest(ScaledTotal):
    """Estimates a point's error, and judges it. Every process must make the same calls, with the same x.

    `accuracy` is the relative error that passes. `zero` is the norm below which x counts as 0.
    """

    def __init__(self, group: Group, costs: Sequence[LocalCost], accuracy: float, zero: float) -> None:
        super().__init__(group, costs)
        self._accuracy, self._zero, self._nodes = accuracy, zero, group.size * len(costs)
        self._prox = stacked_prox(regularizers) if (regularizers := regularizers_of(costs)) else None
        self._multipliers: Multipliers | None = None

    def estimate(self, x: Floats, multipliers: Multipliers | None) -> Estimate:
        self._multipliers = multipliers
        return self.run_on_root(lambda: self._estimate(x))

    def objective(self, x: Floats) -> float:
        return self._answer("_own_objective", (x,))[0]

    def is_level_with_zero(self, x: Floats) -> bool:
        """Return whether the objective at 0 is as low as at x, apart from what the gradients at x explain."""
        at_zero, terms = self.objective(np.zeros(len(x))), self._answer("_own_slopes", (x,))[1]
        return not at_zero - self.objective(x) > self._accuracy * abs(at_zero) + 2 * terms.dot(abs(x))

    def flaw(self, x: Floats, estimate: Estimate) -> Flaw | None:
        """Return why x is not optimal, or None if it passes the test."""
        return self.run_on_root(lambda: self._flaw(x, estimate))

    def _flaw(self, x: Floats, estimate: Estimate) -> Flaw | None:
        optimum, error, gap, least, radius, spread = estimate
        accuracy = self._accuracy

        def off(shares: Floats, excess: float) -> Flaw:
            k = int(shares.argmax())
            if not math.isfinite(excess):
                return Flaw("the gradient or the curvature there is not finite", math.inf)
            return Flaw(f"x[{k}] = {x[k]:.6g} fails the optimality test", excess)

        if not (excess := float(np.linalg.norm(error / radius)) / accuracy) <= 1:
            return off(error / radius, excess)
        if np.linalg.norm(x) <= self._zero:
            return None
        # A large coordinate hides the others in any norm. So each is also judged alone, if the objective suffers.
        error = np.maximum(error - RESOLUTION * radius, 0)
        exact_fit = abs(least) <= VANISHED * gap
        if gap > accuracy * abs(least) / SINGLE_COORDINATE:
            counted = error > 0
            if exact_fit:
                counted &= abs(optimum) > VANISHED * error + 100 * RESOLUTION * radius
            shares = np.where(counted, error / np.maximum(abs(optimum), error), 0) / (SINGLE_COORDINATE * accuracy)
            if shares.max() > 1:
                return off(shares, float(shares.max()))
        if self._prox:
            sizes = radius if exact_fit else np.clip(abs(x) + spread, RESOLUTION * radius / accuracy, radius)
            if excess := self._ask("_own_breaches", x, accuracy * sizes)[0]:
                return Flaw("their mean breaks a constraint", excess)
        return None

    def _estimate(self, x: Floats) -> Estimate:
        gradient, terms = self._ask("_own_slopes", x)
        residual, pulls, apart, slackness = gradient, np.zeros(len(x)), np.zeros(len(x)), 0.0
        free = np.ones(len(x), dtype=bool)
        if self._prox:
            subgradient, pulls, distances, slackness = self._ask("_own_subgradients", x)
            residual, terms, apart = gradient + subgradient, terms + pulls, distances / self._nodes
            free = self._ask("_own_held", residual)[0] == 0
        scales, value = self.scales(x), self._ask("_own_objective", x)[0]
        radius = self._radius(x, scales, terms)
        # The objective's size stands for the cancellation among a node's own rows, which its gradient does not show.
        noise = ROUNDING * (terms + scales * (np.linalg.norm(scales * x) + math.sqrt(abs(np.nan_to_num(value)))))
        # Along a constraint or a tie there may be no curvature, and a small change in the q_i explains what is left.
        damping = MULTIPLIER_SLACK * pulls / radius
        step = np.zeros(len(x))
        if (abs(residual) > noise)[free].any() or not np.isfinite(residual).all():
            step[free] = self._newton_step(
                x, gradient, scales, free, residual[free], noise[free], damping[free], radius
            )
        descent = float(residual.dot(step)) / 2
        spread = np.divide(terms, scales**2, out=np.full(len(x), np.inf), where=scales > 0)
        resolved = abs(value - descent) > np.square(10 * RESOLUTION * scales * x).sum()
        least = value - descent if resolved else 0.0
        return Estimate(x - step, abs(step) + apart, descent + slackness, least, radius, spread)

    def _radius(self, x: Floats, scales: Floats, terms: Floats) -> Floats:
        """Return how far each coordinate must move to change the costs as much as all of x does, but at most ‖x‖."""
        norm = float(np.linalg.norm(x))
        if norm <= self._zero:
            return np.full(len(x), max(self._zero / self._accuracy, 1e-100))
        level = float(np.square(scales * x).sum() + terms.dot(abs(x)))
        if not level:
            return np.full(len(x), norm)
        return 1 / np.maximum(np.maximum(scales / math.sqrt(level), terms / level), 1 / norm)

    def _newton_step(
        self,
        x: Floats,
        gradient: Floats,
        scales: Floats,
        free: Bools,
        residual: Floats,
        noise: Floats,
        damping: Floats,
        radius: Floats,
    ) -> Floats:
        """Solve (H + damping) step = residual in the free coordinates."""
        widths = difference_widths(x, scales)

        def times(vector: Floats) -> Floats:
            move = np.zeros(len(x))
            move[free] = vector
            length = 1 / abs(move / widths).max()
            return (self._ask("_own_slopes", x + length * move)[0] - gradient)[free] / length

        # A slope with no curvature at all must give a step that fails the test.
        least = abs(residual) / radius[free] + 1e-200
        if self.outline.has_hessian and len(x) <= HESSIAN_UP_TO:
            matrix = self._ask("_own_hessian", x)[0][np.ix_(free, free)]
        elif len(residual) <= DIFFERENCES_UP_TO:
            matrix = np.array([times(axis) for axis in np.eye(len(residual))])
            matrix = (matrix + matrix.T) / 2
            if not np.isfinite(matrix).all():  # The differences have left the cost's domain.
                matrix = np.diag(scales[free] ** 2)
        else:
            diagonal = scales[free] ** 2 + damping
            diagonal = np.where(diagonal > 0, diagonal, least)
            return _conjugate_gradients(lambda v: times(v) + damping * v, residual, noise, diagonal)
        matrix = matrix + np.diag(damping)
        units = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), least + noise / radius[free]))
        if not (np.isfinite(matrix := units[:, None] * matrix * units).all() and np.isfinite(residual).all()):
            return np.full(len(residual), np.inf)
        values, axes = np.linalg.eigh(matrix)
        slopes = (units * residual) @ axes
        slopes = np.sign(slopes) * np.maximum(abs(slopes) - (units * noise) @ abs(axes), 0)
        return units * (axes @ (slopes / np.maximum(abs(values), FLAT)))

    def _own_slopes(self, x: Floats) -> tuple[Floats, Floats]:
        rows = self._gradients(np.tile(x, (len(self._costs), 1)))
        return rows.sum(axis=0), abs(rows).sum(axis=0)

    def _own_objective(self, x: Floats) -> tuple[float]:
        return (summed_objective(self._costs, x),)

    def _own_hessian(self, x: Floats) -> tuple[Any]:
        return (sum(np.asarray(cost.hessian(x.copy())) for cost in self._costs),)

    def _own_subgradients(self, x: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Return sums over the q_i and the nodes' distances from x.

        One more prox makes sure that each q_i is a true subgradient at the resulting point, whatever the method did.
        """
        assert self._prox and self._multipliers
        points, subgradients, step = self._multipliers
        self._target = points + step * subgradients
        self._near = self._prox(self._target, step)
        q, apart = (self._target - self._near) / step, abs(self._near - x)
        return q.sum(axis=0), abs(q).sum(axis=0), apart.sum(axis=0), float((abs(q) * apart).sum())

    def _own_held(self, residual: Floats) -> tuple[Any]:
        """Count the nodes that hold each coordinate at a kink or a bound, where their q_i could absorb all of ρ."""
        assert self._prox and self._multipliers
        push = self._multipliers.step * residual
        felt = abs(push) > ROUNDING * (abs(self._target) + abs(self._near))
        return ((felt & (self._prox(self._target - push, self._multipliers.step) == self._near)).sum(axis=0),)

    def _own_breaches(self, x: Floats, allowed: Floats) -> tuple[float]:
        """Return how many times too far x lies outside a set, or 0 if it is within what is `allowed`.

        The distance is taken along the set's normal. For a row of Gx ≤ h, this compares Gx − h with |G| · allowed.
        """
        assert self._prox
        ways = x - self._prox(np.tile(x, (len(self._costs), 1)), 0.0)
        ways[abs(ways) <= np.array([[10 * each.roughness] for each in regularizers_of(self._costs)])] = 0
        excess = np.vecdot(ways, ways) / np.maximum(abs(ways) @ allowed, 1e-300)
        return (float(excess[excess > 1].max(initial=0.0)),)


def confirms(
    group: Group, costs: Sequence[LocalCost], x: Floats, zero: float, multipliers: Multipliers | None = None
) -> bool:
    """Return whether the point at which a search has ended is optimal. Bad scaling can end a search anywhere."""
    test = OptimalityTest(group, costs, SEARCH_ACCURACY, zero)
    if 0 < np.linalg.norm(x) <= zero and not test.is_level_with_zero(x):
        return False  # The point counted as 0 only because the search's uncertainty was so large.
    return not test.flaw(x, test.estimate(x, multipliers)._replace(gap=0.0))


def _conjugate_gradients(times: Callable[[Floats], Floats], b: Floats, noise: Floats, diagonal: Floats) -> Floats:
    """Solve a linear system approximately. The iterates only grow, so stopping early cannot overstate the error."""
    solution, rest, direction = np.zeros(len(b)), b.copy(), b / diagonal
    size = first = float(rest.dot(direction))
    for _ in range(CONJUGATE_STEPS):
        if size <= max(1e-12 * first, float(noise.dot(noise / diagonal))):
            break
        product = times(direction)
        curvature = float(direction.dot(product))
        if not math.isfinite(curvature):
            return solution + direction
        least = 1e-9 * float(direction.dot(diagonal * direction))  # Differences resolve no less.
        solution += (length := size / max(curvature, least)) * direction
        if curvature <= least:
            break
        rest -= length * product
        earlier, size = size, float(rest.dot(rest / diagonal))
        direction = rest / diagonal + size / earlier * direction
    return solution
