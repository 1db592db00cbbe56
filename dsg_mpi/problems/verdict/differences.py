"""Find how far from the optimum a run may rest because its gradients are differences.

The optimality test cannot see this, since it uses the same gradients.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.differences import CENTRAL, EPSILON, values_along_axes

WIDTHS = (1e-6, 1e-4, 1e-2)


def unresolved_distance(group: Group, costs: Sequence[LocalCost], x: Floats) -> float:
    """Estimate the shift of the optimum, as each entry's error in the gradient over the curvature along it."""

    def own() -> tuple[Floats, Floats]:
        return np.sum([_error(cost, x) for cost in costs], 0), np.sum([_curvature(cost, x) for cost in costs], 0)

    error, curvature = group.allreduce(own, add)
    curved = curvature > 0
    if not curved.any():
        return math.inf
    return float(np.linalg.norm(error[curved] / curvature[curved]))


def _error(cost: LocalCost, x: Floats) -> Floats:
    if not (scheme := cost.differences):
        return np.zeros(len(x))
    other = CENTRAL._replace(width=scheme.width / 2) if scheme.is_central else CENTRAL
    return abs(cost.gradient(x.copy()) - other.gradient(cost.value, x)) + scheme.rounding(cost.value, x)


def _curvature(cost: LocalCost, x: Floats) -> Floats:
    """Return the Hessian's diagonal, from the narrowest second differences that rounding does not hide.

    An entry is 0 if none shows it. Wide differences alone could overstate it by far, as an exponential's do.
    """
    centre, curvature = cost.value(x.copy()), np.zeros(len(x))
    for width in WIDTHS:
        moves = CENTRAL._replace(width=width).widths(x)
        try:
            bend = values_along_axes(cost.value, x, moves) + values_along_axes(cost.value, x, -moves) - 2 * centre
        except (ArithmeticError, ValueError):
            break  # The probes have left the cost's domain.
        is_seen = (curvature == 0) & np.isfinite(bend) & (bend > 100 * EPSILON * abs(centre))
        curvature = np.where(is_seen, bend / moves**2, curvature)
    return curvature
