"""Check whether the nodes' constraint sets have a point in common. Nodes reveal only sums, not their sets."""

import math
from collections.abc import Sequence

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost, regularizers_of
from dsg_mpi.problems.costs.descent import EPSILON, Descent
from dsg_mpi.problems.costs.prox import stacked_prox
from dsg_mpi.problems.reference.total import TotalCost

MOST_STEPS = 2000
TOUCHING = 1e-10  # A distance below this, relative to the size of the points, counts as 0.
# The vectors from the sets to x cancel if their sum is below this share of their size, in each coordinate.
CANCELLED = 1e-7
LOOSEST = 1e-4  # That share may grow to this where the sets are so close that rounding blurs the vectors.
FAR = 1e3  # A set's normal is measured from this many times ‖x‖ away.


class Distances(TotalCost):
    """The function ½ Σ_i dist(x, set i)², whose minimum is 0 if the sets intersect."""

    def __init__(self, group: Group, costs: Sequence[LocalCost]) -> None:
        super().__init__(group, costs)
        self._prox = stacked_prox(regularizers_of(costs))

    def measure(self, x: Floats) -> tuple[Floats, float, float]:
        """Return the gradient, the size of the points that gave it, and the sum of the squared distances."""
        return self._ask("_own_distances", x)

    def pulls_cancel(self, x: Floats, distance: float) -> bool:
        """Return whether the vectors from the sets to x add up to 0, which proves that the sets do not intersect.

        Each vector is normal to a plane that separates x from a set. If they add up to 0, no point is behind all those
        planes (Farkas's lemma). That must hold in each coordinate, or the planes may meet far along one.
        """
        pull, allowance = self._ask("_own_pulls", x, distance)
        return bool(allowance.any() and (abs(pull) <= allowance).all())

    def _own_pulls(self, x: Floats, distance: float) -> tuple[Floats, Floats]:
        total, allowance = np.zeros(len(x)), np.zeros(len(x))
        for regularizer in regularizers_of(self._costs):
            pull = x - (nearest := regularizer.prox(x, 0.0))
            if regularizer.separable:  # Each bound is a plane of its own, so those that x only touches can be left out.
                pull[abs(pull) <= CANCELLED * distance] = 0
            if (length := float(np.linalg.norm(pull))) <= CANCELLED * distance:
                continue
            if not regularizer.separable:  # Seen from far off, rounding does not hide the small entries of the normal.
                stretch = 1 + FAR * float(np.linalg.norm(x)) / length
                pull = ((far := nearest + stretch * pull) - regularizer.prox(far, 0.0)) / stretch
            noise = (100 * EPSILON * float(np.linalg.norm(x)) + 10 * regularizer.roughness) / length
            total, allowance = total + pull, allowance + min(CANCELLED + noise, LOOSEST) * abs(pull)
        return total, allowance

    def _own_distances(self, x: Floats) -> tuple[Floats, float, float]:
        nearest = self._prox(np.tile(x, (len(self._costs), 1)), 0.0)
        size = float((np.linalg.norm(nearest, axis=1) + np.linalg.norm(x)).sum())
        return (x - nearest).sum(axis=0), size, float(np.square(x - nearest).sum())


def require_feasible(group: Group, costs: Sequence[LocalCost], start: Floats) -> None:
    """Refuse sets that are shown to lie apart. Every process must call it."""
    distances, nodes = Distances(group, costs), group.size * len(costs)

    def nearest_to_all() -> Floats | None:
        descent = Descent(lambda x: distances.measure(x)[:2], start, curvature=nodes)
        for _ in range(MOST_STEPS):
            ended = descent.step()
            _, size, squares = distances.measure(descent.x)
            if math.sqrt(squares) <= max(TOUCHING * size / nodes, 1e-20):
                return None
            if ended:
                break
        return descent.x if distances.pulls_cancel(descent.x, math.sqrt(squares)) else None

    if (x := distances.run_on_root(nearest_to_all)) is None:
        return
    first = group.rank * len(costs)
    own = [(regularizer.violation(x), -node) for node, regularizer in enumerate(regularizers_of(costs), first)]
    violation, node = group.allreduce(lambda: max(own), max)
    group.refuse(
        f"the constraints cannot all hold, so the problem is infeasible: the point nearest to all nodes' sets "
        f"still breaks a constraint of node {-node} by {violation:.3g}. Loosen them."
    )
