"""The connected parts of a graph. In a directed graph, every node of a part can reach every other."""

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.graphs.graph import Graph

MOST_SIZES = 6  # named in a message


def part_of_each_node(graph: Graph) -> Ints:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array((np.ones(len(graph.senders)), graph.senders, graph.starts), (graph.size, graph.size))
    return connected_components(links, connection="strong")[1]


def count_parts(graph: Graph) -> int:
    return int(part_of_each_node(graph).max()) + 1


def largest_part(graph: Graph) -> Ints:
    """Its nodes. Of several as large, the one with the earliest node."""
    parts = part_of_each_node(graph)
    return np.flatnonzero(parts == parts[np.bincount(parts)[parts].argmax()])


def describe_parts(graph: Graph) -> str:
    """As in '2 parts, of 8 and 2 nodes; the largest lacks nodes 1, 2'."""
    sizes = [f"{size:,}" for size in np.sort(np.bincount(part_of_each_node(graph)))[::-1]]
    shown = sizes if len(sizes) <= MOST_SIZES else [*sizes[:MOST_SIZES], f"at most {sizes[MOST_SIZES]}"]
    outside = graph.name_nodes(np.setdiff1d(np.arange(graph.size), largest_part(graph)))
    return f"{len(sizes):,} parts, of {', '.join(shown[:-1])} and {shown[-1]} nodes; the largest lacks {outside}"


def require_connected(graph: Graph) -> None:
    if not graph.connected:
        kind = "strongly connected (some node cannot reach another)" if graph.directed else "connected"
        two_way = "pass --undirected, " if graph.directed and graph.two_way().connected else ""
        raise InputError(
            f"the graph is not {kind}: it has {describe_parts(graph)}. "
            f"Add links, {two_way}or pass --largest-component to run on the largest part alone."
        )
