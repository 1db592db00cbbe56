"""Rank 0's part in setting up the network: build the graph and W, place the nodes, and cut out each one's share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.comm.network.networks import Share
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.memory import LOCAL_NODE_BYTES, available_memory, require_room
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.options.references import Objects, is_code, look_up
from dsg_mpi.core.tree import Branch
from dsg_mpi.graphs.build import Topology
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.spanning_tree import spanning_branches
from dsg_mpi.inputs.files.messages import counted
from dsg_mpi.inputs.network import make_topology


class Layout(NamedTuple):
    """The whole network, and where its nodes run."""

    topology: Topology
    placement: dict[str, Any]  # facts for the summary


def lay_out(experiment: Experiment, objects: Objects, host_names: Sequence[str], notices: Notices) -> Layout:
    """Build the network for ranks on these hosts, and describe it to the user."""
    network, local = experiment.network, experiment.run.engine == "local"
    if local and network.nodes:
        require_room(network.nodes * LOCAL_NODE_BYTES, available_memory(), f"{network.nodes:,} nodes in one process")
    graph, weights = look_up(network.graph, objects), look_up(network.weights, objects)
    data = look_up(experiment.problem.data, objects)
    topology = make_topology(experiment, None if local else len(host_names), graph, weights, data)
    layout = Layout(topology, place_nodes(topology.graph, host_names, experiment))
    _describe(layout, notices)
    return layout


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


def _describe(layout: Layout, notices: Notices) -> None:
    graph, gap, placement = layout.topology.graph, layout.topology.known_gap, layout.placement
    links = counted(len(graph.keys), "one-way link") if graph.directed else counted(len(graph.keys) // 2, "link")
    for note in layout.topology.notes:
        notices.note(note)
    notices.note(f"Network: {counted(graph.size, 'node')}, {links}" + (f", spectral gap {gap:.3g}." if gap else "."))
    if placement["hosts"] > 1:
        notices.note(
            f"On {placement['hosts']} hosts, {placement['crossing_share']:.0%} of the links cross between hosts "
            f"({placement['crossing_share_in_rank_order']:.0%} in rank order)."
        )


def shares(topology: Topology, experiment: Experiment, processes: int) -> Iterator[Share]:
    """Yield each process's share. A process holds either one node or all of them."""
    graph, impairments = topology.graph, experiment.impairments
    if impairments.link or impairments.node or impairments.partition:
        impairments = with_node_numbers(impairments, graph)
    if processes == 1:
        yield Share(topology.view(range(graph.size)), impairments, {})
        return
    branches = _branches(graph) if experiment.run.private else None
    for node in range(graph.size):
        view = topology.view(range(node, node + 1))
        others = {*view.incoming.far.tolist(), *view.outgoing.far.tolist()}
        names = {j: f"neighbour {j}" + (f" ({graph.labels[j]})" if graph.labels[j] != str(j) else "") for j in others}
        yield Share(view, impairments, names, branches[node] if branches else None)


def _branches(graph: Graph) -> list[Branch]:
    if graph.directed:
        raise InputError(
            "--private sends summaries both ways along the graph's links, and this graph has one-way links. "
            "Use an undirected graph, or add --undirected."
        )
    return spanning_branches(graph)


def with_node_numbers(impairments: Impairments, graph: Graph) -> Impairments:
    """Replace the labels of single nodes by their ranks, checking that they and their links exist."""
    ranks = {label: rank for rank, label in enumerate(graph.labels)}

    def rank(label: str | int) -> int:
        if str(label) not in ranks:
            known = graph.name_nodes(range(graph.size))
            raise InputError(f"an impairment names node '{label}', but the graph has only {known}.")
        return ranks[str(label)]

    for fault in impairments.link:
        a, b = map(rank, fault.between)
        if b * graph.size + a not in graph.keys and (fault.one_way or a * graph.size + b not in graph.keys):
            raise InputError(
                f"a [[link]] joins {' and '.join(map(str, fault.between))}, but the graph has no such link."
            )
    return replace(
        impairments,
        link=[replace(fault, between=[*map(rank, fault.between)]) for fault in impairments.link],
        node=[replace(fault, name=rank(fault.name)) for fault in impairments.node],
        partition=[
            replace(cut, nodes=[*map(rank, cut.nodes)] or range(graph.size // 2)) for cut in impairments.partition
        ],
    )
