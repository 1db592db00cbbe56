"""One process's share of a problem on a network, ready for any method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.network.networks import Network
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.core.view import View
from dsg_mpi.problems.base import Problem

if TYPE_CHECKING:
    from dsg_mpi.graphs.build import Topology


@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """Everything that a run needs except its method. Set-up builds it once, and nothing changes it afterwards."""

    options: RunOptions
    network: Network
    problem: Problem
    start: Floats  # one row per node of this process
    topology: "Topology | None"  # the whole graph and W, which only rank 0 has
    own_measures: Mapping[str, Callable[[Floats], float] | None]  # by column; only rank 0 has the functions
    _constants: dict[str, float] = field(default_factory=dict)  # a cache

    @property
    def group(self) -> Group:
        return self.network.group

    @property
    def view(self) -> View:
        return self.network.view

    def constant(self, name: str) -> float:
        """Return a network-wide constant that a method asks for. Every process must make the same calls.

        A bound on the curvature is 0 if some cost does not give it.
        """
        if name not in self._constants:
            self._constants[name] = self._compute(name)
        return self._constants[name]

    def _compute(self, name: str) -> float:
        if name == "lipschitz":
            return self.options.lipschitz or self.problem.lipschitz()
        if name == "convexity":
            return self.options.convexity or self.problem.convexity()
        if name == "directed_diameter":
            return self.view.diameter_bound * self.view.directed

        def of_weights(topology: Any) -> float:
            if name == "least_self_weight":
                return topology.least_self_weight
            return topology.spectrum.second if name == "second_eigenvalue" else topology.spectrum.smallest

        return self.group.broadcast(lambda: of_weights(self.topology))
