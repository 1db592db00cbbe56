"""How unevenly the sum of the costs is curved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import form_named
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.reference.total import TotalCost

MOST_GRADIENTS = 200  # If measuring the matrix would cost more gradients than this, only its diagonal is measured.


class Conditioning(NamedTuple):
    """Two measures of ill-conditioning. Both ignore directions with no curvature at all."""

    spread: float  # the largest diagonal entry of the Hessian over the least
    condition: float | None  # the same for its eigenvalues, where they were affordable


def measure_conditioning(group: Group, costs: Sequence[LocalCost], x: Floats) -> Conditioning:
    """Return the conditioning of the summed costs at rank 0's x. Every process must call it."""
    total = TotalCost(group, costs)
    form = total.form if total.price(total.form) <= MOST_GRADIENTS else form_named("diagonal", len(x), 1)

    def measure() -> Conditioning:
        matrix = total.curvature(form, x, x)
        if form.name == "diagonal" or not np.isfinite(matrix).all():
            return Conditioning(_spread(matrix, 0.0), None)
        square, noise = matrix.reshape(form.width, -1), 1e-14 if total.outline.has_hessian else 1e-7
        return Conditioning(_spread(square.diagonal(), 0.0), _spread(np.linalg.eigvalsh(square), noise))

    return total.run_on_root(measure)


def feature_spread(group: Group, costs: Sequence[LocalCost]) -> float | None:
    """Return the largest mean square of a feature over the least, or None unless the costs are linear models."""

    def own() -> tuple[Floats | None]:
        squares = [cost.feature_squares() for cost in costs if isinstance(cost, LinearModel)]
        return (np.sum(squares, axis=0) if len(squares) == len(costs) else None,)

    (squares,) = group.allreduce(own, add)
    return None if squares is None else _spread(squares, 0.0)


def _spread(values: Floats, noise: float) -> float:
    curved = values[values > noise * values.max()]
    return float(curved.max() / curved.min()) if len(curved) else 1.0
