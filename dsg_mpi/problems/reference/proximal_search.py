"""The reference optimum of a problem with regularizers r_i. Nodes reveal only sums, as in the smooth search.

It is the proximal method of multipliers. Each stage minimizes the smooth function

    Σ_i f_i(x) + e_i(x + γq_i)  +  (ε/2)‖x − centre‖²,

where e_i is the Moreau envelope of r_i, whose gradient at t is (t − prox(t))/γ. Each node then takes that
gradient as its new q_i. The fixed point is exact for any γ and ε; smaller ones take fewer, harder stages.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import RunError
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of, summed_objective
from dsg_mpi.problems.costs.descent import EPSILON, Descent
from dsg_mpi.problems.costs.prox import Regularizer, stacked_prox
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.costs.user_regularizer import UserRegularizer
from dsg_mpi.problems.optimum import Reference
from dsg_mpi.problems.reference.scales import evenly_scaled
from dsg_mpi.problems.reference.smooth_search import NEWTON_UP_TO, Progress
from dsg_mpi.problems.reference.total import TotalCost
from dsg_mpi.problems.verdict.optimality import Multipliers, confirms

# Up to this dimension, Newton's method is used even if a Hessian or a prox needs finite differences.
ESTIMATED_UP_TO = 40
MOST_STAGES, MOST_NEWTON_STEPS, MOST_STEPS = 80, 50, 400
REDUCTION = 1e-3  # Each stage reduces the gradient by this factor.
STIFFEST, FLATTEST = 1e8, 1e-13  # the limits of 1/γ and ε, relative to the costs' curvature
SLIDING = 1e-7  # Once the relative ε is this small, moves that still grow suggest an unbounded problem.
FAR, FARTHEST = 1e6, 1e30  # The objective and the sets are tried this far along a ray, relative to the size of x.
FAILED_PROJECTION = (RunError, np.linalg.LinAlgError)  # The second can come from a user's prox, or from `eigh`.
PATIENCE = 6  # The search ends after this many stages without progress.
GOOD_ENOUGH = 1e-7  # A reference may keep this relative uncertainty if further stages do not improve it.


class Envelopes(TotalCost):
    """The sum that a stage minimizes, without the term (ε/2)‖x − centre‖²."""

    def __init__(self, group: Group, costs: Sequence[LocalCost], subgradients: Floats | None) -> None:
        super().__init__(group, costs)
        self._regularizers = regularizers_of(costs)
        self._proxes = stacked_prox(self._regularizers)
        self.roughness = group.allreduce(lambda: max(regularizer.roughness for regularizer in self._regularizers), max)
        self.q = np.zeros((len(costs), costs[0].dimension)) if subgradients is None else subgradients

    def _prox(self, x: Floats, step: float) -> Floats:
        """Return the proxes, or NaN if a projection fails. That ends the search, but lets the run go on."""
        try:
            return self._proxes(x, step)
        except FAILED_PROJECTION:
            return np.full_like(x, np.nan)

    def smoothed_gradient(self, x: Floats, gamma: float) -> tuple[Floats, float]:
        self.spent += 1
        return self._ask("_own_smoothed_gradient", x, gamma)

    def smoothed_hessian(self, x: Floats, gamma: float) -> Floats:
        jacobian = self._ask("_own_jacobians", x, gamma)[0]
        return self.hessian(x) + (jacobian + jacobian.T) / (2 * gamma)

    def renew(self, x: Floats, gamma: float) -> tuple[float, Floats]:
        """Update the q_i. Return the proxes' total distance from x, and how many of them are 0 in each place."""
        return self._ask("_own_renewal", x, gamma)

    def falls_for_ever(self, x: Floats, direction: Floats) -> bool:
        """Return whether the ray stays in all sets, and the objective falls about as steeply far out as near x."""
        ray = direction * ((1 + float(np.linalg.norm(x))) / float(np.linalg.norm(direction)))
        if self._ask("_own_exits", x + FARTHEST * ray)[0]:
            return False
        here, near, middle, far = (self._ask("_own_objective", x + t * ray)[0] for t in (0, 1, FAR / 2, FAR))
        return bool(near < here and (far - middle) / (FAR / 2) <= (near - here) / 2)

    def _own_exits(self, x: Floats) -> tuple[int]:
        """Count the sets that x lies outside of. For a row of Gx ≤ h, this compares Gx − h with |G||x|."""
        ways = x - self._prox(np.tile(x, (len(self._costs), 1)), 0.0)
        return (int((~(np.vecdot(ways, ways) <= 1e-9 * (abs(ways) @ abs(x)))).sum()),)

    def _own_objective(self, x: Floats) -> tuple[float]:
        return (summed_objective(self._costs, x),)

    def _own_smoothed_gradient(self, x: Floats, gamma: float) -> tuple[Floats, float]:
        gradient, size = self._own_gradient(x)
        t = x + gamma * self.q
        pushed = t - self._prox(t, gamma)
        rounded = float(np.linalg.norm(np.where(pushed != 0, abs(t) + abs(pushed), 0), axis=1).sum())
        rounded += len(t) * self.roughness / EPSILON
        return gradient + pushed.sum(axis=0) / gamma, size + rounded / gamma

    def _own_jacobians(self, x: Floats, gamma: float) -> tuple[Floats]:
        each = (
            _prox_residual_jacobian(regularizer, x + gamma * q, gamma)
            for regularizer, q in zip(self._regularizers, self.q, strict=True)
        )
        try:
            return (reduce(operator.add, each),)
        except FAILED_PROJECTION:
            return (np.full((len(x), len(x)), np.nan),)

    def _own_renewal(self, x: Floats, gamma: float) -> tuple[float, Floats]:
        t = x + gamma * self.q
        near = self._prox(t, gamma)
        self.q = (t - near) / gamma
        return float(np.linalg.norm(near - x, axis=1).sum()), (near == 0).sum(axis=0)


def _prox_residual_jacobian(regularizer: Regularizer, t: Floats, gamma: float) -> Floats:
    """Return the Jacobian of t − prox(t), by finite differences."""
    near = regularizer.prox(t, gamma)
    size = float(abs(t).max()) or 1.0
    width = max(1e-8 * size, math.sqrt(regularizer.roughness * size))

    def change(moved: Floats) -> Floats:
        return ((moved - regularizer.prox(moved, gamma)) - (t - near)) / width

    if regularizer.separable:
        return np.diag(np.clip(change(t + width).round(6), 0, 1))
    jacobian = np.array([change(moved) for moved in t + width * np.eye(len(t))])
    # Across a kink, differences need not give a matrix between 0 and I, as the true one is.
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    return (vectors * np.where(values > 1e-7, np.minimum(values, 1), 0)) @ vectors.T


class ProximalSearch:
    """Like `ReferenceSearch`, with regularizers. `subgradients` are the q_i at `start`, if a run has found them."""

    def __init__(
        self, group: Group, costs: Sequence[LocalCost], start: Floats, subgradients: Floats | None = None
    ) -> None:
        own = any(isinstance(cost, UserCost) or isinstance(cost.regularizer, UserRegularizer) for cost in costs)
        # Built-in costs and regularizers are never negative, so only the user's own can make a problem unbounded.
        self.may_be_unbounded = group.allreduce(lambda: own, operator.or_)
        costs, self._units = evenly_scaled(group, costs, start)
        start, subgradients = start / self._units, None if subgradients is None else subgradients * self._units
        self._group, self._costs, self._start, self._step = group, costs, start, 1.0
        self._total, self._nodes = Envelopes(group, costs, subgradients), group.size * len(costs)
        separable = group.allreduce(
            lambda: all(regularizer.separable for regularizer in regularizers_of(costs)), operator.and_
        )
        affordable = NEWTON_UP_TO if self._total.outline.has_hessian and separable else ESTIMATED_UP_TO
        self._newton = len(start) <= affordable
        self._steps = self._stages(start)
        self.reference: Reference | None = None
        self.ended = self.unbounded = False
        self.progress = Progress(0.0, math.nan)

    def advance(
        self,
        budget: float = math.inf,
        progress: Callable[[Progress], None] | None = None,
        *,
        hint: Floats | None = None,
        accuracy: float = 0.0,
    ) -> Reference | None:
        """Search on until `budget` more gradients are spent, and return the reference if it has been found.

        `hint` is ignored, as a point is of no use without its q_i. So is `accuracy`, as none can be proved here.
        """

        def search() -> Any:
            limit = self._total.spent + budget
            for slope in self._steps:
                self.progress = Progress(self._total.spent, slope)
                if progress:
                    progress(self.progress)
                if self._total.spent >= limit:
                    return None, False, False, self.progress
            return self.reference, True, self.unbounded, self.progress

        if not self.ended:
            self.reference, self.ended, self.unbounded, self.progress = self._total.run_on_root(search)
            self.reference = self.reference and self._confirmed(self.reference)
        return self.reference

    def _confirmed(self, found: Reference) -> Reference | None:
        """Return the point in the original variables if it passes the optimality test, or else None."""
        step = self._group.broadcast(lambda: self._step)
        multipliers = Multipliers(np.tile(found.x, (len(self._costs), 1)), self._total.q, step)
        if confirms(self._group, self._costs, found.x, found.zero_norm(self._start), multipliers):
            return Reference(found.x * self._units, found.uncertainty)
        return None

    def _stages(self, x: Floats) -> Iterator[float]:
        """Run the stages on rank 0. Yield the gradient's norm after each step, and store the findings in `self`."""
        curvature = self._curvature(x)
        gamma, pull = self._nodes / curvature, 1e-3 * curvature
        self._step = gamma
        enough = 0.1 if self._newton else 0.5  # A stage should cut the proxes' distance from x to this share.
        reach, last_move, last_apart = float(np.linalg.norm(x)), 0.0, math.inf
        best, stale = None, 0
        for _ in range(MOST_STAGES):
            descent = self._stage(x, gamma, pull, curvature)
            for _ in range(MOST_NEWTON_STEPS if self._newton else MOST_STEPS):
                if solved := descent.step():
                    break
                yield float(np.linalg.norm(descent.g))
            if not np.isfinite(descent.g).all():
                return
            stride, x = descent.x - x, descent.x
            move, reach = float(np.linalg.norm(stride)), max(reach, float(np.linalg.norm(x)))
            distance, zeros = self._total.renew(x, gamma)
            apart, rounding = distance / self._nodes, 16 * EPSILON * reach + 4 * self._total.roughness
            if pull <= SLIDING * curvature and move > last_move and self._falls_for_ever(x, stride):
                self.unbounded = True
                return

            # If a stage does not move, that shows only that the remaining error is less than the last move.
            doubt = max(move or REDUCTION * last_move, apart, rounding, float(np.linalg.norm(descent.g)) / curvature)
            stale += 1
            if best and np.linalg.norm(x - best.x) > 100 * best.uncertainty:
                best = None
            if solved and doubt <= max(GOOD_ENOUGH * reach, 10 * rounding) and (not best or doubt < best.uncertainty):
                best, stale = Reference(np.where(zeros > 0, 0.0, x), doubt), 0
            if best and (max(move, apart) <= rounding or stale >= PATIENCE):
                break
            if solved and apart > max(enough * last_apart, 100 * rounding):
                gamma = max(gamma / 4, self._nodes / (STIFFEST * curvature))
            elif apart < 0.1 * move:  # Stiff envelopes magnify rounding, so they are eased where they can be.
                gamma = min(2 * gamma, self._nodes / curvature)
            if move > 0.1 * last_move:
                pull = max(pull / 10, FLATTEST * curvature)
            last_move, last_apart = move or last_move, apart
        self.reference = best

    def _falls_for_ever(self, x: Floats, stride: Floats) -> bool:
        """Return whether the objective falls without end along the last move.

        Coordinates that have settled still move a little, which would take the ray out of its sets. So the move is
        first tried without its tiny entries.
        """
        rays = (np.where(abs(stride) > share * abs(stride).max(), stride, 0.0) for share in (1e-6, 0.0))
        return self.may_be_unbounded and any(self._total.falls_for_ever(x, ray) for ray in rays)

    def _stage(self, centre: Floats, gamma: float, pull: float, curvature: float) -> Descent:
        def gradient(x: Floats) -> tuple[Floats, float]:
            smoothed, size = self._total.smoothed_gradient(x, gamma)
            return smoothed + pull * (x - centre), size + curvature * float(np.linalg.norm(x))

        def hessian(x: Floats) -> Floats:
            return self._total.smoothed_hessian(x, gamma) + pull * np.eye(len(x))

        return Descent(
            gradient,
            centre,
            hessian=hessian if self._newton else None,
            reduction=REDUCTION,
            curvature=curvature + self._nodes / gamma,
        )

    def _curvature(self, x: Floats) -> float:
        """Return the curvature of Σ f_i along its gradient, or a stand-in from its slope if it is flat."""
        g = self._total.gradient(x)[0]
        direction, size = (-g if g.any() else np.ones_like(x)), 1 + float(np.linalg.norm(x))
        width = 1e-4 * size
        change = self._total.gradient(x + width * direction / np.linalg.norm(direction))[0] - g
        slope, bend = float(np.linalg.norm(g)), float(np.linalg.norm(change))
        return bend / width if 1e-12 * slope < bend < math.inf else slope / size or 1.0
