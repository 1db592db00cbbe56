"""Parts are cut out of a network as networkx would."""

import networkx as nx
import numpy as np
import pytest

from dsg_mpi.graphs.components import links_among, subgraph
from dsg_mpi.graphs.graph import Graph


@pytest.mark.parametrize("members", [[0], [11], [1, 2, 7], [0, 3, 4, 5, 9, 11], list(range(12))])
def test_the_links_are_those_of_the_induced_subgraph(members):
    whole = nx.gnp_random_graph(12, 0.4, seed=0)
    graph, nodes = Graph.from_networkx(whole), np.array(members)
    part = subgraph(graph, nodes, links_among(graph.receivers, graph.senders, nodes))
    links = [*zip(nodes[part.receivers].tolist(), nodes[part.senders].tolist(), strict=True)]
    assert links == sorted(whole.subgraph(members).to_directed().edges)
    assert part.labels == [str(node) for node in members]
