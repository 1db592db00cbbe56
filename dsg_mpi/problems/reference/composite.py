"""What the observer asks about a point where the problem has terms r_i. Every process must make the same calls."""

import operator
from typing import Any

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import regularizers_of, summed_objective
from dsg_mpi.problems.reference.proximal_search import ProximalSearch
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance

NEGLIGIBLE = 1e-6  # beside the size of x, or of the objective
SHORT_SEARCH = 500  # gradients


def with_exact_zeros(group: Group, x: Floats, mean: Floats, peak: Floats, *, converged: bool) -> Floats:
    """The nodes' mean, but 0 where some node's prox holds it there and the others have all but arrived.

    A node whose subgradient ends on the edge of its range only tends to 0, so a plain mean is seldom sparse.
    """
    larger: Any = np.maximum
    own = np.array([x.max(axis=0), -x.min(axis=0), (x == 0).any(axis=0), np.full(len(mean), peak.max())])
    highest, negated_lowest, held, size = group.allreduce(lambda: own, larger)
    arrived = converged | (abs(mean) <= NEGLIGIBLE * size)
    # Rounding could carry the mean past a bound on which all nodes sit.
    return np.where((held > 0) & arrived, 0.0, np.clip(mean, -negated_lowest, highest))


def violation(instance: Instance, x: Floats) -> float | None:
    """None if no node has a constraint."""
    terms = [regularizer for regularizer in regularizers_of(instance.costs) if regularizer.constrains]
    largest = instance.group.allreduce(
        lambda: max((regularizer.violation(x) for regularizer in terms), default=-1.0), max
    )
    return largest + 0.0 if largest >= 0 else None


def warn_unless_optimal(instance: Instance, x: Floats, listener: Listener) -> None:
    """No sum of gradients shows that, so see whether a short search from x does better."""

    def objective(point: Floats) -> float:
        return instance.group.allreduce(lambda: summed_objective(instance.costs, point), operator.add)

    if (broken := violation(instance, x) or 0.0) > NEGLIGIBLE * np.linalg.norm(x):
        return listener.warn(
            f"the optimum that you gave breaks a constraint by {broken:.2g}, so it is not the optimum."
        )
    found = ProximalSearch(instance.group, instance.costs, x).advance(SHORT_SEARCH)
    if found and (gain := objective(x) - (least := objective(found.x))) > NEGLIGIBLE * abs(least):
        listener.warn(
            f"another point's objective is {gain:.2g} below that of the optimum that you gave, so it may not be the "
            "optimum. For a data problem, give it in the fitted units, with any intercept last."
        )
    return None
