"""Build the network that an experiment describes, and place its nodes on the hosts."""

from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.errors import InputError
from dsg_mpi.experiment.model import DEFAULT_NODES, Experiment, is_code
from dsg_mpi.runtime.group import Group
from dsg_mpi.topology.build import Topology, build_topology, graphs_by_name, read_graph_files
from dsg_mpi.topology.graph import Graph


def _files(experiment: Experiment) -> tuple[dict[str, Graph], list[str]]:
    network = experiment.network
    return read_graph_files(
        network.graphs, format=network.graph_format, radius=network.radius, directed=network.directed
    )


def count_nodes(experiment: Experiment, world: int | None = None, files: dict[str, Graph] | None = None) -> int:
    """The number of nodes, which -n, a graph file and the MPI world must agree on."""
    files = _files(experiment)[0] if files is None else files
    claims = [(graph.size, f"the graph {name} has {graph.size} nodes") for name, graph in files.items()][:1]
    if experiment.network.nodes:
        claims.append((experiment.network.nodes, f"the experiment asks for {experiment.network.nodes} nodes"))
    if world:
        claims.append((world, f"the launcher started {world} rank{'s' * (world > 1)}"))
    for count, claim in claims[1:]:
        if count != claims[0][0]:
            raise InputError(f"{claims[0][1]}, but {claim}. One rank is one node: use -n {claims[0][0]}.")
    if claims:
        return claims[0][0]
    problem = experiment.problem
    if problem.problem == "quadratic" and problem.data and not problem.file_per_node:
        from dsg_mpi.data.quadratics import read_quadratics

        return len(read_quadratics(Path(problem.data))[1])
    return DEFAULT_NODES


def make_topology(experiment: Experiment, world: int | None) -> Topology:
    network = experiment.network
    files, notes = _files(experiment)
    nodes = count_nodes(experiment, world, files)
    graphs = graphs_by_name(network.graphs, nodes, seed=experiment.run.seed, files=files, radius=network.radius)
    if network.directed and not files and not any(graph.directed for graph in graphs) and nodes > 2:
        raise InputError("--directed applies to an edge list. The directed families are directed-ring and exponential.")
    return build_topology(graphs, network.weights, notes)


def place_nodes(group: Group, experiment: Experiment, topology: Any) -> dict[str, Any]:
    """On several hosts, renumber the ranks so that few links cross. Return the facts, on rank 0."""
    names = group.gather(np.frombuffer(group.host.encode()[:256].ljust(256), dtype=np.uint8)[None])
    facts: dict[str, Any] = {"hosts": 1, "crossing_share": 0.0}
    # A node that reads its own files must stay on the host where its rank was put.
    reads_own_files = experiment.problem.file_per_node or is_code(experiment.problem.problem)
    by_graph = experiment.run.placement == "graph" or (experiment.run.placement == "auto" and not reads_own_files)

    def choose() -> list[int] | None:
        index: dict[bytes, int] = {}
        hosts = np.array([index.setdefault(name.tobytes(), len(index)) for name in names])
        if len(index) == 1:
            return None
        from dsg_mpi.topology.placement import crossing_share, place

        nodes = place(topology.graph, hosts) if by_graph else np.arange(len(hosts))
        facts.update(
            hosts=len(index),
            crossing_share=crossing_share(topology.graph, hosts[np.argsort(nodes)]),
            crossing_share_in_rank_order=crossing_share(topology.graph, hosts),
            node_of_rank=nodes.tolist(),
        )
        return nodes.tolist()

    if nodes := group.from_root(choose):
        group.become(nodes[group.rank])
    return facts
