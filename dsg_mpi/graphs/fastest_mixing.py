"""The fastest mixing Markov chain on a graph (Boyd, Diaconis and Xiao).

With a weight w for each edge and J the averaging matrix, it is the semidefinite program

    minimize s   subject to   −sI ⪯ W − J ⪯ sI,   w ≥ 0,   every w_ii ≥ 0,

solved here by a primal-dual interior-point method with Mehrotra's corrector. The multipliers
prove how near the optimum it has come.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError

TOLERANCE = 1e-8  # on s
LOOSEST = 1e-6  # This error is accepted if rounding stops the method before TOLERANCE.
MOST_STEPS = 80
GRAIN = 2.0**-30  # Weights are rounded down to multiples of this, so that no row's sum passes 1 by rounding.


class _Cone(NamedTuple):
    """A value for each constraint: its slack, its multiplier, or a change in either."""

    upper: Floats  # for sI − (W − J)
    lower: Floats  # for sI + (W − J)
    linear: Floats  # for w, and then for the diagonal of W

    def plus(self, length: float, change: "_Cone") -> "_Cone":
        return _Cone(*(mine + length * other for mine, other in zip(self, change, strict=True)))

    def dot(self, other: "_Cone") -> float:
        return float(sum(np.vdot(mine, theirs) for mine, theirs in zip(self, other, strict=True)))

    def times(self, middle: "_Cone", last: "_Cone") -> "_Cone":
        """Return the product of the three, made symmetric."""
        upper, lower = (self[k] @ middle[k] @ last[k] for k in (0, 1))
        return _Cone((upper + upper.T) / 2, (lower + lower.T) / 2, self.linear * middle.linear * last.linear)

    def inverse(self) -> "_Cone":
        upper, lower = (linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix))) for matrix in self[:2])
        return _Cone(upper, lower, 1 / self.linear)

    def step_toward(self, change: "_Cone") -> float:
        """Return a step length of at most 1 that stays strictly inside the cone."""
        rates = [linalg.eigvalsh(change[k], self[k])[0] for k in (0, 1)]
        return 0.9 / max(0.9, -min(*rates, (change.linear / self.linear).min()))


class _Program:
    """The constraints, as functions of a point (w, s)."""

    def __init__(self, size: int, first: Ints, second: Ints) -> None:
        edges = len(first)
        ends = np.concatenate([first, second]), np.tile(np.arange(edges), 2)
        self.incidence = sparse.csr_array((np.repeat([1.0, -1.0], edges), ends), (size, edges))
        self.rows = sparse.csr_array(sparse.vstack([sparse.eye_array(edges), -abs(self.incidence)]))
        self.identity = np.eye(size)
        centred = self.identity - 1 / size
        self.at_zero = _Cone(-centred, centred, np.repeat([0.0, 1.0], [edges, size]))
        self.objective = np.append(np.zeros(edges), 1.0)

    def change(self, point: Floats) -> _Cone:
        """Return what the point adds to the slacks."""
        laplacian, bound = ((self.incidence * point[:-1]) @ self.incidence.T).toarray(), point[-1] * self.identity
        return _Cone(bound + laplacian, bound - laplacian, self.rows @ point[:-1])

    def adjoint(self, values: _Cone) -> Floats:
        """Apply the adjoint of the linear map `change`."""
        by_edge = self._on_edges(values.upper - values.lower) + self.rows.T @ values.linear
        return np.append(by_edge, values.upper.trace() + values.lower.trace())

    def _on_edges(self, matrix: Floats) -> Floats:
        return (self.incidence.T * (self.incidence.T @ matrix)).sum(axis=1)

    def newton_matrix(self, dual: _Cone, inverse: _Cone) -> Floats:
        """Return the Schur complement matrix of the Newton system for (w, s)."""
        B, matrix = self.incidence.T, np.zeros((len(self.objective),) * 2)
        matrix[:-1, :-1] = ((self.rows.T * (dual.linear * inverse.linear)) @ self.rows).toarray()
        for k, sign in enumerate((1, -1)):
            matrix[:-1, :-1] += (B @ (B @ dual[k]).T) * (B @ (B @ inverse[k]).T)
            matrix[:-1, -1] += sign * self._on_edges(dual[k] @ inverse[k])
            matrix[-1, -1] += np.vdot(dual[k], inverse[k])
        matrix[-1, :-1] = matrix[:-1, -1]
        # If the optimal W is not unique the matrix is nearly singular, so its diagonal is raised slightly.
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14
        return matrix

    def step(self, point: Floats, slack: _Cone, dual: _Cone) -> tuple[Floats, _Cone]:
        """Take one predictor-corrector step, and return the new point and multipliers."""
        inverse = slack.inverse()
        factors = linalg.lu_factor(self.newton_matrix(dual, inverse))
        zero = dual.plus(-1, dual)

        def direction(target: _Cone) -> tuple[Floats, _Cone, _Cone]:
            move = linalg.lu_solve(factors, self.adjoint(target) - self.objective)
            of_slack = self.change(move)
            return move, of_slack, target.plus(-1, dual).plus(-1, dual.times(of_slack, inverse))

        # The gap that the predictor step reaches sets the centring parameter of the corrector step.
        _, of_slack, of_dual = direction(zero)
        gap = slack.dot(dual)
        reached = slack.plus(slack.step_toward(of_slack), of_slack).dot(dual.plus(dual.step_toward(of_dual), of_dual))
        aim = (reached / gap) ** 2 * gap / sum(map(len, slack))
        move, of_slack, of_dual = direction(zero.plus(aim, inverse).plus(-1, of_dual.times(of_slack, inverse)))
        return point + slack.step_toward(of_slack) * move, dual.plus(dual.step_toward(of_dual), of_dual)


def fastest_mixing_weights(size: int, first: Ints, second: Ints) -> Floats:
    """Return the weight of each edge (first[k], second[k]) of a connected graph."""
    program = _Program(size, first, second)
    # Any W with positive weights and a positive diagonal is strictly inside, given an s above 1.
    point = np.append(np.full(len(first), 0.5 / np.bincount(np.append(first, second)).max()), 1.5)
    dual = _Cone(program.identity / size, program.identity / size, np.ones(len(first) + size) / size)
    best, least_error = point, np.inf
    with threadpool_limits(1):  # One thread makes W reproducible, and a checkpoint resumes only with the same W.
        for _ in range(MOST_STEPS):
            slack = program.at_zero.plus(1, program.change(point))
            # s is at most this far above its least value, as no weight and no s can change by more than 1.
            error = slack.dot(dual) + abs(program.adjoint(dual) - program.objective).sum()
            if error < least_error:
                best, least_error = point, error
            if error < TOLERANCE or (least_error < LOOSEST and error > least_error):
                break
            try:
                point, dual = program.step(point, slack, dual)
            except linalg.LinAlgError:
                break  # Rounding has put a slack on the boundary of its cone.
    if least_error > LOOSEST:
        raise InputError("the fastest mixing chain of this graph was not found. Use --weights best-constant.")
    # An interior point is never exactly 0. Tiny weights are set to 0, so that their links cost no messages.
    return np.where(best[:-1] < 1e-7, 0.0, np.floor(best[:-1] / GRAIN) * GRAIN)
