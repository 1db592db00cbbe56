"""Solve a coupled problem from outside the network, or prove that it has no solution.

It is Mehrotra's interior-point method on the homogeneous embedding, which ends in a solution (τ > 0) or in a
certificate (κ > 0), and also works for linear costs. A library's solver would need all costs in one place.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.coupled.certificates import proves_infeasible, proves_unbounded
from dsg_mpi.problems.coupled.system import System

MOST_STEPS, PATIENCE = 150, 4
GOAL, NEAR = 1e-13, 1e-7  # The search ends at the first accuracy, or once it stops improving below the second.
PROMISING = 1e-8  # A certificate is checked once its residual is this small.
TO_BOUNDARY = 0.99


class Finding(NamedTuple):
    kind: Literal["point", "infeasible", "unbounded"]
    vector: Floats  # the best point found, or the certificate
    accuracy: float = math.inf


class Point(NamedTuple):
    v: Floats
    slack: Floats
    tau: float
    kappa: float


@np.errstate(all="ignore")
def search(system: System) -> Finding:
    """Return the most accurate point found, or a certificate that there is no solution. Every process must call it."""
    variable, data, cone = system.variable, system.data, system.inequality
    point, best, best_step = Point(1.0 * cone, 1.0 * cone, 1.0, 1.0), Finding("point", 0 * data), 0
    for step in range(MOST_STEPS):
        v, slack, tau, kappa = point
        from_x, from_z = system.times(v * variable), system.times(v * ~variable)
        residual = from_x + from_z + slack + np.where(variable, tau, -tau) * data
        cost, worth, curved = system.sums(data * v * variable, data * v * ~variable, from_x * v * variable)
        off, size, unbalanced, broken = system.largest(residual, abs(from_x) + abs(from_z), from_z, from_x + slack)
        gap = cost + worth + curved / tau
        if not math.isfinite(gap + off):
            break
        if tau < kappa and unbalanced < -PROMISING * worth and proves_infeasible(system, v):
            return Finding("infeasible", v)
        if tau < kappa and broken < -PROMISING * cost and proves_unbounded(system, v):
            return Finding("unbounded", v)
        accuracy = max(off / (tau + size), abs(gap) / (tau + abs(cost + curved / tau / 2)))
        if accuracy < best.accuracy:
            best, best_step = Finding("point", v / tau, accuracy), step
        if accuracy <= GOAL or (best.accuracy < NEAR and step - best_step >= PATIENCE):
            break
        point = _advance(system, point, _newton(system, point, residual, gap, from_x * variable / tau, curved))
    return best


Newton = Callable[[float, Floats, float], Point]


def _newton(system: System, point: Point, residual: Floats, gap: float, Qx: Floats, curved: float) -> Newton:
    """Return a function that gives the Newton step for a share of the residuals and given complementary products."""
    v, slack, tau, kappa = point
    multiplier = np.where(system.inequality, v, np.inf)
    solve, slope = system.solver(slack / multiplier), system.data + 2 * Qx
    along_tau = solve(np.where(system.variable, -system.data, system.data))

    def move(share: float, products: Floats, product: float) -> Point:
        rest = solve(products / multiplier - share * residual)
        rest_slope, tau_slope = system.sums(slope * rest, slope * along_tau)
        top = product / tau - share * (gap + kappa) - rest_slope
        dtau = np.divide(top, tau_slope - (curved / tau + kappa) / tau)
        dv = rest + dtau * along_tau
        return Point(dv, -(products + slack * dv) / multiplier, dtau, -(product + kappa * dtau) / tau)

    return move


def _advance(system: System, point: Point, newton: Newton) -> Point:
    """Return the next point, after a predictor and a corrector step."""
    v, slack, tau, kappa = point
    cone = system.inequality

    def length(move: Point) -> float:
        falls = np.where(cone, np.minimum(move.v / v, move.slack / slack).clip(max=0), 0.0)
        return 1 / max(1.0, *system.largest(falls), -move.tau / tau, -move.kappa / kappa)

    products, count = system.sums(v * slack, 1.0 * cone)
    predictor = newton(1.0, v * slack, tau * kappa)
    centring = (1 - length(predictor)) ** 3
    aim = centring * (products + tau * kappa) / (count + 1)
    move = newton(
        1 - centring,
        v * slack + predictor.v * predictor.slack - aim,
        tau * kappa + predictor.tau * predictor.kappa - aim,
    )
    t = TO_BOUNDARY * length(move)
    return Point(v + t * move.v, slack + t * move.slack, tau + t * move.tau, kappa + t * move.kappa)
