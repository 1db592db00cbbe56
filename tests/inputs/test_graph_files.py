"""Graph files and weight matrices, against networkx and SciPy."""

import gzip
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.matrix import read_matrix
from dsg_mpi.inputs.graphs.matrix import read_weights
from dsg_mpi.inputs.graphs.read import read_graph

quick = settings(
    derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
PATH = [[0, 1], [1, 2], [2, 3]]
W = np.array([[3, 1, 0], [1, 1, 2], [0, 2, 2]]) / 4


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "graph.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def links(graph):
    return {frozenset(graph.labels[i] for i in edge) for edge in graph.edges}


def test_the_example():
    path = Path(__file__).parents[2] / "examples" / "data" / "campus.edges"
    graph, expected = read_graph(path), nx.read_edgelist(path)
    assert graph.labels == list(expected) and len(graph.labels) == 8
    assert links(graph) == set(map(frozenset, expected.edges))


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 3\n",
        "4 3\n3 2\n1 2\n",
        "9 10\n10 100\n8 9\n",
        "a b\nb c\nC d\n",
        "u v\nv w\nw x\n",
        "node1 node2\nnode2 node3\nnode3 node4\n",
        "source target\ntarget a\na b\n",
        "Campus network\n\nFrom To\na b\nb c\nc d\n",
        "My network\na,b\n0,1\n1,2\n2,3\n",
        "id;Target;Source\n7;1;0\n8;2;1\n9;3;2\n",
        "New York,Lima\nLima,San José\nSan José,Oslo\n".encode("cp1252"),
        '"New York" Lima\nLima "San José"\n"San José" Oslo\n',
        "% comment\n0\t1\n1 2 # remark\n\n2\t3\n",
        "0 1 {'weight': 2, 'a': 1}\n1 2 {}\n2 3 {}\n",
        "0 1 0.5\n1 2 0.5\n2 3 0.5\n",
        "0;1;0,5\n1;2;0,5\n2;3;0,5\n",
        "0 1 1\n1 2 1\n2 3 1\n",
        "0 1 3\n1 2 3\n2 3 1\n",
        ",p,q\n0,a,b\n1,b,c\n2,c,d\n",
        "0.0e+00 1.0e+00\n1.0 2.0\n2 3\n",
        "(0, 1),\n(1, 2),\n(2, 3)\n",
        "a -- b\nb -- c\nc -- d\n",
        "0 1\n1 0\n1 1\n1 2\n2 3\n",
        gzip.compress("0,1\r\n1,2\r\n2,3".encode("utf-16"), mtime=0),
        "0 1 0 0\n1 0 1 0\n0 1 0 1\n0 0 1 0\n",
        "1,1,0,0\n1,1,1,0\n0,1,1,1\n0,0,1,1\n",
        "Links\n,a,b,c,d\na,0,1,0,0\nb,1,0,1,0\nc,0,1,0,1\nd,0,0,1,0\n",
        "x,d,c,b,a\na,,,1,\nb,,1,,1\nc,1,,1,\nd,,1,,\n",
        ",0,1,2,3\n0,0,1,0,0\n1,1,0,1,0\n2,0,1,0,1\n3,0,0,1,0\n",
        "a b c d\n0 2.5 0 0\n2.5 0 1 0\n0 1 0 1\n0 0 1 0\n",
    ],
    ids=range(30),
)
def test_ways_to_write_a_path(save, content):
    graph = read_graph(save(content))
    assert (len(graph.labels), graph.edges.tolist(), graph.directed) == (4, PATH, False)


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("0 1\n", PATH[:1]),
        ("0 1\n1 0\n", PATH[:1]),
        ("0 1\n1 2\n", PATH[:2]),
        ("0 1 1\n2 1 1\n", PATH[:2]),
        ("0 1\n1 2\n2 0\n", [[0, 1], [0, 2], [1, 2]]),
        ("0 1 0\n1 0 1\n0 1 0\n", PATH[:2]),
        ("0\n", []),
    ],
)
def test_tiny_graphs(save, content, edges):
    assert read_graph(save(content)).edges.tolist() == edges


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1\n1 2\n2\n", "line 3.*not a link"),
        ("0 1\n1 2\n2 3x\n3 0\n", "line 3: '3x'"),
        ("0,1\n#REF!,2\n#REF!,3\n", "line 2: '#REF!'"),
        ("0.5 0.1\n0.2 0.3\n0.9 0.4\n", "--radius"),
        ("x,y\n0,0\n1,0\n2,1\n", "--radius"),
        ("a b\nb New York\n", "line 2.*more than two nodes"),
        ("0 1 2\n1 2 3\n2 3\n3 0\n", "line 1.*neighbours"),
        ("0 1 3\n1 0 2\n2 1 3\n3 0 2\n", "line 1.*neighbours"),
        ("0: 1\n1: 2\n2: 0\n", "line 1: '0:'"),
        ("4 4\n0 1\n1 2\n2 3\n3 0\n", "line 1.*numbers of nodes and links"),
        ("0 1 0 0\n1 0 1 0\n0 1 0 1\n", "not square"),
        ("0 1 0 0\n1 0 1\n0 1 0 1\n0 0 1 0\n", "line 2"),
        ("0 1 5\n1 0 5\n1 2 5\n", "--graph-format"),
        ("1 -1 0 0\n-1 2 -1 0\n0 -1 2 -1\n0 0 -1 1\n", "negative"),
        ("graph [\n node [ id 0 ]\n edge [ source 0 target 7 ]\n]", "undefined target 7"),
        ("graph [\n node [ id 0 \n ? ]", "line 3"),
        ("<graphml><graph>\n<node></graph>", "line 2"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
        ('{"nodes": []}', "not a format"),
        ("# nothing\n", "empty"),
    ],
    ids=range(20),
)
def test_what_could_be_misread_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(content))


def test_direction(save):
    graph = read_graph(save("2 1\n1 2\n1 0\n0 2\n"), directed=True)
    assert graph.directed and graph.edges.tolist() == [[0, 2], [1, 0], [1, 2], [2, 1]]
    graph = read_graph(save("0 1 0\n0 0 1\n1 0 0\n"))
    assert graph.directed and graph.edges.tolist() == [[0, 1], [1, 2], [2, 0]]
    assert "not symmetric" in graph.notes[0]


def test_limit_on_nodes(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NODES", 3)
    with pytest.raises(InputError, match="limit of 3 nodes"):
        read_graph(save("0 1\n1 2\n2 3\n"))


def test_untidy_gml(save):
    graph = read_graph(
        save(
            'Creator "a graph [ tool"\ngraph [\n'
            'node [ id 2 label "Zürich" Longitude 8.5 Latitude 47.4 ]\n'
            'node [ id 0 label "None" Longitude 1 Latitude 2 ]\nnode [ id 1 label "None" ]\n'
            "edge [ source 0 target 1 ] edge [ source 1 target 0 ] edge [ source 1 target 2 ]\n"
            "edge [ source 2 target 2 ] ]"
        )
    )
    assert graph.labels == ["None (0)", "None (1)", "Zürich"]
    assert graph.edges.tolist() == PATH[:2]
    assert graph.positions[2].tolist() == [8.5, 47.4] and np.isfinite(graph.positions).all()
    assert len(graph.notes) == 3


def write_adjacency(graph, path):
    np.savetxt(path, nx.to_numpy_array(graph, nodelist=sorted(graph)), fmt="%d")


@quick
@given(
    st.integers(4, 12),
    st.integers(0, 99),
    st.booleans(),
    st.sampled_from([nx.write_edgelist, nx.write_gml, nx.write_graphml, write_adjacency]),
)
def test_what_networkx_writes_comes_back(tmp_path, nodes, seed, directed, write):
    ring = np.random.default_rng(seed).permutation(nodes).tolist()
    original = nx.cycle_graph(ring, nx.DiGraph if directed else nx.Graph)
    original.add_edges_from(nx.gnp_random_graph(nodes, 0.2, seed, directed).edges)
    write(original, tmp_path / "graph")
    graph = read_graph(tmp_path / "graph", directed=directed and write is nx.write_edgelist)
    assert graph.labels == list(map(str, range(nodes))) and graph.directed == directed
    assert graph.edges.tolist() == sorted(map(list if directed else sorted, original.edges))


@pytest.mark.parametrize(
    "content",
    [
        "0 0\n1 0\n2 0.5\n3 0.5\n",
        "4 3 0.5\n1 0 0\n2 1 0\n3 2 0.5\n",
        "name;lat;lon;height\na;0;0;70\nb;0;1;5\nc;0,5;2;9\nd;0,5;3;1\n",
        "x,y,z\n0,0,0\n1,0,0\n2,0.5,0\n3,0.5,0.1\n",
    ],
)
def test_coordinates(save, content):
    graph = read_graph(save(content), radius=1.2)
    assert graph.edges.tolist() == PATH
    assert graph.positions.tolist() == [[0, 0], [1, 0], [2, 0.5], [3, 0.5]]
    with pytest.raises(InputError, match="--radius"):
        read_graph(save(content), format="coordinates")


@pytest.mark.parametrize(
    "content",
    [
        "0.75 0.25 0\n0.25 0.25 0.5\n0 0.5 0.5\n",
        "0,75 0,25 0\n0,25 0,25 0,5\n0 0,5 0,5\n",
        "Weights;;\n\n0,750;0,250;0\n0,250;0,250;0,500\n0;0,500;0,500\n",
        "3/4,1/4,0,\n1/4,1/4,1/2,\n0,1/2,1/2,\n",
        "0,1,2\n.75,.25,0\n.25,.25,.5\n0,.5,.5\n",
        '"","V1","V2","V3"\n"1",.75,.25,0\n"2",.25,.25,.5\n"3",0,.5,.5\n',
        "C,a,b\n.5,0,.5\n0,.75,.25\n.5,.25,.25\n",
        "b .25 .25 .5\na .25 .75 0\nc .5 0 .5\n",
        "node,c,b,a\nb,.5,.25,.25\na,0,.25,.75\nc,.5,.5,0\n",
        "%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 5\n1 1 .75\n2 1 .25\n2 2 .25\n3 2 0,5\n3 3 .5",
    ],
    ids=range(10),
)
def test_ways_to_write_weights(save, content):
    assert np.array_equal(read_weights(save(content), ["a", "b", "c"]).toarray(), W)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 0\n0 1\n", "2 x 2 matrix, but the graph has 3"),
        ("1 0 0\n0 1 nan\n0 0 1\n", "line 2: 'nan'"),
        ("1 0 0\n0 1/0 0\n0 0 1\n", "line 2: '1/0'"),
        ("a b x\n1 0 0\n0 1 0\n0 0 1\n", "lack 'c'"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 2\n1 1 1\n", "declares 2 entries"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n0 1 1\n", "line 3"),
        ("%%MatrixMarket matrix array real general\n1000000000000 3\n", "limit"),
    ],
    ids=range(7),
)
def test_bad_weights(save, content, message):
    with pytest.raises(InputError, match=message):
        read_weights(save(content), ["a", "b", "c"])


def test_a_matrix_that_need_not_be_square_keeps_its_numbers(save, tmp_path):
    assert read_matrix(save("1 2\n3 4\n5 6\n")).shape == (3, 2)
    assert read_matrix(save("1 2 3\n4 5 6\n")).shape == (2, 3)
    assert read_matrix(save(",0,1\n0,5,6\n1,7,8\n2,9,9\n")).toarray().tolist() == [[5, 6], [7, 8], [9, 9]]
    np.save(tmp_path / "row.npy", [1, 2])
    assert read_matrix(tmp_path / "row.npy").toarray().tolist() == [[1, 2]]


def write_workbook(path, matrix):
    book = openpyxl.Workbook()
    for row in matrix.tolist():
        book.active.append(row)
    book.save(path)


WRITERS = {
    "a.txt": np.savetxt,
    "a.npy": np.save,
    "a.npz": lambda path, matrix: np.savez(path, W=matrix),
    "b.npz": lambda path, matrix: sparse.save_npz(path, sparse.coo_array(matrix)),
    "a.mtx": scipy.io.mmwrite,
    "b.mtx": lambda path, matrix: scipy.io.mmwrite(path, sparse.coo_array(matrix)),
    "a.xlsx": write_workbook,
}


@quick
@given(st.integers(1, 5), st.integers(0, 99), st.booleans(), st.sampled_from(sorted(WRITERS)))
def test_written_matrices_come_back(tmp_path, size, seed, symmetric, name):
    matrix = np.random.default_rng(seed).choice([0, 0, 0.125, 1.125, -3], (size, size))
    matrix = matrix + matrix.T if symmetric else matrix
    WRITERS[name](tmp_path / name, matrix)
    assert np.array_equal(read_matrix(tmp_path / name).toarray(), matrix)


CELLS = st.sampled_from(["0", "1", "2", "0.5", "", "a", "b", "x", "y", "from", "to", "-", '"', "#", "1/0", "nan"])


@settings(quick, max_examples=200)
@given(
    st.lists(st.lists(CELLS, max_size=4), max_size=5),
    st.sampled_from(", \t"),
    st.sampled_from([{}, {"format": "edges"}, {"format": "adjacency"}, {"radius": 1.0}, {"format": "gml"}]),
)
def test_any_content_gives_a_simple_graph_or_an_input_error(save, rows, separator, options):
    try:
        graph = read_graph(save("\n".join(map(separator.join, rows))), **options)
    except InputError as error:
        assert "graph.txt" in str(error)
    else:
        assert len(set(graph.labels)) == len(graph.labels) > graph.edges.max(initial=0)
        assert len({(u, v) for u, v in graph.edges.tolist() if u != v}) == len(graph.edges)
