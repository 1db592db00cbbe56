"""Check a claim that a coupled problem is infeasible or unbounded.

Each sum is compared with the sizes of its own terms, so a poor choice of units cannot make a false claim pass.
"""

from collections.abc import Callable

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.problems.coupled.system import System

CANCELLED = 1e-9  # A sum below this share of its terms counts as 0.
ROUND_OFF = 1e-11  # Entries that are mere round-off could explain a margin below this, in the system's units.


def proves_infeasible(system: System, v: Floats) -> bool:
    """Return whether the rows, weighted by the multipliers in v, add up to one that the bounds cannot meet."""

    def lowest(slope: Floats) -> Floats:
        return slope * np.where(slope > 0, system.lower, np.where(slope < 0, system.upper, 0.0))

    weights, slope = _pruned(system, v * ~(system.variable | system.bound), lambda slope: np.isinf(lowest(slope)))
    margins = lowest(slope) - system.data * weights
    margin, terms, total = system.sums(margins, abs(margins), abs(weights))
    return margin > CANCELLED * terms + ROUND_OFF * total


def proves_unbounded(system: System, v: Floats) -> bool:
    """Return whether the cost falls along the part of v that no constraint blocks."""
    direction = ray(system, v)
    slopes = system.data * direction
    slope, terms, total = system.sums(slopes, abs(slopes), abs(direction))
    return -slope > CANCELLED * terms + ROUND_OFF * total


def ray(system: System, v: Floats) -> Floats:
    """Return the variables in v, with 0 for those that a bound, a row or the cost's curvature would stop."""
    free = np.isinf(np.where(v > 0, system.upper, system.lower))
    return _pruned(system, v * free, lambda change: np.where(system.inequality, change > 0, change != 0))[0]


def _pruned(system: System, v: Floats, spoils: Callable[[Floats], Bools]) -> tuple[Floats, Floats]:
    """Zero the entries of v that are noise, or that contribute where `spoils` is true. Return v and its product."""
    v = v * (abs(v) > CANCELLED * system.largest(v)[0])
    while True:
        product = system.times(v)
        product[abs(product) <= CANCELLED * system.terms(v)] = 0
        dropped = v * (system.terms(1.0 * spoils(product)) > 0)
        if not system.largest(dropped)[0] > 0:
            return v, product
        v = v - dropped
