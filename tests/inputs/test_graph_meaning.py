"""Graph files whose columns, ids or statements could be mistaken, and weights that were rounded."""

import json

import networkx as nx
import numpy as np
import pytest

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.graphs.build import build_topology
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.weights import self_weights
from dsg_mpi.inputs.graphs.read import read_graph
from dsg_mpi.inputs.network import make_topology


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "graph").write_text(text)
        return tmp_path / "graph"

    return write


def links(graph):
    return sorted(graph.labels[i] + graph.labels[j] for i, j in graph.edges)


TIMES = {
    "seconds": lambda step: 20 * step + 20,
    "unix": lambda step: 1_700_000_000 + 20 * step,
    "fractions": lambda step: step / 4,
    "iso": lambda step: f"2020-01-01T10:{step:02}:00",
    "date and time": lambda step: f"2020-01-01 10:{step:02}:00",
}


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(("first_node", "roles"), [(501, ""), (501, " red blue"), (0, "")])
def test_times_never_become_nodes(save, time, first_node, roles):
    people = nx.convert_node_labels_to_integers(nx.petersen_graph(), first_node)
    contacts = np.random.default_rng(0).permutation(3 * list(people.edges))
    path = save("".join(f"{TIMES[time](row // 2)} {i} {j}{roles}\n" for row, (i, j) in enumerate(contacts)))
    columns = ("3", "4") if time == "date and time" else ("2", "3")
    for format in (None, "edges"):
        with pytest.raises(InputError, match=f"time.*--link-columns {','.join(columns)} for the first"):
            read_graph(path, format=format)
    graph = read_graph(path, link_columns=columns)
    assert graph.labels == list(map(str, people)) and links(graph) == sorted(f"{i}{j}" for i, j in people.edges)


@pytest.mark.parametrize("third", [lambda row: 1 + row % 5, lambda row: 0.5 + row, lambda row: 1_700_000_000 + row])
def test_a_weight_or_time_in_the_third_column_raises_no_question(save, third):
    club = nx.karate_club_graph()
    graph = read_graph(save("".join(f"{i} {j} {third(row)}\n" for row, (i, j) in enumerate(club.edges))))
    assert graph.edges.tolist() == sorted(map(list, club.edges))


def node_link(ids, ends, **more):
    return json.dumps(
        {"nodes": [{"id": i} for i in ids], "links": [{"source": a, "target": b} for a, b in ends], **more}
    )


def test_json_links_by_id_or_by_position(save):
    path = save(node_link([1, 2, 0], [(0, 1), (1, 2)]))
    with pytest.raises(InputError, match=r"by id or by position.*json-positions"):
        read_graph(path)
    assert links(read_graph(path, format="json")) == ["01", "12"]
    assert links(read_graph(path, format="json-positions")) == ["02", "12"]
    assert links(read_graph(save(node_link("cab", [(0, 1), (1, 2)])), format="json-positions")) == ["ab", "ca"]
    with pytest.raises(InputError, match="not a position"):
        read_graph(save(node_link([1, 2], [(1, 2)])), format="json-positions")


def test_json_that_leaves_no_doubt(save):
    assert links(read_graph(save(node_link([1, 2, 0], [(0, 1), (1, 2), (2, 0)])))) == ["01", "02", "12"]
    graph = read_graph(save(node_link([1, 2, 0], [(0, 1), (1, 2)], multigraph=False)))
    assert links(graph) == ["01", "12"] and "read as ids" in graph.notes[0]


def gexf(default="undirected", second=""):
    return f"""<gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://gexf.net/1.3/viz" version="1.3">
    <graph mode="dynamic" timeformat="dateTime" defaultedgetype="{default}">
    <attributes class="node"><attribute id="0" title="floor" type="short"/></attributes>
    <nodes><node id="a" start="2020-01-01T10:00:00"><viz:color hex="#FF7700"/><viz:position x="1" y="2"/>
    <attvalues><attvalue for="0" value="3"/></attvalues></node>
    <node id="b"><viz:position x="3" y="4"/></node><node id="c"><viz:position x="5" y="6"/></node></nodes>
    <edges><edge source="a" target="b"/><edge source="b" target="c" {second}/></edges></graph></gexf>"""


def test_gexf_with_colours_types_and_times(save):
    graph = read_graph(save(gexf()))
    assert links(graph) == ["ab", "bc"] and not graph.directed and graph.positions.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert links(read_graph(save(gexf("directed", 'type="mutual"')))) == ["ab", "bc", "cb"]
    assert links(read_graph(save(gexf("undirected", 'type="directed"')))) == ["ab", "ba", "bc"]


def test_a_directed_graph_can_be_taken_as_undirected(save):
    def topology(graph=None, **options):
        return make_topology(Experiment.from_mapping(options), None, graph)

    path = str(save(gexf("directed")))
    with pytest.raises(InputError, match=r"not strongly connected.*--undirected"):
        topology(path)
    expected = topology(nx.path_graph(3))
    for graph in (path, nx.path_graph(3, nx.DiGraph)):
        found = topology(graph, undirected=True, largest_component=True)
        assert np.array_equal(found.graph.keys, expected.graph.keys) and np.array_equal(found.weights, expected.weights)
    ring = topology("directed-ring", nodes=5, undirected=True).graph
    assert np.array_equal(ring.keys, topology(nx.cycle_graph(5)).graph.keys)
    with pytest.raises(InputError, match="--directed and --undirected"):
        topology(path, directed=True, undirected=True)


SNDLIB = """<?xml version="1.0"?>\n<network xmlns="http://sndlib.zib.de/network"><networkStructure>
<nodes><node id="P"><coordinates><x>1</x><y>2</y></coordinates></node>
<node id="Q"><coordinates><x>3</x><y>4</y></coordinates></node><node id="R"/></nodes>
<links><link><source>P</source><target>Q</target></link><link><source>Q</source><target>R</target></link></links>
</networkStructure><demands><demand><source>P</source><target>R</target></demand></demands></network>"""


def test_sndlib_xml(save):
    graph = read_graph(save(SNDLIB))
    assert links(graph) == ["PQ", "QR"] and graph.positions[:2].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="'S', which is not a node's id"):
        read_graph(save(SNDLIB.replace("<source>Q", "<source>S")))


def test_tntp(save):
    heading = "<NUMBER OF ZONES> 3\n<NUMBER OF NODES> 3\t\n<NUMBER OF LINKS> 4\n<END OF METADATA>\n\n~ from to ;\n"
    graph = read_graph(save(heading + "\t1\t2\t9\t;\n2 1 9;\n2 3;\n3 2 9 ;\n"))
    assert links(graph) == ["12", "23"] and not graph.directed
    graph = read_graph(save(heading + "1 2 ;\n2 1 ;\n2 3 ;\n3 1 ;\n"))
    assert links(graph) == ["12", "21", "23", "31"] and graph.directed
    with pytest.raises(InputError, match="declares 4 links but holds 1"):
        read_graph(save(heading + "1 2 ;\n"))
    with pytest.raises(InputError, match=r"_net\.tntp"):
        read_graph(save("<NUMBER OF ZONES> 3\n<END OF METADATA>\nOrigin 1\n2 : 5;\n"))


CASE = """function mpc = grid
mpc.bus = [1 3 0; 2 1 50; 7 1 0; 9 4 0];
mpc.branch = [1 2 0 0 0 0 0 0 0 0 1; 2 7 0 0 0 0 0 0 0 0 1; 1 7 0 0 0 0 0 0 0 0 0; 7 9 0 0 0 0 0 0 0 0 1];
mpc.gencost = [1 0 0 2 0 0 20 200];
"""


@pytest.mark.parametrize(
    "statements",
    [
        "",
        "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
        "define_constants; base = mpc.bus(1, BASE_KV); mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / base;",
        "fixed = 0;\nif fixed == 1\n mpc.gen(k, PMIN) = 0;\n mpc.branch(2, 3) = 1;\nend",
    ],
)
def test_a_matpower_case_as_a_graph(save, statements):
    graph = read_graph(save(CASE + statements))
    assert graph.labels == ["1", "2", "7"] and links(graph) == ["12", "27"]


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.branch(3, BR_STATUS) = 1",
        "mpc.branch(1, [2 3]) = 7",
        "mpc.branch(3) = 7",
        "mpc.branch(:, 3) = []",
        "mpc.branch(1, :) = []",
        "mpc.bus(:, column) = 1",
        "mpc.('branch') = other",
        "mpc.branch = [1 2]",
        "[mpc, ok] = reduce(mpc)",
        "if ok mpc.branch(1, 1) = 7",
        "add_more_lines",
    ],
)
def test_a_statement_that_could_change_the_grid_is_refused(save, statement):
    with pytest.raises(InputError, match=r"line 5.*could change the buses or branches.*savecase"):
        read_graph(save(CASE + statement))


@pytest.mark.parametrize("decimals", [3, 4, 5])
@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.complete_graph(7), nx.star_graph(5)])
def test_rounded_weights_are_mended(graph, decimals):
    exact = np.eye(len(graph)) - nx.laplacian_matrix(graph).toarray() / len(graph)
    topology = build_topology([Graph.from_networkx(graph)], exact.round(decimals))
    found, (weights,) = topology.graph, topology.weights
    assert np.array_equal(weights, exact.round(decimals)[found.receivers, found.senders])
    assert abs(self_weights(found, weights) - exact.diagonal()).max() < len(graph) * 10.0**-decimals
    assert decimals == 5 or f"rounding to {decimals} decimals" in topology.notes[0]


def test_rounding_excuses_no_other_fault():
    with pytest.raises(InputError, match=r"sums to 0\.999 "):
        build_topology([Graph.from_networkx(nx.path_graph(2))], [[0.6657, 0.3333], [0.3333, 0.6667]])
    bipartite = nx.complete_bipartite_graph(3, 3)
    with pytest.raises(InputError, match="does not mix"):
        build_topology([Graph.from_networkx(bipartite)], 0.3333 * nx.to_numpy_array(bipartite))


def test_a_column_stochastic_or_transposed_w_is_named_with_a_cure_that_works():
    graph = Graph.from_networkx(nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)]))
    columns = np.array([[2, 0, 3], [2, 3, 0], [2, 3, 3]]) / 6
    with pytest.raises(InputError, match=r"columns sum to 1.*Divide each row by its sum"):
        build_topology([graph], columns)
    rows = columns / columns.sum(axis=1, keepdims=True)
    with pytest.raises(InputError, match="Transpose it"):
        build_topology([graph], rows.T)
    assert np.array_equal(build_topology([graph], rows).weights[0], rows[graph.receivers, graph.senders])
