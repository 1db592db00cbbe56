"""`place`, without MPI."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.placement import crossing_share, place


def crossing_links(graph, host_of_rank, node_of_rank):
    host_of_node = dict(zip(node_of_rank.tolist(), host_of_rank.tolist(), strict=True))
    return sum(host_of_node[a] != host_of_node[b] for a, b in zip(graph.senders, graph.receivers, strict=True))


@st.composite
def networks_on_hosts(draw):
    size = draw(st.integers(2, 24))
    node = st.integers(0, size - 1)
    cycle = draw(st.permutations(range(size)))
    edges = [*zip(cycle, np.roll(cycle, 1), strict=True), *draw(st.lists(st.tuples(node, node), max_size=40))]
    graph = Graph.from_edges([str(node) for node in range(size)], np.array(edges), directed=draw(st.booleans()))
    # Hosts of any sizes, with their ranks in any order.
    hosts = draw(st.lists(st.integers(0, 4), min_size=size, max_size=size))
    return graph, np.unique(hosts, return_inverse=True)[1]


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True)
@given(networks_on_hosts())
def test_it_is_a_repeatable_permutation_no_worse_than_rank_order(case):
    graph, hosts = case
    nodes = place(graph, hosts)

    assert sorted(nodes) == list(range(graph.size))
    assert nodes[0] == 0
    assert np.array_equal(nodes, place(graph, hosts))
    crossing = crossing_links(graph, hosts, nodes)
    assert crossing <= crossing_links(graph, hosts, np.arange(graph.size))
    assert crossing_share(graph, hosts[np.argsort(nodes)]) == pytest.approx(crossing / len(graph.senders))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("network", "hosts", "fewest"),
    [(nx.cycle_graph(24), 4, 4), (nx.path_graph(30), 3, 2), (nx.ring_of_cliques(4, 6), 4, 4)],
    ids=["ring", "path", "cliques"],
)
def test_it_finds_the_best_cut_of_a_shuffled_graph(network, hosts, fewest, seed):
    shuffled = np.random.default_rng(seed).permutation(len(network)).tolist()
    graph = Graph.from_networkx(nx.relabel_nodes(network, dict(zip(network, shuffled, strict=True))))
    host_of_rank = np.repeat(np.arange(hosts), graph.size // hosts)
    assert crossing_links(graph, host_of_rank, place(graph, host_of_rank)) == 2 * fewest
