"""What a problem is told about the end of a run, and what it answers."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.node import Condition
from dsg_mpi.methods.base import Method

Status: TypeAlias = Literal[
    "converged", "max_iterations", "diverged", "interrupted", "stalled", "stopped", "split", "running", "unfinished"
]

# A point this small beside the largest iterate so far counts as 0, where a relative error has no meaning.
ZERO = 1e-11
NEGLIGIBLE = 1e-6  # beside the size of x, or of the objective


class EndPoint(NamedTuple):
    """Where a run ended, as one process sees it."""

    method: Method[Any]
    exact: bool  # whether the optimum is the method's only fixed point on this network
    tol: float  # of the nodes' stopping test; 0 if that was off
    conditions: Sequence[Condition]  # of the network
    status: Status  # as the nodes decided it
    iterations: int
    gradients: float  # per node
    start: Floats  # one row per node of this process
    state: Any  # the method's, for the nodes of this process
    mean: Floats  # of all nodes' iterates
    peak: float  # the largest norm that any iterate has had
    subgradients: Floats  # of each regularizer here, from its last prox; no rows if the problem has none
    prox_step: Any  # of that prox

    @property
    def x(self) -> Floats:
        """The iterates, one row per node of this process."""
        return np.atleast_2d(self.state.x)


class Assessment(NamedTuple):
    """A problem's part of a result. `Result` describes the fields."""

    status: Status
    advice: str | None
    solution: Floats
    relative_error: float | None
    consensus_error: float | None
    objective: float | None
    gradient_norm: float | None
    violation: float | None = None
    worst_error: float | None = None
    test: dict[str, Any] | None = None
    extras: Mapping[str, Any] = MappingProxyType({})  # further fields of `Result` that only this kind fills in


def finite_or_none(value: float) -> float | None:
    """JSON cannot hold NaN or infinity, so results give None in their place."""
    return float(value) if math.isfinite(value) else None
