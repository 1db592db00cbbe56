"""Connected components and subgraphs. In a directed graph, components are the strongly connected ones."""

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.graph import Graph

MOST_SIZES = 6  # A message gives the sizes of at most so many components.


def component_of_each_node(graph: Graph) -> Ints:
    """Return the number of each node's component."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array((np.ones(len(graph.senders)), graph.senders, graph.starts), (graph.size, graph.size))
    return connected_components(links, connection="strong")[1]


def count_components(graph: Graph) -> int:
    return int(component_of_each_node(graph).max()) + 1


def largest_component(graph: Graph) -> Ints:
    """Return the nodes of the largest component. A tie goes to the component with the lowest node."""
    parts = component_of_each_node(graph)
    return np.flatnonzero(parts == parts[np.bincount(parts)[parts].argmax()])


def describe_components(graph: Graph) -> str:
    """Return a phrase such as '2 parts, of 8 and 2 nodes; the largest lacks nodes 1, 2'."""
    sizes = [f"{size:,}" for size in np.sort(np.bincount(component_of_each_node(graph)))[::-1]]
    shown = sizes if len(sizes) <= MOST_SIZES else [*sizes[:MOST_SIZES], f"at most {sizes[MOST_SIZES]}"]
    outside = graph.name_nodes(np.setdiff1d(np.arange(graph.size), largest_component(graph)))
    return f"{len(sizes):,} parts, of {', '.join(shown[:-1])} and {shown[-1]} nodes; the largest lacks {outside}"


def require_connected(graph: Graph) -> None:
    if not graph.connected:
        kind = "strongly connected (some node cannot reach another)" if graph.directed else "connected"
        two_way = "pass --undirected, " if graph.directed and graph.two_way().connected else ""
        raise InputError(
            f"the graph is not {kind}: it has {describe_components(graph)}. "
            f"Add links, {two_way}or pass --largest-component to run on the largest part alone."
        )


def links_among(receivers: Ints, senders: Ints, members: Ints) -> Ints:
    """Return the indices of the links with both ends among `members`. `receivers` and `members` are sorted.

    The time grows with the subgraph and not with the graph, since a node's death can leave thousands of components.
    """
    firsts = np.searchsorted(receivers, members)
    counts = np.searchsorted(receivers, members, side="right") - firsts
    incoming = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    far = senders[incoming]
    return incoming[members.take(np.searchsorted(members, far), mode="clip") == far]


def subgraph(graph: Graph, members: Ints, links: Ints) -> Graph:
    """Return the undirected graph of these members and the links among them, with its nodes numbered from 0."""
    receivers, senders = (np.searchsorted(members, ends[links]) for ends in (graph.receivers, graph.senders))
    positions = None if graph.positions is None else graph.positions[members]
    return Graph([graph.labels[node] for node in members.tolist()], receivers, senders, positions=positions)
