"""Where gradients come from. These are exact, and `sampled_gradients` has the subclass that takes batches."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.methods.base import Method
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.oracle import CostOracle

BATCH_COLUMNS = ("rows", "epochs")  # Only a run with batches has these columns.
ITERATIONS_PER_MEASURE = 16  # the fewest between samples, with exact gradients


class Gradients:
    """Exact gradients. Each one is a pass over all of a node's rows."""

    exact: ClassVar[bool] = True
    columns: ClassVar[tuple[str, ...]] = ()  # that the history gains

    @property
    def epoch(self) -> float:
        """The iterations in which the nodes read as many rows as they have."""
        return 1

    def validate(
        self, group: Group, costs: Sequence[LocalCost], start: Floats, options: RunOptions, notices: Notices
    ) -> None:
        """Try the gradients of the user's own costs, and describe them to the user."""

    def with_length(self, options: RunOptions) -> RunOptions:
        """Return the options with any --epochs turned into a limit on the iterations."""
        return options

    def schedule_length(self, options: RunOptions) -> int:
        """Return the iterations that a step schedule spans."""
        return options.iterations

    def require_suited(self, method: Any, group: Group, costs: Sequence[LocalCost]) -> None:
        """Raise InputError for a method that cannot use these gradients."""

    def noise(self, method: Method[Any]) -> list[str]:
        """Return the ways in which these gradients keep the method from the exact optimum."""
        return []

    def lipschitz(self, cost: LocalCost) -> float | None:
        """Return the bound on a cost's curvature that steps should go by."""
        return cost.lipschitz

    def share_per_node(self, curvature: float) -> float | None:
        """Return each node's share of the curvature of a mean loss, or None if the costs need not be such a loss."""
        return None

    def measure_gap(self, count: int) -> int:
        return ITERATIONS_PER_MEASURE * 2 ** math.ceil(math.log2(max(count, 1)))

    def oracle(
        self, costs: Sequence[LocalCost], method: Method[Any], nodes: Ints, seed: int, begun: int, *, stacked: bool
    ) -> CostOracle:
        return CostOracle(costs, stacked=stacked)

    def with_epochs(self, history: dict[str, Floats]) -> dict[str, Floats]:
        """Return the history with any column that follows from the rows read."""
        return history

    def result_fields(self, rows_read: int) -> dict[str, Any]:
        return {}
