"""Graphs as other programs write them, columns of link IDs, and the options that settle a doubt."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.graphs.matrix import read_weights
from dsg_mpi.inputs.graphs.read import read_graph

MESH = [(1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="graph.txt", **options):
        (tmp_path / name).write_text(content)
        return read_graph(tmp_path / name, **options)

    return write_and_read


def links(graph):
    return {(tuple if graph.directed else frozenset)(graph.labels[i] for i in edge) for edge in graph.edges}


def two_way(pairs, name="{}"):
    return {frozenset(map(name.format, pair)) for pair in pairs}


def listing(header, row, pairs=MESH):
    return header + "".join(row.format(k=k, a=a, b=b) + "\n" for k, (a, b) in enumerate(pairs, 1))


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("line_id,from_bus,to_bus,km\n", "{k},{a},{b},4.5", "{}"),
        ("linkID nodeID nodeID\n", "{k} {a} {b}", "{}"),
        ("# linkID nodeID nodeID\n", "{k}0 {a} {b}", "{}"),
        ("", "{k} {a} {b}", "{}"),
        ("", "{k} {a} {b} 0.5 100", "{}"),
        ("", "L{k} {a} {b}", "{}"),
        ("", "{k},n{a},n{b}", "n{}"),
        ("", "{k},L{k},n{a},n{b}", "n{}"),
        ("", "L{k} ( n{a} n{b} ) 0.00 ( 40.00 3290.00 )", "n{}"),
        ("name,bus0,bus1\n", "line{k},bus{a},bus{b}", "bus{}"),
        ("link,p,q\n", "L{k},n{a},n{b}", "n{}"),
        ("branch fbus tbus\n", "{k} {a} {b}", "{}"),
        ('"from" "to"\n', '"{k}" {a} {b}', "{}"),
        ('"V1" "V2"\n', '"{k}" "n{a}" "n{b}"', "n{}"),
        ('"","V1","V2"\n', '"{k}",{a},{b}', "{}"),
        (",0,1\n", "{k},{a},{b}", "{}"),
    ],
)
def test_a_column_of_link_ids_is_not_an_end(read, header, row, name):
    assert links(read(listing(header, row))) == two_way(MESH, name)


@pytest.mark.parametrize("first_id", [0, 1, 100])
def test_no_numbered_list_of_links_is_misread(read, first_id):
    answered = 0
    for seed in range(40):
        pairs = list(nx.connected_watts_strogatz_graph(6 + seed, 4, 0.5, seed=seed).edges)
        np.random.default_rng(seed).shuffle(pairs)
        try:
            graph = read("".join(f"{k} {a} {b}\n" for k, (a, b) in enumerate(pairs, first_id)))
        except InputError as error:
            assert "--link-columns 2,3" in str(error)
        else:
            assert links(graph) == two_way(pairs)
            answered += 1
    assert answered > 20


@pytest.mark.parametrize("weights", [[10] * 30, range(100, 130), [0.5, 2.5] * 15, [1, 2, 3] * 10])
@pytest.mark.parametrize("make", [nx.cycle_graph, nx.path_graph, nx.complete_graph])
def test_weights_are_not_taken_for_an_end(read, make, weights):
    pairs = list(make(30).edges)[:30]
    assert links(read("".join(f"{a} {b} {w}\n" for (a, b), w in zip(pairs, weights, strict=False)))) == two_way(pairs)


def test_links_with_ids_that_fill_a_square_do_not_pass_for_a_matrix(read):
    with pytest.raises(InputError, match="--link-columns"):
        read(listing("", "{k} {a} {b} 0.5 100 7"))


def test_two_good_readings_get_a_question(read):
    content = "0 1 2\n1 2 3\n2 3 4\n3 4 0\n4 5 1\n5 0 6\n"
    with pytest.raises(InputError, match=r"--link-columns 2,3 .* --link-columns 1,2"):
        read(content)
    assert links(read(content, link_columns=("1", "2"))) == two_way(nx.cycle_graph(6).edges)
    assert frozenset("06") in links(read(content, link_columns=("2", "3")))
    assert links(read("# from to weight\n" + content)) == two_way(nx.cycle_graph(6).edges)


@pytest.mark.parametrize("columns", [("Near", "far"), ("4", "2"), ("near", "2")])
def test_link_columns_by_name_or_number(read, columns):
    graph = read(listing("km,far,kind,near\n", "{k},{b},x,{a}"), link_columns=columns, directed=True)
    assert links(graph) == {(str(a), str(b)) for a, b in MESH}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\n0,1\n", {"link_columns": ("a", "c")}, "no columns 'a' and 'c'"),
        ("0 1\n1 2\n", {"link_columns": ("1", "3")}, "from 1 to 2"),
        ("0 1\n1 2\n", {"link_columns": ("1",)}, "two different columns"),
        ("graph [ node [ id 0 ] ]", {"link_columns": ("1", "2")}, "gml, to which --link-columns"),
        ("graph [ node [ id 0 ] ]", {"separator": " "}, "gml, to which --separator"),
        ("0 1\n1 0\n", {"link_columns": ("1", "2"), "format": "adjacency"}, "--link-columns"),
        ("0 1\n1 2\n", {"separator": ";"}, "does not split"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_separator(read):
    assert read("a, b:c\nc:d\n", separator=":").labels == ["a, b", "c", "d"]
    assert read("a b\nb c\n", separator=";", separator_shared=True).labels == ["a", "b", "c"]
    assert read("a b, c\nc, d\n", separator=" ", separator_shared=True).labels == ["a b", "c", "d"]


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("Hall,Room # 1\nHall,Room # 2\nHall,Yard\n", ["Hall", "Room # 1", "Room # 2", "Yard"]),
        ("Room # 1,Room # 2\nRoom # 2,Room # 3\n", ["Room # 1", "Room # 2", "Room # 3"]),
        ('Hall "Room # east"\nHall "Room # west" # new\n', ["Hall", "Room # east", "Room # west"]),
        ("a,b # the old line\nb,c # new, and fast\n", ["a", "b", "c"]),
        ("a b # slow, old\nb c # 2\n", ["a", "b", "c"]),
    ],
)
def test_a_hash_may_be_part_of_a_name(read, content, labels):
    assert read(content).labels == labels


def test_the_sides_of_a_bipartite_graph_stay_apart(read):
    graph = read("% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 2\n")
    assert links(graph) == two_way([("left 1", "right 1"), ("left 1", "right 2"), ("left 2", "right 2")])


WRITERS = {
    "gexf": nx.write_gexf,
    "pajek": nx.write_pajek,
    "adjlist": nx.write_adjlist,
    "multiline": nx.write_multiline_adjlist,
    "edgelist": nx.write_edgelist,
    "json": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph))),
    "csv": lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path),
    "parquet": lambda graph, path: nx.to_pandas_edgelist(graph, "p", "q").to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("label", [int, "n{}".format])
def test_what_networkx_writes_is_known_without_a_suffix(tmp_path, name, kind, label):
    original = nx.relabel_nodes(kind([*MESH, (4, 5), (5, 1)]), label)
    WRITERS[name](original, tmp_path / "graph")
    graph = read_graph(tmp_path / "graph", directed=kind is nx.DiGraph and name not in ("gexf", "pajek", "json"))
    assert links(graph) == {(tuple if kind is nx.DiGraph else frozenset)(map(str, edge)) for edge in original.edges}


@pytest.mark.parametrize("name", ["adjlist", "multiline", "edgelist", "json", "csv", "gexf"])
def test_the_nodes_of_a_lattice_are_tuples(tmp_path, name):
    WRITERS[name](original := nx.grid_2d_graph(2, 3), tmp_path / "graph")
    assert links(read_graph(tmp_path / "graph")) == {frozenset(map(str, edge)) for edge in original.edges}


@pytest.mark.parametrize("write", [nx.write_graph6, nx.write_sparse6])
def test_graph6(tmp_path, write):
    write(nx.petersen_graph(), str(tmp_path / "graph"))
    assert links(read_graph(tmp_path / "graph")) == two_way(nx.petersen_graph().edges)


def graphml(body):
    space = "http://graphml.graphdrawing.org/xmlns"
    return f'<graphml xmlns="{space}"><graph edgedefault="undirected">{body}</graph></graphml>'


@pytest.mark.parametrize(
    "content",
    [
        "c a path\np edge 3 2\ne 1 2\ne 2 3\n",
        '% a path\n*Vertices 3\n1 "1" 0.1 0.2\n*Arcs\n*Edges\n1 2 1.0\n2 3 1.0\n',
        "*Vertices 3\n*Edgeslist\n2 1 3\n",
        "?SNDlib native format\nNODES (\n 1 ( 0 0 )\n 2 ( 1 0 )\n 3 ( 2 0 )\n)\n"
        "LINKS (\n L1 ( 1 2 ) 0 ( )\n L2 ( 2 3 ) 0 ( )\n)\nDEMANDS (\n D1 ( 1 3 ) 1 5 UNLIMITED\n)\n",
        '{"nodes": [{"name": "1"}, {"name": "2"}, {"name": "3"}], '
        '"links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]}',
        graphml(
            '<node id="1"><graph><node id="2"><graph><node id="3"/></graph></node><edge source="2" target="3"/>'
            '</graph></node><edge source="1" target="2"/>'
        ),
    ],
    ids=["dimacs", "pajek", "pajek lists", "sndlib", "d3", "nested graphml"],
)
def test_a_path_in_other_formats(read, content):
    assert links(read(content)) == two_way([(1, 2), (2, 3)])


def test_arcs_are_one_way_and_edges_beside_them_are_not(read):
    assert links(read("*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n")) == {("1", "2"), ("2", "3"), ("3", "2")}
    assert links(read("p sp 2 1\na 2 1 7\n")) == {("2", "1")}
    assert links(read("*Vertices 2\n*Matrix\n0 0\n1 0\n")) == {("2", "1")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (graphml('<node id="n0"/><node id="n1"/><edge source="n1" target="nO"/>'), "ends at 'nO'"),
        (graphml('<node id="a"/></graph><graph><node id="b"/>'), "2 graphs"),
        ('{"nodes": [{"id": 1}], "edges": [{"source": 1, "target": "1"}]}', "ends at '1'"),
        ("id,from,to\n1,1,2\n2,2,3\nTotal,3,5\n", "line 4.*totals"),
        ("p edge 3 3\ne 1 2\ne 2 3\n", "declares 3 links but holds 2"),
        ("p edge 3 1\ne 0 1\n", "line 2: '0'"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: '3'"),
        ("Hall,Room # east\nHall,Room # west\n", "double quotes"),
        ("#-\n# GMT today\n# \nNew York Lima\nNew Delhi Lima\n", "second list"),
        ("NAME : toy\nTYPE : TSP\nNODE_COORD_SECTION\n1 0 0\n", "TSPLIB"),
        ("// made by hand\ndigraph G {\n graph [rankdir=LR]\n a -> b\n}\n", "DOT"),
        ("LEDA.GRAPH\nstring\nint\n", "LEDA"),
        ("% a grid\nfunction mpc = case9\n", "MATPOWER"),
    ],
)
def test_faults_and_other_formats_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_matlab_matrices(tmp_path):
    path, A = tmp_path / "network.mat", nx.to_numpy_array(nx.cycle_graph(4))
    W = (A + 2 * np.eye(4)) / 4
    suite_sparse = {"Problem": {"name": "a/ring", "id": 7, "A": sparse.csc_array(A), "aux": {"coord": np.eye(4, 2)}}}
    for variables in ({"G": A > 0, "n": 4}, suite_sparse, {"A": A, "W": W}):
        scipy.io.savemat(path, variables)
        assert links(read_graph(path)) == two_way(nx.cycle_graph(4).edges)
    assert "not 'W'" in read_graph(path).notes[0]
    assert np.array_equal(read_weights(path, list("abcd")).toarray(), W)
    scipy.io.savemat(path, {"P": A, "Q": W})
    with pytest.raises(InputError, match="exactly one matrix"):
        read_graph(path)


def test_a_data_frame_without_column_names(tmp_path):
    pd.DataFrame(MESH).to_csv(tmp_path / "links.csv")
    pd.DataFrame(MESH).to_parquet(tmp_path / "links.parquet")
    for path in tmp_path.iterdir():
        assert links(read_graph(path)) == two_way(MESH)
