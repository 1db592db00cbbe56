"""Graph families, weights and spectra against networkx and dense algebra."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsg_mpi import InputError
from dsg_mpi.graphs.build import build_topology, graphs_by_name
from dsg_mpi.graphs.families import generate
from dsg_mpi.graphs.graph import Graph


def as_networkx(graph):
    result = nx.empty_graph(graph.size, nx.DiGraph if graph.directed else nx.Graph)
    result.add_edges_from(zip(graph.senders.tolist(), graph.receivers.tolist(), strict=True))
    return result


def dense(topology):
    W = np.zeros((topology.graph.size,) * 2)
    W[topology.graph.receivers, topology.graph.senders] = topology.weights[0]
    return W + np.diag(1 - W.sum(1))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ring", nx.cycle_graph(7)),
        ("ring", nx.path_graph(2)),
        ("path", nx.path_graph(5)),
        ("star", nx.star_graph(5)),
        ("complete", nx.complete_graph(5)),
        ("grid", nx.grid_2d_graph(3, 4)),
        ("grid:2x6", nx.grid_2d_graph(2, 6)),
        ("torus", nx.grid_2d_graph(4, 4, periodic=True)),
        ("hypercube", nx.hypercube_graph(3)),
        ("directed-ring", nx.cycle_graph(5, nx.DiGraph)),
    ],
)
def test_fixed_families(name, expected):
    assert nx.is_isomorphic(as_networkx(generate(name, len(expected), seed=0)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 400])
def test_the_geometric_graph_has_the_papers_radius(n):
    graph = generate("geometric", n, seed=1)
    expected = nx.random_geometric_graph(n, np.sqrt(np.log(n) / n), pos=dict(enumerate(graph.positions)))
    assert nx.utils.edges_equal(as_networkx(graph).edges, expected.edges)
    assert nx.diameter(expected) <= graph.diameter_bound <= 2 * nx.diameter(expected)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    family=st.sampled_from(["geometric", "erdos-renyi", "random-regular", "small-world", "star", "path"]),
    n=st.integers(1, 40),
    rule=st.sampled_from(["paper", "metropolis", "max-degree"]),
    seed=st.integers(0, 100),
)
def test_every_family_and_rule_meets_the_papers_assumptions(family, n, rule, seed):
    topology = build_topology([generate(family, n, seed=seed)], rule)
    graph, W = as_networkx(topology.graph), dense(topology)
    assert topology.graph.diameter_bound == nx.diameter(graph)
    assert np.array_equal(W > 0, nx.to_numpy_array(graph) + np.eye(n) > 0)
    for i, j in graph.edges:
        degree = max(dict(graph.degree).values()) if rule == "max-degree" else max(graph.degree[i], graph.degree[j])
        assert W[i, j] == W[j, i] == 1 / (1 + degree) / (2 if rule == "paper" else 1)
    np.testing.assert_allclose(dense(build_topology([topology.graph], W)), W, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "n"), [("ring", 20), ("ring", 900), ("random-regular", 300), ("star", 200), ("complete", 150)]
)
def test_spectrum(family, n):
    topology = build_topology([generate(family, n, seed=0)], "metropolis")
    values = np.linalg.eigvalsh(dense(topology))
    np.testing.assert_allclose(1 - np.array(topology.spectrum), 1 - values[[-2, 0]], rtol=1e-7)


def test_networkx_graphs_lose_loops_and_parallel_links_and_keep_numeric_order():
    graph = Graph.from_networkx(nx.MultiGraph([(10, 2), (2, 10), (2, 2), (2, 7)]))
    assert graph.labels == ["2", "7", "10"]
    assert sorted(as_networkx(graph).edges) == [(0, 1), (0, 2)]


@pytest.mark.parametrize(
    ("W", "cause"),
    [
        ([[0.5, 0.5, 0], [0.4, 0.3, 0.3], [0, 0.3, 0.7]], "not symmetric"),
        ([[0.5, 0.3, 0], [0.3, 0.4, 0.3], [0, 0.3, 0.7]], "row of node 0 sums to 0.8"),
        ([[1.1, -0.1, 0], [-0.1, 0.8, 0.3], [0, 0.3, 0.7]], "does not mix: its negative weights"),
        (np.full((3, 3), 1 / 3), "no link"),
        (
            [[1, 0, 0], [0, 0.7, 0.3], [0, 0.3, 0.7]],
            "does not mix: without the links of weight 0, the graph has 2 parts",
        ),
        ([[1 / 3, 2 / 3, 0], [2 / 3, -1 / 3, 2 / 3], [0, 2 / 3, 1 / 3]], "does not mix: it has the eigenvalue -1,"),
        (np.full((3, 3), np.nan), "not finite"),
        (np.eye(2), "2 x 2"),
    ],
)
def test_a_bad_w_is_refused_with_its_cause(W, cause):
    with pytest.raises(InputError, match=cause):
        build_topology([generate("path", 3, seed=0)], np.array(W))


@pytest.mark.parametrize(
    ("name", "n", "cause"),
    [
        ("hypercube", 6, "power of two"),
        ("grid", 7, "no rectangle"),
        ("grid:2x2", 6, "does not hold"),
        ("random-regular:3", 5, "even"),
        ("erdos-renyi:0.001", 20, "not connected"),
        ("ring:3", 5, "Write it as ring"),
        ("complete", 100_000, "over the limit"),
    ],
)
def test_an_impossible_family_is_refused(name, n, cause):
    with pytest.raises(InputError, match=cause):
        generate(name, n, seed=0)


@pytest.mark.parametrize("graph", [nx.Graph([(0, 1), (2, 3)]), nx.DiGraph([(0, 1), (1, 2)]), nx.DiGraph([(1, 0)])])
def test_a_disconnected_graph_is_refused(graph):
    with pytest.raises(InputError, match=r"is not (strongly )?connected"):
        build_topology([Graph.from_networkx(graph)], "paper")


def test_a_sequence_may_be_of_random_matchings():
    graphs = graphs_by_name(4 * ["random-regular:1"], 8, seed=0, files={})
    assert all(nx.is_perfect_matching(nx.complete_graph(8), set(as_networkx(graph).edges)) for graph in graphs)
    assert nx.is_connected(as_networkx(build_topology(graphs, "metropolis").graph))


def test_a_dense_w_may_be_rounded_to_six_decimals():
    topology = build_topology([generate("complete", 60, seed=0)], np.full((60, 60), 1 / 60).round(6))
    assert (topology.weights == 0.016667).all()
