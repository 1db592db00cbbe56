"""Wrap a cost that the user wrote: check it once, and protect the run from what it does with its arrays."""

import inspect
import math
import numbers
from functools import cached_property
from sys import getrefcount
from types import SimpleNamespace
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.forms import WIDEST
from dsg_mpi.core.limits import MAX_DIMENSION
from dsg_mpi.core.seeds import Stream, generator
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.differences import Differences

MODERATE = 1e12  # Beyond this norm of x, a gradient that overflows shows only that the run has diverged.


class Regularized:
    """A user's own cost, with the penalties and constraints that `regularized` added to it."""

    def __init__(self, cost: Any, parts: tuple[Any, ...]) -> None:
        self.cost, self.parts = cost, parts

    def __getattr__(self, name: str) -> Any:
        if name == "cost" or name.startswith("__"):  # Unpickling looks these up before `cost` is set.
            raise AttributeError(name)
        return getattr(self.cost, name)


class UserCost(LocalCost):
    def __init__(self, cost: Any, node: int) -> None:
        if isinstance(cost, Regularized):
            cost, self.parts = cost.cost, cost.parts
        self._cost, self._node = cost, node
        self._name = f"the cost of node {node}"
        for needed in ("dimension", "value", "gradient"):
            if not hasattr(cost, needed) or (needed != "dimension" and not callable(getattr(cost, needed))):
                cure = "A cost needs `dimension`, `value(x)` and `gradient(x)`."
                if hasattr(cost, "at"):
                    cure = "For a cost that changes with `at(t)`, add --change-every K."
                raise InputError(f"{self._name} has no `{needed}`. {cure}")
        if not isinstance(cost.dimension, numbers.Integral) or not 1 <= int(cost.dimension) <= MAX_DIMENSION:
            raise InputError(
                f"{self._name} has dimension {cost.dimension!r}. Give a whole number from 1 to {MAX_DIMENSION:,}."
            )
        self.dimension = int(cost.dimension)
        self.non_convex = bool(getattr(cost, "non_convex", False))
        if isinstance(scheme := getattr(cost, "differences", None), Differences):
            self.differences = scheme
        prox, penalty = getattr(cost, "prox", None), getattr(cost, "penalty", None)
        self.has_penalty_alone = callable(penalty) and not callable(prox)
        if callable(prox):
            self.parts += (SimpleNamespace(prox=prox, penalty=penalty),)

    def _bound(self, name: str) -> float | None:
        bound = getattr(self._cost, name, None)
        if callable(bound):
            bound = bound()
        if bound is not None and not (isinstance(bound, numbers.Real) and 0 <= float(bound) < math.inf):
            raise InputError(f"{self._name} has {name} = {bound!r}. Give a positive number, or None.")
        return None if bound is None else float(bound)

    @property
    def lipschitz(self) -> float | None:
        return self._bound("lipschitz")

    @property
    def convexity(self) -> float | None:
        return self._bound("convexity")

    @property
    def known_convexity(self) -> float:
        try:
            return self.convexity or 0.0
        except InputError:
            return 0.0  # A faulty bound is refused only where a method needs it.

    def value(self, x: Floats) -> float:
        return float(self._cost.value(x))

    def gradient(self, x: Floats) -> Floats:
        gradient, unshared = np.asarray(self._cost.gradient(x), dtype=np.float64), object()
        if not gradient.dot(gradient) < math.inf:
            self._note_fault(x, gradient)
        # A cost may return its own buffer, or x itself. An array that nothing else refers to needs no copy.
        return gradient if gradient.base is None and getrefcount(gradient) == getrefcount(unshared) else gradient.copy()

    def batch_gradient(self, x: Floats, rows: Ints) -> Floats:
        gradient = np.array(self._cost.batch_gradient(x, rows.copy()), dtype=np.float64)
        if not gradient.dot(gradient) < math.inf:
            self._note_fault(x, gradient)
        return gradient

    def _note_fault(self, x: Floats, gradient: Floats) -> None:
        if (size := float(np.linalg.norm(x))) < MODERATE:
            self.fault = bool(np.isnan(gradient).any()), size

    def count_rows(self) -> None:
        """Read how many rows the cost has, if it can sample them."""
        if not callable(getattr(self._cost, "batch_gradient", None)):
            return
        count = getattr(self._cost, "rows", None)
        if not isinstance(count, numbers.Integral) or int(count) < 1:
            raise InputError(f"{self._name} has rows = {count!r:.60}. Give their count, a whole number from 1.")
        self.rows = int(count)

    def check_batches(self, start: Floats, *, compare: bool) -> None:
        """Try two batches that cover the rows. With `compare`, their mean gradient must equal the whole one."""
        x, rng = start, generator(0, Stream.PROBE, self._node)
        if compare:
            x = start + max(1.0, float(np.linalg.norm(start))) * _unit(rng.standard_normal(self.dimension))
        mean, size = np.zeros(self.dimension), 0.0
        for rows in filter(len, np.array_split(rng.permutation(self.rows), 2)):
            given = x.copy()
            part = np.asarray(self._cost.batch_gradient(given, rows))
            if not np.array_equal(given, x):
                raise InputError(f"{self._name} changes its argument x. Work on a copy.")
            if part.shape != x.shape or part.dtype.kind not in "fiu":
                raise InputError(
                    f"{self._name} returns a batch_gradient of shape {part.shape} and type {part.dtype}. "
                    f"Return real numbers in shape {x.shape}."
                )
            mean, size = mean + part * (len(rows) / self.rows), max(size, float(np.linalg.norm(part)))
        if compare and not np.linalg.norm(mean - (whole := self.gradient(x))) <= 1e-4 * size:
            raise InputError(
                f"the batch check failed for {self._name}: two batches that cover its rows have a mean gradient of "
                f"length {np.linalg.norm(mean):.6g}, {np.linalg.norm(mean - whole):.6g} away from gradient(x). "
                "Scale batch_gradient so that any batch estimates all of gradient(x), or pass --no-check-gradient."
            )

    @cached_property
    def has_hessian(self) -> bool:
        """Whether the cost has a `hessian` that takes one argument, and the matrix is small enough to invert."""
        if self.dimension > WIDEST or not callable(hessian := getattr(self._cost, "hessian", None)):
            return False
        try:
            inspect.signature(hessian).bind(None)
        except TypeError:
            return False
        except ValueError:
            pass  # Compiled functions may have no signature to look at.
        return True

    def hessian(self, x: Floats) -> Floats | None:
        return _as_array(self._cost.hessian(x)).astype(np.float64) if self.has_hessian else None

    def check(self, start: Floats, *, compare: bool) -> None:
        """Check shapes at the start and near it; with `compare`, also the gradient against the value."""
        rng = generator(0, Stream.PROBE, self._node)
        reach = max(1.0, float(np.linalg.norm(start)))
        self._require_finite(start, "at the starting point")
        if not compare:
            return
        for distance in (1.0, 0.01):
            x = start + distance * reach * _unit(rng.standard_normal(self.dimension))
            gradient = self._require_finite(x, "near the starting point (--no-check-gradient skips this)")
            for direction in (rng.standard_normal(self.dimension), gradient):
                if direction.any():
                    self._compare_gradient(x, _unit(direction), gradient, reach)

    def vet_hessian(self, start: Floats, *, compare: bool) -> str | None:
        """Stop using a faulty Hessian, and return a warning that says why. Gradients can stand in for it."""
        if not self.has_hessian:
            return None
        rng = generator(0, Stream.PROBE, self._node)
        reach = max(1.0, float(np.linalg.norm(start)))
        try:
            self._require_square(start)
            for distance in (1.0, 0.01) if compare else ():
                offset, direction = map(_unit, rng.standard_normal((2, self.dimension)))
                self._compare_hessian(start + distance * reach * offset, direction, reach)
        except Exception as error:  # The user's code may raise anything.
            self.has_hessian = False
            cause = error if isinstance(error, InputError) else f"hessian(x) of {self._name} raises {error!r}."
            return f"{cause} Its `hessian` is not used, and gradients stand in for it."
        return None

    def _require_finite(self, x: Floats, where: str) -> Floats:
        given = x.copy()
        value, gradient = np.asarray(self._cost.value(given)), np.array(self._cost.gradient(given))
        if not np.array_equal(given, x):
            raise InputError(f"{self._name} changes its argument x. Work on a copy.")
        if value.shape != () or value.dtype.kind not in "fiu":
            raise InputError(f"{self._name} must return one real number from value(x), not {value!r:.60}.")
        if gradient.shape != x.shape or gradient.dtype.kind not in "fiu":
            raise InputError(
                f"{self._name} returns a gradient of shape {gradient.shape} and type {gradient.dtype}. "
                f"Return real numbers in shape {x.shape}."
            )
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise InputError(f"{self._name} has a value or gradient that is not finite {where}. Check its data.")
        return gradient.astype(np.float64)

    def _require_square(self, x: Floats) -> Floats:
        given, shape = x.copy(), (self.dimension, self.dimension)
        hessian = _as_array(self._cost.hessian(given))
        if not np.array_equal(given, x):
            raise InputError(f"{self._name} changes its argument x. Work on a copy.")
        if hessian.shape != shape or hessian.dtype.kind not in "fiu" or not np.isfinite(hessian).all():
            raise InputError(
                f"{self._name} returns a Hessian of shape {hessian.shape} and type {hessian.dtype}. "
                f"Return finite real numbers in shape {shape}."
            )
        return hessian

    def _compare_hessian(self, x: Floats, direction: Floats, reach: float) -> None:
        claimed, apart = self._require_square(x) @ direction, []
        for width in reach * np.array([1e-4, 1e-6, 1e-2, 1e-8]):
            above, below = self.gradient(x + width * direction), self.gradient(x - width * direction)
            apart.append(float(np.linalg.norm((above - below) / (2 * width) - claimed)))
            rounding = 1e-15 * float(np.linalg.norm(above)) / max(width, 1e-4 * reach)
            if apart[-1] <= 1e-3 * np.linalg.norm(claimed) + rounding:
                return
        raise InputError(
            f"the Hessian check failed for {self._name}: along one direction hessian(x) gives a change of length "
            f"{np.linalg.norm(claimed):.6g}, which is {apart[0]:.6g} away from the differences of gradient(x)."
        )

    def _compare_gradient(self, x: Floats, direction: Floats, gradient: Floats, reach: float) -> None:
        claimed, measured = float(gradient.dot(direction)), []
        typical = float(np.linalg.norm(gradient)) / math.sqrt(self.dimension)
        # No one width suits every cost: a wide one suffers from curvature, and a narrow one from rounding.
        for width in reach * np.array([1e-4, 1e-6, 1e-2, 1e-8]):
            above, below = self.value(x + width * direction), self.value(x - width * direction)
            measured.append((above - below) / (2 * width))
            rounding = 1e-15 * max(abs(above), abs(below)) / max(width, 1e-4 * reach)
            if abs(measured[-1] - claimed) <= 1e-4 * max(abs(claimed), typical) + rounding:
                return
        cure = "Correct one of them"
        if self.differences:
            cure = "Its values are too rough or too large for differences. Give function_cost a `jac`"
        raise InputError(
            f"the gradient check failed for {self._name}: along one direction gradient(x) gives slope "
            f"{claimed:.6g}, but differences of value(x) give {measured[0]:.6g}. "
            f"{cure}, or pass --no-check-gradient."
        )


def _as_array(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)
