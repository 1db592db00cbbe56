"""A generator's cost, as one or more variables whose sum is its output."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsg_mpi.core.errors import InputError

PIECEWISE, POLYNOMIAL = 1, 2
ROUNDED = 1e-6  # Files round their costs, so a point may lie this share of the largest cost above a convex curve.


class Segment(NamedTuple):
    """A variable between two bounds, which costs square·p² + linear·p + constant."""

    lower: float = 0.0
    upper: float = 0.0
    square: float = 0.0
    linear: float = 0.0
    constant: float = 0.0


def segments_of(row: list[float], least: float, most: float) -> list[Segment]:
    """Return the cost in a row of gencost, for outputs from `least` to `most`.

    The text of an error is meant to follow words such as "the cost of generator 1".
    """
    model, _, _, count, *rest = row
    length = count * (2 if model == PIECEWISE else 1)
    if model not in (PIECEWISE, POLYNOMIAL) or count % 1 or not 0 <= length <= len(rest) or not np.isfinite(rest).all():
        raise InputError(
            "is not a model, startup, shutdown and n, followed by n finite points (model 1) or coefficients (model 2). "
            "Correct it."
        )
    numbers = rest[: int(length)]
    if any(rest[len(numbers) :]):
        what = "points" if model == PIECEWISE else "coefficients"
        raise InputError(f"has more than the n = {count:g} {what} that it declares. Correct n.")
    return (_piecewise if model == PIECEWISE else _polynomial)(numbers, least, most)


def _polynomial(coefficients: list[float], least: float, most: float) -> list[Segment]:
    *higher, square, linear, constant = [0.0, 0.0, 0.0, *coefficients]
    if any(higher) or square < 0:
        flaw = "has a degree above 2" if any(higher) else "is concave"
        raise InputError(f"{flaw}. Give a convex polynomial of degree 2 or less.")
    return [Segment(least, most, square, linear, constant)]


def _piecewise(numbers: list[float], least: float, most: float) -> list[Segment]:
    """Return one variable for each piece of a convex piecewise-linear cost.

    The slopes rise, so the cheapest dispatch fills the pieces in order. As in MATPOWER, the first and the last piece
    extend beyond the given points.
    """
    points = list(dict.fromkeys(zip(numbers[::2], numbers[1::2], strict=True)))
    if len(points) < 2 or any(b[0] <= a[0] for a, b in pairwise(points)):
        raise InputError("needs two or more points of output and cost, with rising outputs. Correct them.")
    outputs, costs = np.array(points).T
    widths = np.diff(outputs)
    slopes = np.diff(costs) / widths
    above_chord = -np.diff(slopes) / (1 / widths[:-1] + 1 / widths[1:])
    concave = above_chord > ROUNDED * abs(costs).max()
    if concave.any():
        k = int(concave.argmax())
        raise InputError(
            f"is not convex: its slope falls from {slopes[k]:g} to {slopes[k + 1]:g} at {outputs[k + 1]:g} MW. "
            "Give points whose slopes do not fall."
        )
    corners = outputs[1:-1]
    first = int((corners <= least).sum())
    ends = [*corners[first:][corners[first:] < most].tolist(), most]
    segments = [Segment(least, ends[0], 0.0, slopes[first], costs[first] - slopes[first] * outputs[first])]
    return segments + [Segment(0.0, b - a, 0.0, slopes[k]) for k, (a, b) in enumerate(pairwise(ends), first + 1)]
