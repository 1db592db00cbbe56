"""The optimum that a run's errors are measured against."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.notices import Notices


class Reference(NamedTuple):
    x: Floats
    uncertainty: float  # an estimate of its own distance from the optimum

    @property
    def is_zero(self) -> bool:
        return float(np.linalg.norm(self.x)) <= 100 * self.uncertainty

    @property
    def scale(self) -> float:
        """What errors are divided by. They are absolute where the optimum is 0."""
        return 1.0 if self.is_zero else float(np.linalg.norm(self.x))

    def zero_norm(self, start: Floats) -> float:
        """Below this norm a point is 0, for all that a search from `start` can tell."""
        return max(100 * self.uncertainty if self.is_zero else 0.0, 1e-12 * float(np.linalg.norm(start)))


class ErrorRule(NamedTuple):
    """An error that is a function of sums over the nodes, for a problem where distance to one point will not do."""

    totals: Callable[[Any], Floats]  # from a method's state to this process's part of those sums
    errors: Callable[[Floats], Floats]  # from one row of sums per iteration to one error per iteration


class Optimum:
    """What is known of a problem's optimum. This base class knows nothing, and serves when none is sought."""

    reference: Reference | None = None
    objective: float | None = None  # at the reference
    error_rule: ErrorRule | None = None  # If there is none, an error is the distance from the reference.

    @property
    def is_pending(self) -> bool:
        """Whether the search was put off, so that `refine` may still find the reference."""
        return False

    @property
    def error_kind(self) -> str | None:
        return None if self.reference is None else "absolute" if self.reference.is_zero else "relative"

    @property
    def uncertainty(self) -> float | None:
        """The reference's own error, in the units of the run's errors."""
        return None if self.reference is None else self.reference.uncertainty / self.reference.scale

    def refine(self, gradients: float, solution: Floats, notices: Notices) -> None:
        """Continue a pending search, after a run that spent so many full gradients per node to reach `solution`."""
