"""The options that describe the network."""

from dataclasses import dataclass

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.limits import MAX_NODES
from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option
from dsg_mpi.core.options.graph_formats import FORMATS as GRAPH_FORMATS

DEFAULT_NODES = 30


@dataclass(frozen=True, eq=False, repr=False)
class NetworkOptions(Options):
    """The options that describe the graph and its weights."""

    title = "the network"

    nodes: int | None = option(
        None,
        f.integer(1, MAX_NODES),
        "N",
        "the number of nodes (default: as many as the graph file has, or the ranks, or the costs on file, or else 30)",
    )
    graph: str = option(
        "geometric",
        f.text,
        "FAMILY|FILE",
        "who can talk to whom: geometric, ring, path, star, grid, torus, complete, hypercube, erdos-renyi, "
        "random-regular, small-world, directed-ring, exponential, or a file",
    )
    graph_format: str | None = option(
        None,
        f.choice(*GRAPH_FORMATS),
        "FORMAT",
        f"the graph file's format: {', '.join(GRAPH_FORMATS)} (default: detected)",
    )
    link_columns: tuple[str, ...] = option(
        (), f.several(f.text), "A,B", "the columns of a link's two ends, by name or number from 1 (default: detected)"
    )
    largest_component: bool = option(False, f.switch, "", "keep only the largest connected part of the graph")
    radius: float | None = option(
        None, f.positive, "R", "link the nodes within this distance, in a geometric graph or a file of coordinates"
    )
    directed: bool = option(False, f.switch, "", "read an edge list as one-way links")
    # The default is None, which is not stored, so that a sweep that was stored without this option still resumes.
    undirected: bool | None = option(None, f.switch, "", "make every link two-way, even in a file marked directed")
    graph_sequence: tuple[str, ...] = option(
        (), f.several(f.text), "GRAPH,GRAPH...", "graphs to cycle through, in place of --graph"
    )
    graph_period: int = option(1, f.integer(1), "ROUNDS", "how long each graph of the sequence lasts")
    weights: str = option(
        "paper",
        f.text,
        "RULE|FILE",
        "the mixing matrix W: paper, metropolis, max-degree, best-constant, fastest-mixing, or a matrix file",
    )

    def check(self) -> None:
        if self.directed and self.undirected:
            raise InputError("--directed and --undirected contradict each other. Keep one.")

    @property
    def graphs(self) -> tuple[str, ...]:
        """The graphs that the run cycles through. A fixed graph is a sequence of one."""
        return self.graph_sequence or (self.graph,)
