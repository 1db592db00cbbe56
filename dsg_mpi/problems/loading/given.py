"""What a source of costs returns."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dsg_mpi.problems.base import Problem
from dsg_mpi.problems.changing import CostSource
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.held_out import HeldOut

if TYPE_CHECKING:
    from dsg_mpi.inputs.data.shard import Schema


class GivenCosts(NamedTuple):
    costs: list[LocalCost]  # one per node of this process
    files: Sequence[Path] = ()  # the files that this process read
    schema: "Schema | None" = None  # on rank 0
    test: HeldOut | None = None
    # This builds the problem from `Problem`'s fields. If it is None, the costs decide the kind.
    source: CostSource | None = None
    kind: Callable[..., Problem] | None = None
