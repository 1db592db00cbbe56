"""A participant as checked arrays: one node's quadratic program."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.coupled.participant import Participant

ROUNDING = 1e-10
MOST_VARIABLES = 2000  # A node's problem is held dense, and needs over a gigabyte beyond this.


class Constraints(NamedTuple):
    """Ap = b in the first rows, and Ap ≤ b in the others."""

    A: Floats
    b: Floats
    equal: Bools

    @property
    def counts(self) -> tuple[int, int]:
        return int(self.equal.sum()), int((~self.equal).sum())

    def violations(self, excess: Floats) -> Floats:
        """Return how much each row is violated, given Ap − b."""
        return np.where(self.equal, abs(excess), np.maximum(excess, 0.0))

    def volume(self, p: Floats) -> Floats:
        """Return the sum of the magnitudes of each row's terms."""
        return abs(self.A) @ abs(p) + abs(self.b)


@dataclass(frozen=True)
class Program:
    Q: Floats
    c: Floats
    constant: float
    lower: Floats
    upper: Floats
    private: Constraints
    shared: Constraints

    def cost(self, p: Floats) -> Any:
        """Return the cost of one point p, or of each row of p, without the constant."""
        return np.vecdot(p @ self.Q / 2 + self.c, p)

    def excess(self, p: Floats) -> Floats:
        """Return Ap − b for the shared rows: what the node uses of each resource, less what it supplies."""
        return p @ self.shared.A.T - self.shared.b

    def volume(self, p: Floats) -> Floats:
        """Return how much of each resource the node handles."""
        return self.shared.volume(p)

    def private_violation(self, p: Floats) -> float:
        rows = self.private.violations(self.private.A @ p - self.private.b)
        return float(np.concatenate([rows, self.lower - p, p - self.upper]).max(initial=0.0))

    def unshared(self) -> "Program":
        """Return the program with its shared rows set to 0."""
        return replace(self, shared=self.shared._replace(A=0 * self.shared.A, b=0 * self.shared.b))

    def with_shared_rows(self, equalities: int, inequalities: int) -> "Program":
        """Return the program with so many shared rows, with zeros for a kind that the node left out."""
        equal = np.arange(equalities + inequalities) < equalities
        given = np.where(equal, *map(bool, self.shared.counts))
        A, b = np.zeros((len(equal), len(self.c))), np.zeros(len(equal))
        A[given], b[given] = self.shared.A, self.shared.b
        return replace(self, shared=Constraints(A, b, equal))


def checked(given: Participant, node: int) -> Program:
    try:
        return _program(given)
    except InputError as error:
        raise InputError(f"in the participant of node {node}, {error}") from None


def _program(given: Participant) -> Program:
    c = np.atleast_1d(_numbers(given.linear, "linear"))
    if c.ndim > 1:
        raise InputError(f"`linear` has shape {c.shape}. Give one number for each variable.")
    d = len(c)
    if d > MOST_VARIABLES:
        raise InputError(f"there are {d:,} variables, and {MOST_VARIABLES:,} is the most. Spread them over more nodes.")
    lower, upper = (_fitted(getattr(given, name), name, d, finite=False) for name in ("lower", "upper"))
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        j = np.argmax(empty)
        raise InputError(f"the bounds of variable {j}, {lower[j]:g} and {upper[j]:g}, cannot both hold. Widen them.")
    if (constant := _numbers(given.constant, "constant")).ndim:
        raise InputError("`constant` is an array. Give one number.")
    private, shared = (_constraints(given, prefix, d) for prefix in ("", "shared_"))
    return Program(_curvature(given.quadratic, d), c, float(constant), lower, upper, private, shared)


def _numbers(value: Any, name: str, *, finite: bool = True) -> Floats:
    try:
        raw = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        array = raw.astype(np.float64, casting="unsafe" if raw.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is not an array of real numbers. Give one.") from None
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise InputError(f"`{name}` holds None, NaN or infinity. Give numbers; only bounds may be infinite.")
    return array


def _fitted(value: Any, name: str, d: int, *, finite: bool = True) -> Floats:
    array = _numbers(value, name, finite=finite)
    if array.shape not in ((), (d,)):
        raise _misfit(name, array, d)
    return np.broadcast_to(array, d).copy()


def _misfit(name: str, array: Floats, d: int) -> InputError:
    return InputError(
        f"`{name}` has shape {array.shape}, but `linear` has length {d}. "
        "Give `linear` one number for each variable, even if it is 0, and make the rest fit it."
    )


def _curvature(value: Any, d: int) -> Floats:
    Q = _numbers(value, "quadratic")
    if (Q.ndim == 2 and Q.shape != (d, d)) or (Q.any() and not d):
        raise _misfit("quadratic", Q, d)
    Q = (Q + Q.T) / 2 if Q.ndim == 2 else np.diag(_fitted(Q, "quadratic", d))
    size = np.sqrt(abs(Q.diagonal()))
    flat, size = size == 0, np.where(size > 0, size, 1.0)
    if Q[flat].any() or np.linalg.eigvalsh(Q / np.outer(size, size)).min(initial=0.0) < -ROUNDING:
        raise InputError("the cost is not convex. Give a `quadratic` with no negative eigenvalue.")
    return Q


def _constraints(given: Participant, prefix: str, d: int) -> Constraints:
    (A, b), (G, h) = (_rows(getattr(given, name), name, d) for name in (f"{prefix}equal", f"{prefix}at_most"))
    return Constraints(np.concatenate([A, G]), np.concatenate([b, h]), np.arange(len(b) + len(h)) < len(b))


def _rows(pair: Any, name: str, d: int) -> tuple[Floats, Floats]:
    if pair is None:
        return np.empty((0, d)), np.empty(0)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"`{name}` is not a pair. Give (A, b).")
    b = _numbers(pair[1], name)
    A = np.zeros((b.size, d)) if pair[0] is None else np.atleast_2d(_numbers(pair[0], name))
    if A.shape[1:] != (d,):
        raise _misfit(name, A, d)
    if b.shape not in ((), (len(A),)):
        raise InputError(f"`{name}` has an A of shape {A.shape} and a b of {b.shape}. Give b a number for each row.")
    return A, np.broadcast_to(b, len(A))
