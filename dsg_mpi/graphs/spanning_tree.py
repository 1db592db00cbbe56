"""A spanning tree of the graph, along which set-up and reports can travel without leaving its links."""

from dsg_mpi.core.tree import Branch
from dsg_mpi.graphs.graph import Graph


def spanning_branches(graph: Graph) -> list[Branch]:
    """Return each node's place in a breadth-first tree from node 0. The graph must be undirected and connected."""
    branches, order = {0: Branch(-1, [], [])}, [0]
    for node in order:
        for neighbour in graph.senders[graph.starts[node] : graph.starts[node + 1]].tolist():
            if neighbour not in branches:
                branches[neighbour] = Branch(node, [], [])
                branches[node].children.append(neighbour)
                order.append(neighbour)
    for node in range(graph.size):
        via = above = node
        while above >= 0:
            branches[above].route.append(via)
            via, above = above, branches[above].parent
    return [branches[node] for node in range(graph.size)]
