"""When the search for the reference optimum measures the summed curvature, and in what form."""

import math
from collections.abc import Callable

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.forms import Form, form_named
from dsg_mpi.problems.costs.descent import Descent
from dsg_mpi.problems.reference.total import TotalCost

PLAIN_GRADIENTS = 100  # Most costs with no Hessian are solved within this many gradients, so none is estimated before.
LEAST_PIVOT = 1e-7  # An estimate from differences of gradients counts as singular below this pivot.
MOST_ENTRIES = 2**24  # the most entries in the matrices of all classes together
GOOD_PROGRESS = 1e-5  # If the gradient shrinks by this factor between measurements, the preconditioner is kept.


class Preconditioner:
    """Measures the curvature only after gradients have cost as much, so that measuring never takes most of the time."""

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
        """Give `descent` a new preconditioner if one is due, unless that would take the spending past `limit`."""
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
        """Return the inverse curvature, or None if the minimizer may not be unique.

        Among many minimizers, a preconditioned search would not find the one nearest the start.
        """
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
