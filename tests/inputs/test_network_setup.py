"""From options, files and objects in memory to a topology."""

import networkx as nx
import numpy as np
import pytest
from launching import run
from scipy import sparse

from dsg_mpi import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.inputs.network import count_nodes, make_topology

TWO_PARTS = "1 2\n3 4\n4 5\n5 3\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts.edges").write_text(TWO_PARTS)
    (tmp_path / "more.edges").write_text("5 6\n")


def topology(graph_object=None, matrix=None, **options):
    return make_topology(Experiment.from_mapping(options), None, graph_object, matrix)


def test_a_disconnected_graph_names_its_parts_and_the_cure():
    with pytest.raises(InputError, match=r"2 parts, of 3 and 2 nodes.*nodes 1, 2.*--largest-component"):
        topology(graph="parts.edges")


@pytest.mark.parametrize(
    ("graph", "options", "labels", "dropped"),
    [
        (None, {"graph": "parts.edges"}, "345", "3 of 5 nodes, and dropped 1 link"),
        (None, {"graph_sequence": "parts.edges,more.edges"}, "3456", "4 of 6 nodes, and dropped 1 link"),
        (nx.Graph([(0, 1), (2, 3), (3, 4)]), {}, "234", "3 of 5 nodes, and dropped 1 link"),
        (nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4)]), {}, "123", "3 of 5 nodes, and dropped 2 links"),
    ],
)
def test_largest_component(graph, options, labels, dropped):
    options = {**options, "largest_component": True}
    kept = topology(graph, **options)
    assert kept.graph.labels == list(labels) and dropped in kept.notes[-1]
    assert count_nodes(Experiment.from_mapping(options), graph=graph) == len(labels)


@pytest.mark.slow
def test_the_ranks_launched_follow_the_largest_component(tmp_path):
    run(tmp_path / "out", "--graph", "parts.edges", "--largest-component", "--method", "nids")
    with np.load(tmp_path / "out" / "solution.npz") as solution:
        assert len(solution["nids"]) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": "ring", "largest_component": True}, "family 'ring'"),
        ({"graph": "ring", "link_columns": "1,2"}, "not a file"),
        ({"graph": "ring", "separator": ";"}, "--separator"),
        ({"graph": "more.edges", "separator": ";"}, "does not split"),
        ({"graph": "more.edges", "directed": True, "largest_component": True}, "one node"),
        ({"graph": "parts.edges", "largest_component": True, "nodes": 5}, "use -n 3"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        topology(**options)


def test_the_separator_of_the_data_need_not_fit_the_graph():
    assert topology(graph="more.edges", separator=";", problem="ridge", data="table.csv").graph.labels == ["5", "6"]


def test_a_separator_beside_arrays_has_nothing_to_split():
    np.savez("rows.npz", X=np.eye(4), y=np.ones(4))
    with pytest.raises(InputError, match="--separator"):
        topology(graph="ring", separator=";", problem="ridge", data="rows.npz")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_graph_and_weights_in_memory(form):
    A = nx.to_numpy_array(nx.path_graph(3))
    for graph in (nx.path_graph(3), form(A)):
        made = topology(graph, form(A / 4 + np.diag([0.75, 0.5, 0.75])))
        assert made.graph.senders.tolist() == [1, 0, 2, 1] and made.weights.tolist() == [[0.25] * 4]


def test_a_sequence_of_files_spells_a_node_in_any_case(tmp_path):
    (tmp_path / "a.edges").write_text("Oslo Bergen\nBergen Bodo\n")
    (tmp_path / "b.edges").write_text("OSLO Bodo\nBodo Narvik\n")
    made = topology(graph_sequence="a.edges,b.edges")
    graph, in_second = made.graph, made.weights[1] > 0
    assert sorted(graph.labels) == ["Bergen", "Bodo", "Narvik", "Oslo"]
    from_oslo = graph.receivers == graph.labels.index("Oslo")
    assert {graph.labels[j] for j in graph.senders[from_oslo & in_second]} == {"Bodo"}


def test_an_array_of_weighted_links_is_read_as_links_when_declared():
    np.save("links.npy", [[0, 1, 0.5], [1, 2, 2.5], [2, 3, 1.0], [3, 0, 7.0]])
    graph = topology(graph="links.npy", graph_format="edges").graph
    assert nx.utils.edges_equal(
        nx.Graph(zip(graph.senders, graph.receivers, strict=True)).edges, nx.cycle_graph(4).edges
    )
