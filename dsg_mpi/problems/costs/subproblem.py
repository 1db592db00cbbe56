"""The local minimization that ADMM asks of a node."""

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.descent import minimize

ACCURACY = 1e-6  # This is relative to the gradient at the centre, which vanishes as the method converges.


def solve_subproblem(cost: LocalCost, linear: Floats, pull: float, centre: Floats) -> tuple[Floats, int]:
    """Return argmin f(x) + linearᵀx + (pull/2)‖x − centre‖², and the gradients that it took."""
    closed_form = cost.minimize(linear, pull, centre)
    if closed_form is not None:
        return closed_form, 1
    calls = 0

    def gradient(x: Floats) -> tuple[Floats, float]:
        nonlocal calls
        calls += 1
        own = cost.gradient(x)
        return own + linear + pull * (x - centre), float(np.linalg.norm(own) + pull * np.linalg.norm(x))

    found = minimize(gradient, centre, reduction=ACCURACY, steps=200, curvature=pull or None)
    return found.x, calls
