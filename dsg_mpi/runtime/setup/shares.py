"""On rank 0: decide which rank is which node, and cut the network into each one's share."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dsg_mpi.comm.network.faults import with_ranks
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import is_code
from dsg_mpi.graphs.build import Topology
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.runtime.setup.assemble import Share


def place_nodes(graph: Graph, host_names: Sequence[str], experiment: Experiment) -> dict[str, Any]:
    """On several hosts, assign the nodes so that few links cross. Return the facts for the summary."""
    index: dict[str, int] = {}
    hosts = np.array([index.setdefault(name, len(index)) for name in host_names])
    if len(index) == 1:
        return {"hosts": 1, "crossing_share": 0.0}
    from dsg_mpi.graphs.placement import crossing_share, place

    # A node that reads its own files must stay on the host where its rank was put.
    reads_own_files = experiment.problem.file_per_node or is_code(experiment.problem.problem)
    by_graph = experiment.run.placement == "graph" or (experiment.run.placement == "auto" and not reads_own_files)
    nodes = place(graph, hosts) if by_graph else np.arange(len(hosts))
    return {
        "hosts": len(index),
        "crossing_share": crossing_share(graph, hosts[np.argsort(nodes)]),
        "crossing_share_in_rank_order": crossing_share(graph, hosts),
        "node_of_rank": nodes.tolist(),
    }


def shares(topology: Topology, impairments: Impairments, *, local: bool) -> Iterator[Share]:
    """One for each rank."""
    graph = topology.graph
    if impairments.link or impairments.node or impairments.partition:
        impairments = with_ranks(impairments, graph)
    if local:
        yield Share(topology.view(range(graph.size)), impairments, {})
        return
    for node in range(graph.size):
        view = topology.view(range(node, node + 1))
        others = {*view.incoming.far.tolist(), *view.outgoing.far.tolist()}
        names = {j: f"neighbour {j}" + (f" ({graph.labels[j]})" if graph.labels[j] != str(j) else "") for j in others}
        yield Share(view, impairments, names)
