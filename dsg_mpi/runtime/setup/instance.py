"""One process's share of a problem on a network, ready for any method."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.options.experiment import RunOptions
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.view import View
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.held_out import HeldOut
from dsg_mpi.problems.reference.smooth_search import Reference, ReferenceSearch

if TYPE_CHECKING:
    from dsg_mpi.graphs.build import Topology
    from dsg_mpi.inputs.data.shard import Schema
    from dsg_mpi.problems.coupled.problem import Coupling
    from dsg_mpi.problems.reference.proximal_search import ProximalSearch
    from dsg_mpi.runtime.recovery.process_group import Crew


class Problem(NamedTuple):
    costs: list[LocalCost]
    files: Sequence[Path] = ()  # that this process read
    schema: "Schema | None" = None  # on rank 0
    test: HeldOut | None = None
    coupling: "Coupling | None" = None  # where the nodes share resources, and not one x


class Sampling(NamedTuple):
    rows: int  # of all nodes
    epoch: float  # the iterations in which the nodes read so many rows
    length: int  # the iterations that a schedule spans, even where --iterations ends the run sooner
    nodes: int  # among which the rows were dealt, whoever dies later


@dataclass(eq=False, repr=False)
class Instance:
    """All that a run needs but its method."""

    group: Group
    options: RunOptions
    view: View
    impairments: Impairments  # naming nodes by rank
    graph_period: int
    costs: list[LocalCost]
    start: Floats  # (nodes here, d)
    topology: "Topology | None"  # on rank 0 alone, for set-up and the report
    test: HeldOut | None
    own_measures: dict[str, Any]  # the user's functions by column, which only rank 0 has
    reference: Reference | None = None
    search: "ReferenceSearch | ProximalSearch | None" = None  # for the reference, while that has been put off
    optimal_objective: float | None = None
    coupling: "Coupling | None" = None
    sampling: Sampling | None = None
    crew: "Crew | None" = None  # where nodes may die or join
    _constants: dict[str, float] = field(default_factory=dict)

    @property
    def non_convex(self) -> bool:
        return bool(self.options.non_convex)

    @property
    def changing_graph(self) -> bool:
        return len(self.view.incoming.weights) > 1

    @property
    def error_kind(self) -> str | None:
        if self.coupling and self.reference:
            return "relative"  # to the cost and the resources, even where the prices are 0
        return None if self.reference is None else "absolute" if self.reference.is_zero else "relative"

    def constant(self, name: str) -> float:
        """A global constant that a method declares; 0 for a curvature bound that some cost lacks."""
        if name not in self._constants:
            self._constants[name] = self._work_out(name)
        return self._constants[name]

    def _work_out(self, name: str) -> float:
        if name in ("lipschitz", "convexity"):
            pick = max if name == "lipschitz" else min

            def merge(*bounds: float | None) -> float | None:
                return None if None in bounds else pick(bound or 0.0 for bound in bounds)

            def bound_of(cost: LocalCost) -> float | None:
                size = self.options.batch_size
                return cost.batch_lipschitz(size) if size and name == "lipschitz" else getattr(cost, name)

            given = getattr(self.options, name)
            return given or self.group.allreduce(lambda: merge(*map(bound_of, self.costs)), merge) or 0.0

        if name == "directed_diameter":
            return self.view.diameter_bound * self.view.directed

        def of_weights(topology: Any) -> float:
            if name == "least_self_weight":
                return topology.least_self_weight
            return topology.spectrum.second if name == "second_eigenvalue" else topology.spectrum.smallest

        return self.group.broadcast(lambda: of_weights(self.topology))
