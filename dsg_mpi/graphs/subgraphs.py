"""Cut one part out of a network, in time that grows with the part. A death may leave thousands of them."""

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.graphs.graph import Graph


def links_among(receivers: Ints, senders: Ints, members: Ints) -> Ints:
    """The numbers of the links with both ends among `members`. Both `receivers` and `members` are sorted."""
    firsts = np.searchsorted(receivers, members)
    counts = np.searchsorted(receivers, members, side="right") - firsts
    incoming = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    far = senders[incoming]
    return incoming[members.take(np.searchsorted(members, far), mode="clip") == far]


def subgraph(graph: Graph, members: Ints, links: Ints) -> Graph:
    """The undirected graph of these members and the links among them, with its nodes numbered from 0."""
    receivers, senders = (np.searchsorted(members, ends[links]) for ends in (graph.receivers, graph.senders))
    positions = None if graph.positions is None else graph.positions[members]
    return Graph([graph.labels[node] for node in members.tolist()], receivers, senders, positions=positions)
