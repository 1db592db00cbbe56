"""A node's regularizer r_i as the runtime uses it, and the regularizers whose prox has a closed form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints


class Regularizer:
    """A convex penalty on a convex set. No function changes x, and `prox` returns a new array."""

    constrains = False  # whether the set may be smaller than the whole space
    roughness = 0.0  # the error of a `prox` that is found by iterating, where that is beyond rounding
    # If `prox` treats each coordinate independently, it also accepts several rows of x, each with its own step.
    separable = False

    def prox(self, x: Floats, step: Any) -> Floats:
        """Return argmin r(v) + ‖v − x‖²/(2 · step). With step 0, that is the nearest point of the set."""
        raise NotImplementedError

    def penalty(self, x: Floats) -> float:
        """Return the penalty. It is finite outside the set too, so that a point just outside has an objective."""
        raise NotImplementedError

    def violation(self, x: Floats) -> float:
        """Return the largest amount by which x violates a constraint."""
        raise NotImplementedError

    def check(self, start: Floats, *, compare: bool) -> None:
        """Raise InputError if the regularizer is faulty, which only a user's own can be."""


@dataclass(eq=False)
class Separable(Regularizer):
    """Σ_k weights_k |x_k| on a box."""

    weights: Floats
    lower: Floats
    upper: Floats

    separable = True

    def __post_init__(self) -> None:
        self.constrains = bool(np.isfinite([self.lower, self.upper]).any())
        self._shrinks = bool(self.weights.any())

    @property
    def is_homogeneous(self) -> bool:
        """Whether r(cx) = c · r(x) for c > 0. Only then may a group's norm or a ball be applied after it."""
        return bool(np.isin([self.lower, self.upper], (-math.inf, 0, math.inf)).all())

    def prox(self, x: Floats, step: Any) -> Floats:
        if self._shrinks:
            reach = step * self.weights
            x = x - np.minimum(np.maximum(x, -reach), reach)
            if not self.constrains:
                return x
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def penalty(self, x: Floats) -> float:
        return float(self.weights.dot(abs(x)))

    def violation(self, x: Floats) -> float:
        return float(np.maximum(self.lower - x, x - self.upper).max(initial=0.0))


class Groups(NamedTuple):
    weight: float
    numbers: Ints  # the number of each coordinate's group

    def norms(self, x: Floats) -> Floats:
        return np.sqrt(np.bincount(self.numbers, x * x))


@dataclass(eq=False)
class Radial(Regularizer):
    """A homogeneous regularizer, plus a group penalty or a ball or both. These only scale x, so the proxes compose."""

    inner: Separable
    groups: Groups | None
    radius: float

    def __post_init__(self) -> None:
        self.constrains = self.inner.constrains or self.radius < math.inf

    def prox(self, x: Floats, step: Any) -> Floats:
        x = self.inner.prox(x, step)
        if self.groups:
            norms = self.groups.norms(x)
            kept = np.maximum(norms - step * self.groups.weight, 0) / np.where(norms > 0, norms, 1)
            x = x * kept[self.groups.numbers] + 0.0  # Adding 0 turns −0 into 0.
        size = math.sqrt(x.dot(x))
        return x * (self.radius / size) if size > self.radius else x

    def penalty(self, x: Floats) -> float:
        return self.inner.penalty(x) + (self.groups.weight * float(self.groups.norms(x).sum()) if self.groups else 0)

    def violation(self, x: Floats) -> float:
        return max(self.inner.violation(x), math.sqrt(x.dot(x)) - self.radius)


@dataclass(eq=False)
class OnSimplex(Regularizer):
    """An L1 penalty on the simplex, where it is linear."""

    weights: Floats

    constrains = True

    def prox(self, x: Floats, step: Any) -> Floats:
        x = x - step * self.weights
        x -= x.max()  # This leaves the result the same, and keeps a huge x from absorbing the 1 below.
        levels = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1)
        return np.maximum(x - levels.max(), 0)

    def penalty(self, x: Floats) -> float:
        return float(self.weights.dot(abs(x)))

    def violation(self, x: Floats) -> float:
        return max(abs(float(x.sum()) - 1), -float(x.min()))


@dataclass(eq=False)
class Partial(Regularizer):
    """A regularizer on the `covered` coordinates, which leaves the others free."""

    inner: Regularizer
    covered: Ints

    def __post_init__(self) -> None:
        self.constrains, self.separable = self.inner.constrains, self.inner.separable

    def prox(self, x: Floats, step: Any) -> Floats:
        result = x.copy()
        result[..., self.covered] = self.inner.prox(x.take(self.covered, axis=-1), step)
        return result

    def penalty(self, x: Floats) -> float:
        return self.inner.penalty(x[self.covered])

    def violation(self, x: Floats) -> float:
        return self.inner.violation(x[self.covered])


def stacked_prox(regularizers: Sequence[Regularizer]) -> Callable[[Floats, Any], Floats]:
    """Return a function from the (n, d) points of all nodes, and their steps, to their proxes."""
    if regularizers[0].separable and all(regularizer is regularizers[0] for regularizer in regularizers):
        return regularizers[0].prox

    def prox(x: Floats, step: Any) -> Floats:
        steps = np.broadcast_to(step, (len(regularizers), 1))[:, 0].tolist()
        return np.array(
            [regularizer.prox(row, each) for regularizer, row, each in zip(regularizers, x, steps, strict=True)]
        )

    return prox
