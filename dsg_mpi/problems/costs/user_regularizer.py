"""A prox that the user wrote, or took from a library such as PyProximal."""

import itertools
import math
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.seeds import Stream, generator
from dsg_mpi.problems.costs.prox import Regularizer

NO_STEP = 1e-30  # This stands for a step of 0, which libraries refuse.
SLACK = 1e-5  # The check allows this relative error, since a library may find its prox by iterating.


class UserRegularizer(Regularizer):
    constrains = True  # Nothing says that it does not.

    def __init__(self, given: Any, owner: str) -> None:
        self._prox, self._name = given.prox, f"the prox {owner}"
        self._penalty: Any = next(filter(callable, [getattr(given, "penalty", None), given]), None)

    def prox(self, x: Floats, step: Any) -> Floats:
        return np.array(self._prox(x.copy(), max(float(step), NO_STEP)), dtype=np.float64)

    def penalty(self, x: Floats) -> float:
        nearest = self.prox(x, 0.0)
        if math.isfinite(value := self._value(nearest)):
            return value
        # Rounding has left the point just outside the set. If the regularizer is only a constraint, its penalty is 0.
        return 0.0 if np.allclose(self.prox(x, 1.0), nearest, rtol=1e-12, atol=0) else math.nan

    def _value(self, x: Floats) -> float:
        return _value_of(self._penalty, x) if self._penalty else 0.0

    def violation(self, x: Floats) -> float:
        apart = float(abs(x - self.prox(x, 0.0)).max())
        return apart if apart > math.sqrt(NO_STEP) else 0.0

    def check(self, start: Floats, *, compare: bool) -> None:
        """Check shapes; with `compare`, also that (x − prox)/step is a subgradient of the penalty at the prox."""
        self._require_sound(start, 1.0)
        if not compare:
            return
        rng, reach, samples = generator(0, Stream.PROBE), max(1.0, float(abs(start).max())), []
        for distance in (0.1, 1.0, 100.0):
            x = start + distance * reach * rng.standard_normal(len(start))
            for step in (0.01, 0.3, 10.0):
                near = self._require_sound(x, step)
                samples.append((near, self._value(near), (x - near) / step, float(np.linalg.norm(x)) / step))
        # A kink can pass for noise along one line, but not along several.
        lines = rng.standard_normal((3, 5, 2, len(start)))
        self.roughness = max(
            float(np.median([self._measure_roughness(start + size * reach * x, 1.0, along) for x, along in some]))
            for size, some in zip((0.3, 1.0, 3.0), lines, strict=True)
        )
        for (here, value, slope, size), (there, other, _, _) in itertools.permutations(samples, 2):
            rise, span = float(slope.dot(there - here)), float(np.linalg.norm(here) + np.linalg.norm(there))
            slack = SLACK * (abs(value) + abs(other) + (float(np.linalg.norm(slope)) + SLACK * size) * span)
            slack += 10 * self.roughness * (size + float(np.linalg.norm(slope)))
            if other < value + rise - slack:
                cure = "Correct one of them" if self._penalty else "Add `penalty(x)`"
                raise InputError(
                    f"the check failed for {self._name}: prox(x, step) is not the v that minimizes a convex "
                    f"penalty(v) + |v - x|^2 / (2 step). {cure}, or pass --no-check-gradient."
                )

    def _measure_roughness(self, x: Floats, step: float, direction: Floats) -> float:
        """Estimate the prox's error by a fourth difference, which vanishes if it is exact and no kink is near."""
        size = float(abs(x).max())
        points = np.array([self.prox(x + k * 1e-4 * size * direction, step) for k in range(5)])
        noise = abs(np.diff(points, 4, axis=0)[0, points[0] != points[-1]]) / 4
        return typical if len(noise) and (typical := float(np.median(noise))) > 1e-12 * size else 0.0

    def _require_sound(self, x: Floats, step: float) -> Floats:
        try:
            near = np.asarray(self._prox(x.copy(), step))
        except TypeError as error:
            raise InputError(f"{self._name} must take two arguments, (x, step), but raises: {error}.") from None
        if near.shape != x.shape or near.dtype.kind not in "fiu" or not np.isfinite(near).all():
            raise InputError(
                f"{self._name} returns shape {near.shape} and type {near.dtype}. "
                f"Return finite real numbers in shape {x.shape}."
            )
        near = near.astype(np.float64)
        value = np.asarray(self._penalty(near.copy()) if self._penalty else 0.0)
        if value.shape != () or value.dtype.kind not in "bfiu" or np.isnan(value):
            raise InputError(f"the penalty beside {self._name} must return one real number, not {value!r:.60}.")
        return near


def _value_of(penalty: Any, x: Floats) -> float:
    """Return the penalty at x. PyProximal's indicators return a bool, which counts as 0, also inside a VStack."""
    if type(penalty).__name__ == "VStack" and hasattr(penalty, "ops"):
        if hasattr(penalty, "nn"):
            blocks = [x[start:end] for start, end in zip(penalty.xin, penalty.xend, strict=True)]
        else:
            blocks = [restriction.matvec(x) for restriction in penalty.restr]
        return sum(_value_of(part, block) for part, block in zip(penalty.ops, blocks, strict=True))
    value = penalty(x.copy())
    return 0.0 if isinstance(value, bool | np.bool_) else float(value)
