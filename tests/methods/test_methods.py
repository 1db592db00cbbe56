"""Each method against its dense form, on real ranks and in process."""

import networkx as nx
import numpy as np
import oracles
import pytest
from cases import K, P, costs
from launching import PYTHON, ROOT, dsg, execute, history, iterates, mpiexec, run
from oracles import FORMS, Dense, assert_close, first

from dsg_mpi import InputError, simulate
from dsg_mpi.runtime.fusion.choose import WIDE


@pytest.fixture(scope="module", params=["mpi", "unfused", "local"])
def everything(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    flags = [*P.flags(folder), "--method", ",".join(FORMS), "--iterations", K, "--tol", 0]
    flags += ["--no-fuse"] if request.param == "unfused" else ["--engine", request.param]
    summary = run(folder / "out", *flags, ranks=None if request.param == "local" else P.n)
    return folder / "out", {result["method"]: result for result in summary["runs"]}


@pytest.mark.parametrize("method", FORMS)
def test_iterates_and_reported_errors_equal_the_dense_form(everything, method):
    out, runs = everything
    expected = first(K, FORMS[method](P))
    assert_close(iterates(out)[method], expected[-1])
    assert_close(np.array(runs[method]["solution"]), expected[-1].mean(0))
    curves = history(out, method)
    assert curves["iteration"].tolist() == list(range(K + 1))
    assert_close(curves["relative_error"], np.r_[1, P.error(expected)])
    apart = np.linalg.norm(expected - expected.mean(1, keepdims=True), axis=2).mean(1) / np.linalg.norm(P.optimum)
    np.testing.assert_allclose(curves["consensus_error"], np.r_[0, apart], rtol=1e-8, atol=1e-14)
    assert runs[method]["relative_error"] == pytest.approx(P.error(expected[-1]), rel=1e-8, abs=1e-14)


@pytest.mark.parametrize(
    ("method", "rounds", "vectors", "gradients"),
    [
        ("dsg", 1, 3, K + 1),
        ("tracking", 1, 2, K + 1),
        ("atc-tracking", 2, 1, K + 1),
        ("dgm-bb-c", 8, 1, K + 1),
        ("dgd", 1, 1, K),
        ("extra", 1, 1, K),
        ("nids", 1, 1, K),
        ("opapc", oracles.opapc_rounds(P), 1, K),
    ],
)
def test_rounds_gradients_and_bytes_are_counted(everything, method, rounds, vectors, gradients):
    result, size = everything[1][method], 8 * (vectors * P.d + 1)
    assert (result["iterations"], result["rounds"], result["gradients"]) == (K, K * rounds, gradients)
    links = {(link["from"], link["to"]): (link["messages"], link["bytes"]) for link in result["traffic"]["links"]}
    assert links == dict.fromkeys(P.graph.to_directed().edges, (K * rounds, K * rounds * size))
    assert result["traffic"]["bytes"] == history(everything[0], method)["bytes"][-1] == len(links) * K * rounds * size


def test_the_centralized_method_counts_its_server_traffic(everything):
    result = everything[1]["centralized"]
    assert (result["rounds"], result["traffic"]["messages"]) == (2 * K, 2 * K * (P.n - 1))


def test_the_papers_two_forms_agree(everything):
    assert_close(iterates(everything[0])["dsg"], first(K, oracles.dsg(P, tracking_form=True))[-1])


@pytest.fixture(scope="module")
def states(tmp_path_factory):
    folder = tmp_path_factory.mktemp("states")
    P.flags(folder)
    done = execute([*mpiexec(P.n), PYTHON, ROOT / "tests/programs/record_dsg.py", folder])
    assert done.returncode == 0, done.stderr
    return np.array([np.load(folder / f"states-{rank}.npy") for rank in range(P.n)]).transpose(2, 1, 0, 3)


@pytest.mark.slow
def test_the_sum_of_u_stays_zero(states):
    u = states[1]
    assert np.abs(u.sum(axis=1)).max() < 1e-12 * np.abs(u).max()


@pytest.mark.slow
def test_the_error_recursion_of_section_3_2_holds(states):
    x, u, sigma = states
    e, u_tilde = x - P.optimum, u + P.grad(P.optimum)
    He = np.einsum("nij,knj->kni", P.A, e[:-1])
    assert np.ptp(sigma) > P.L
    assert_close(e[1:], P.W @ e[:-1] - (He + u_tilde[:-1]) / sigma[1:])
    assert_close(u_tilde[1:], (P.W - P.I) @ He + (P.W - 1 / P.n) @ u_tilde[:-1])


@pytest.mark.slow
def test_convergence_is_r_linear_and_lasts(tmp_path):
    p = Dense.random(nx.path_graph(3), seed=1)
    run(tmp_path / "out", *p.flags(tmp_path), "--method", "dsg,tracking", "--iterations", 3000, "--tol", 0)
    for method in ("dsg", "tracking"):
        error = history(tmp_path / "out", method)["relative_error"]
        reached = np.argmax(error < 1e-10)
        assert 0 < reached < 1000
        k = np.arange(reached)
        assert (error[:reached] < 30 * 1e-10 ** (k / reached)).all()
        assert error[reached + 50 :].max() < 1e-10
        assert p.error(iterates(tmp_path / "out")[method]) < 1e-10


def test_theory_safeguards_meet_the_theorems_inequalities():
    result = simulate(costs(P), P.graph, safeguards="theory", target_error=1e-8)
    longest, shortest = 1 / result.parameters["sigma_min"], 1 / result.parameters["sigma_max"]
    assert 0 < shortest < longest < (1 - np.linalg.eigvalsh(P.W)[-2]) / (P.mu + P.L)
    assert longest / shortest < 1 + P.mu / P.L
    assert shortest <= result.history["step_min"].min() <= result.history["step_max"].max() <= longest
    assert result.status == "converged"


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_papers_safeguards_hold_on_unscaled_costs(scale):
    result = simulate(costs(Dense(P.graph, scale * P.A, P.b)), P.graph, tol=1e-8)
    assert result.status == "converged"
    assert P.error(result.iterates) < 1e-8


@pytest.mark.parametrize(
    "method",
    ["dsg", "tracking", "extra", "nids", "admm", "opapc", "push-pull", "centralized", "auto-newton"],
)
@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.complete_graph(2), nx.complete_graph(5), nx.cycle_graph(6)])
@pytest.mark.parametrize("d", [1, 3])
def test_exact_methods_reach_the_optimum_on_degenerate_networks(method, graph, d):
    p = Dense.random(graph, d=d, seed=2)
    result = simulate(costs(p), graph, method=method, tol=1e-9)
    assert result.status == "converged"
    assert p.error(result.iterates) < 1e-9


def test_dgm_bb_c_mixes_as_often_as_it_is_told():
    result = simulate(costs(P), P.graph, method="dgm-bb-c@R=2", iterations=K, tol=0)
    assert_close(result.iterates, first(K, oracles.dgm_bb_c(P, R=2))[-1])
    assert result.rounds == 4 * K
    with pytest.raises(InputError, match="whole number from 1"):
        simulate(costs(P), P.graph, method="dgm-bb-c@R=0")


def test_dgm_bb_c_converges_on_like_costs_and_diverges_on_unlike_ones_as_its_dense_form_does():
    like = Dense.random(nx.complete_graph(5), d=3, seed=2)
    assert like.error(simulate(costs(like), like.graph, method="dgm-bb-c", tol=1e-9).iterates) < 1e-9
    unlike = Dense.random(nx.complete_graph(2), d=1, seed=2)
    expected = first(K, oracles.dgm_bb_c(unlike))[-1]
    assert_close(simulate(costs(unlike), unlike.graph, method="dgm-bb-c", iterations=K, tol=0).iterates, expected)
    assert unlike.error(expected) > 5


def test_nids_averages_a_w_that_has_negative_eigenvalues():
    p = Dense.random(nx.cycle_graph(6))
    W = 2 * p.W - p.I
    result = simulate(costs(p), p.graph, method="nids", weights="metropolis", iterations=K, tol=0)
    assert_close(result.iterates, first(K, oracles.nids(p, (p.I + W) / 2))[-1])


def test_admm_solves_its_subproblem_for_a_cost_with_no_closed_form():
    class Opaque:
        def __init__(self, cost):
            self.dimension, self.value, self.gradient = cost.dimension, cost.value, cost.gradient

    result = simulate([Opaque(cost) for cost in costs(P)], P.graph, method="admm", step=1 / P.L, iterations=K, tol=0)
    assert_close(result.iterates, first(K, oracles.admm(P))[-1], 1e-5)
    assert result.gradients > 3 * K


@pytest.mark.slow
@pytest.mark.parametrize("method", ["push-pull", "robust-tracking"])
@pytest.mark.parametrize("engine", ["mpi", "local"])
def test_push_pull_on_a_directed_graph_equals_its_dense_form(tmp_path, method, engine):
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])
    p = Dense.random(graph)
    hears = nx.to_numpy_array(graph, nodelist=range(4)).T + p.I
    flags = [*p.flags(tmp_path), "--directed", "--weights", "metropolis", "--engine", engine]
    run(tmp_path / "out", *flags, "--method", method, "--iterations", K, "--tol", 0)
    expected = first(K, oracles.push_pull(p, hears / hears.sum(1, keepdims=True), hears / hears.sum(0)))
    assert_close(iterates(tmp_path / "out")[method], expected[-1])


@pytest.mark.slow
def test_dsg_in_many_dimensions_equals_its_dense_form_and_resumes(tmp_path):
    """Past WIDE it runs in pieces. Copies of one small problem side by side take the small problem's steps."""
    P.flags(tmp_path)
    flags = ["--graph", tmp_path / "graph.edges", "--problem", f"{ROOT}/tests/programs/tiled.py:Tiled", "--tol", 0]
    run(tmp_path / "out", *flags, "--iterations", 7, cwd=tmp_path)
    assert dsg("resume", tmp_path / "out", "--iterations", K, "--no-plot", cwd=tmp_path).returncode == 0
    x, expected = iterates(tmp_path / "out")["dsg"], first(K, oracles.dsg(P))
    assert x.shape[1] >= WIDE
    assert_close(x.reshape(P.n, -1, P.d), expected[-1][:, None])
    assert_close(history(tmp_path / "out", "dsg")["relative_error"], np.r_[1, P.error(expected)])
