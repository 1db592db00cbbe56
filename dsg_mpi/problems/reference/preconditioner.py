"""When the search for the reference optimum measures the summed curvature, and in what form."""

import math
from collections.abc import Callable

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import Form, form_named
from dsg_mpi.problems.costs.descent import Descent
from dsg_mpi.problems.reference.total import TotalCost

PLAIN_GRADIENTS = 100  # most costs with no Hessian are solved by then, with no estimate of one
LEAST_PIVOT = 1e-7  # an estimate from differences of gradients is singular below this
MOST_ENTRIES = 2**24  # of the matrices for each class
GOOD_PROGRESS = 1e-5  # a gradient that shrinks so much between measurements needs no better preconditioner


class Preconditioner:
    """Measures once the gradients have cost as much as that does, so that it never takes most of the time."""

    def __init__(self, total: TotalCost) -> None:
        self._total, self._form = total, total.form
        self._finer: Form | None = None
        if total.form.name == "features":
            finer = form_named("classes", total.outline.dimension, total.outline.outputs)
            self._finer = finer if finer.entries <= MOST_ENTRIES else None
        self._due = (
            total.price(total.form) if total.outline.has_hessian else max(total.price(total.form), PLAIN_GRADIENTS)
        )
        self._x: Floats | None = None
        self._slope = 0.0

    def renew_if_due(self, descent: Descent, limit: float) -> None:
        """It leaves off where the measurement would take the spending past `limit`."""
        total = self._total
        if self._finer and total.price(self._finer) <= min(total.spent, limit - total.spent):
            self._form, self._finer, self._due = self._finer, None, 0.0
        form, price, slope = self._form, total.price(self._form), float(np.linalg.norm(descent.g))
        if not self._due <= total.spent <= limit - price:
            return
        if slope > GOOD_PROGRESS * self._slope and (inverse := self._inverse(form, descent.x)) is not None:
            descent.precondition = self._multiplier(form, inverse[None])
        self._x, self._slope, self._due = descent.x, slope, total.spent + max(price, total.spent / 2)

    def _inverse(self, form: Form, x: Floats) -> Floats | None:
        """Of many minimizers, a preconditioner would pick one that is not nearest the start. So there must be one."""
        if self._total.convexity:
            return form.inverse(self._total.curvature(form, x, self._x))
        if form.name == "diagonal":
            return None
        return form.regular_inverse(self._total.curvature(form, x, x), LEAST_PIVOT)

    def _multiplier(self, form: Form, inverse: Floats) -> Callable[[Floats], Floats]:
        outputs, penalty = self._total.outline.outputs, self._total.convexity or math.inf
        if outputs == 1 or form.name in ("full", "features"):
            return lambda vector: form.times(inverse, vector)

        def multiply(vector: Floats) -> Floats:
            # Only the penalty resists adding the same to every class, which a matrix for each class cannot express.
            blocks = vector.reshape(outputs, -1)
            common = blocks.mean(axis=0)
            apart = form.times(inverse, (blocks - common).ravel()).reshape(outputs, -1)
            return (apart - apart.mean(axis=0) + common / penalty).ravel()

        return multiply
