"""Evidence that a classifier's loss has no minimum, because a direction raises some margins and lowers none."""

from collections.abc import Sequence

import numpy as np

from dsg_mpi.comm.groups.base import Group, add
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.prox import Partial, Regularizer, Separable

NEGLIGIBLE = 1e-9  # A fall in one margin is ignored below this share of the largest rise.


def is_separable(group: Group, costs: Sequence[LocalCost], *directions: Floats) -> bool:
    """Return whether the loss falls without end along one of these directions, or along one coordinate.

    Every process must call it.
    """

    def unpenalized() -> bool:
        return all(isinstance(c, LinearModel) and c.loss.task != "regression" and not c.l2_share for c in costs)

    if not group.allreduce(unpenalized, min):
        return False
    models = [cost for cost in costs if isinstance(cost, LinearModel)]

    def own_limits() -> tuple[Floats]:
        return (
            sum((_limits(model.regularizer, model.dimension) for model in models), np.zeros((2, models[0].dimension))),
        )

    no_rise, no_fall = group.allreduce(own_limits, add)[0] > 0
    rising, falling = group.allreduce(lambda: (sum(map(_signs, models)),), add)[0] > 0
    if ((rising & ~falling & ~no_rise) | (falling & ~rising & ~no_fall)).any():
        return True
    allowed = [np.where(np.where(each > 0, no_rise, no_fall), 0.0, each) for each in directions]

    def own_extremes() -> Floats:
        margins = (np.concatenate([_margins(model, each) for model in models]) for each in allowed)
        return np.array([[each.max(initial=0.0), -each.min(initial=0.0)] for each in margins])

    rise, fall = group.allreduce(own_extremes, lambda a, b: np.maximum(a, b)).T
    return bool(((rise > 0) & (fall <= NEGLIGIBLE * rise) & np.isfinite(rise)).any())


def _limits(regularizer: Regularizer | None, dimension: int) -> Floats:
    """Return two rows, with 1 where the regularizer may keep a coordinate from rising, or falling, without end."""
    limits = np.zeros((2, dimension))
    if isinstance(regularizer, Partial):
        limits[:, regularizer.covered] = _limits(regularizer.inner, len(regularizer.covered))
    elif isinstance(regularizer, Separable):
        limits[:] = np.isfinite([regularizer.upper, regularizer.lower]) | (regularizer.weights > 0)
    elif regularizer:
        limits[:] = 1
    return limits


def _margins(model: LinearModel, x: Floats) -> Floats:
    scores = model.features @ x.reshape(model.outputs, -1).T
    if model.loss.task == "binary":
        return (model.targets * scores).ravel()
    return (np.take_along_axis(scores, model.targets.astype(np.intp), axis=1) - scores).ravel()


def _signs(model: LinearModel) -> Floats:
    """Return two rows: how many margins each coordinate raises, and how many it lowers."""
    own = model.targets > 0 if model.loss.task == "binary" else model.targets == np.arange(model.outputs)
    own, other = own * 1.0, 1.0 - own
    positive, negative = (model.features > 0).T, (model.features < 0).T
    return np.array([(positive @ a + negative @ b).T.ravel() for a, b in ((own, other), (other, own))])
