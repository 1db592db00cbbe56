"""Gradients from differences of values, and how accurate they are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats

EPSILON = float(np.finfo(np.float64).eps)


class Differences(NamedTuple):
    """One scheme of finite differences."""

    name: str
    is_central: bool
    width: float  # relative to the coordinate, or to 1 if that is larger
    least_tol: float  # the smallest tolerance that such gradients meet on a well-scaled cost

    def widths(self, x: Floats) -> Floats:
        return self.width * np.maximum(abs(x), 1.0)

    def gradient(self, value: Callable[[Floats], float], x: Floats) -> Floats:
        widths = self.widths(x)
        above = values_along_axes(value, x, widths)
        # The divisors are the distances between the points as they were rounded.
        if self.is_central:
            return (above - values_along_axes(value, x, -widths)) / ((x + widths) - (x - widths))
        return (above - value(x)) / ((x + widths) - x)

    def rounding(self, value: Callable[[Floats], float], x: Floats) -> Floats:
        """Return the error that the rounding of values causes in each entry of the gradient."""
        return EPSILON * abs(value(x)) / self.widths(x)


FORWARD = Differences("2-point", False, EPSILON ** (1 / 2), 1e-6)
CENTRAL = Differences("3-point", True, EPSILON ** (1 / 3), 1e-8)
SCHEMES = {scheme.name: scheme for scheme in (FORWARD, CENTRAL)}


def values_along_axes(value: Callable[[Floats], float], x: Floats, moves: Floats) -> Floats:
    """Return the value after each coordinate alone has made its move."""
    values = np.empty(len(x))
    for k, move in enumerate(moves):
        point = x.copy()
        point[k] += move
        values[k] = value(point)
    return values
