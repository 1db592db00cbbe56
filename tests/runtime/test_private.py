"""--private: the same answers over a spanning tree, and a refusal of whatever cannot keep to the links."""

import json

import networkx as nx
import numpy as np
import pytest
from launching import PYTHON, ROOT, assert_refused, dsg, execute, mpiexec
from sklearn.linear_model import Ridge

import dsg_mpi
from dsg_mpi import InputError
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.spanning_tree import spanning_branches

# On this path, the tree of ranks would join 0 to 1 and 2, which are not its neighbours.
PATH = nx.Graph()
PATH.add_nodes_from(range(4))
PATH.add_edges_from([(2, 1), (1, 3), (3, 0)])


@pytest.fixture
def sites(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4, 25, 3)) + np.arange(4)[:, None, None]
    tables = np.dstack([X, X @ [1, -2, 0] + rng.normal(size=(4, 25))])
    for rank, table in enumerate(tables):
        np.savetxt(tmp_path / f"{rank}.csv", table, delimiter=",", header="a,b,c,y", comments="")
    options = {"problem": "ridge", "data": str(tmp_path / "{rank}.csv"), "graph": PATH, "progress": "off"}
    return tables.reshape(-1, 4), options


@pytest.mark.parametrize("seed", range(20))
def test_the_tree_spans_the_graph_by_its_links_and_routes_to_every_node(seed):
    graph = nx.connected_watts_strogatz_graph(5 + seed, 2 + 2 * (seed % 2), 0.5, seed=seed)
    branches = spanning_branches(Graph.from_networkx(graph))
    tree = nx.DiGraph((node, child) for node, branch in enumerate(branches) for child in branch.children)
    assert nx.is_arborescence(tree) and len(tree) == len(graph)
    assert all(graph.has_edge(*link) and branches[link[1]].parent == link[0] for link in tree.edges)
    for node, branch in enumerate(branches):
        paths = nx.single_source_shortest_path(tree, node)
        assert branch.route == [paths[below][:2][-1] for below in sorted(paths)]


@pytest.mark.slow
def test_the_fit_is_scikit_learns_and_says_that_nothing_confirms_it(sites):
    rows, options = sites
    plain = {"standardize": False, "free_intercept": True, "l2": 0.1}
    results = dsg_mpi.run(**options, **plain, private=True, method="auto-newton", tol=1e-9)
    (run,) = results.runs
    oracle = Ridge(alpha=0.1 * len(rows)).fit(rows[:, :3], rows[:, 3])
    np.testing.assert_allclose(run.solution, [*oracle.coef_, oracle.intercept_], atol=1e-6)
    assert (run.status, run.gradient_norm, run.relative_error, results.optimum) == ("converged", None, None, None)
    assert "No test of optimality" in run.advice


@pytest.mark.parametrize(
    "more",
    [
        {"method": "nids", "l1": 0.05, "bounds": "-1:1", "link_failure": 0.2, "start": np.eye(4)},
        {"batch_size": 5, "test": 0.2, "non_convex": True},
    ],
    ids=["regularized", "batches"],
)
@pytest.mark.slow
def test_results_are_those_of_an_ordinary_run_node_by_node(sites, more):
    options = sites[1] | more | {"iterations": 40, "tol": 0}
    (ours,), (usual,) = dsg_mpi.run(**options, private=True).runs, dsg_mpi.run(**options, engine="local").runs
    np.testing.assert_allclose(ours.iterates, usual.iterates, atol=1e-10)
    np.testing.assert_allclose(ours.history["consensus_error"][-1], ours.consensus_error, rtol=1e-6)
    np.testing.assert_array_equal(ours.traffic.links, usual.traffic.links)
    assert ours.objective == pytest.approx(usual.objective)
    assert (ours.test or {}) == {key: pytest.approx(value) for key, value in (usual.test or {}).items()}
    assert "gradient_norm" not in ours.history


@pytest.mark.slow
def test_a_private_run_resumes_and_takes_a_given_optimum(sites, tmp_path):
    options = sites[1] | {"method": "auto", "private": True, "plot": False}
    optimum = dsg_mpi.run(**sites[1], engine="local", iterations=1).optimum
    options |= {"optimum": optimum, "target_error": 1e-6}
    dsg_mpi.run(**options, iterations=20, out=tmp_path / "out")
    (run,) = dsg_mpi.run(**options, iterations=5000, out=tmp_path / "out", resume=True).runs
    assert run.status == "converged" and run.iterations > 20
    np.testing.assert_allclose(run.solution, optimum, atol=1e-5)


@pytest.mark.slow
def test_asynchronous_nodes_report_along_the_tree():
    options = {"graph": PATH, "method": "robust-tracking", "iterations": 300, "tol": 0, "progress": "off"}
    (run,) = dsg_mpi.run(**options, asynchronous=True, private=True, timeout=30).runs
    assert run.iterations == 300 and len(run.history["iteration"]) == 301


@pytest.mark.slow
def test_a_stall_on_raw_features_is_not_called_converged(tmp_path):
    rng = np.random.default_rng(1)
    for rank in range(2):
        X = rng.normal(size=(30, 2)) * [1e7, 1]
        np.savetxt(tmp_path / f"{rank}.csv", np.c_[X, X @ [1e-7, 3]], delimiter=",", header="a,b,y", comments="")
    options = {"problem": "ridge", "data": str(tmp_path / "{rank}.csv"), "graph": "path", "progress": "off"}
    (run,) = dsg_mpi.run(**options, standardize=False, intercept=False, method="auto", tol=1e-3, private=True).runs
    assert abs(run.solution[1] - 3) > 1
    assert run.status == "stalled" and "--standardize" in run.advice


@pytest.mark.slow
def test_solve_keeps_each_ranks_own_cost():
    code = (
        "import dsg_mpi, json; c = dsg_mpi.world()\n"
        "r = dsg_mpi.solve(dsg_mpi.quadratic_cost([[1.0]], [c.rank]), 'star', comm=c, method='auto', private=True)\n"
        "c.rank or print(json.dumps(r.solution.tolist()))"
    )
    done = execute([*mpiexec(3), PYTHON, "-c", code])
    assert json.loads(done.stdout) == pytest.approx([1.0], abs=1e-5), done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"engine": "local"}, "one process"),
        ({"problem": "ridge", "data": ROOT / "examples/data/breast_cancer.csv"}, "deals out"),
        ({"crash": "1:5"}, "--crash"),
        ({"target_error": 1e-3}, "needs the optimum"),
        ({"full_reference": True}, "needs the optimum"),
        ({"measure": "gradient-norm"}, "sums gradients"),
        ({"costs": [dsg_mpi.paper_cost(node) for node in range(3)]}, "through rank 0"),
        ({"graph": "directed-ring", "method": "push-pull"}, "one-way"),
        ({"method": "centralized"}, "server"),
        ({"costs": lambda rank, size: dsg_mpi.Participant(linear=[1], shared_equal=([1], 0))}, "shared resources"),
    ],
)
@pytest.mark.slow
def test_what_cannot_keep_to_the_links_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        dsg_mpi.run(nodes=3, private=True, progress="off", **options)


def test_a_sweep_is_refused(tmp_path):
    assert_refused(dsg("sweep", "-n", 3, "--private", "--out", tmp_path), "a sweep")
