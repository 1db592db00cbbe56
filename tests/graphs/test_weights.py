"""Weight matrices outside the paper's assumptions, and the rules that optimize W."""

import networkx as nx
import numpy as np
import pytest
from launching import iterates, run
from scipy import optimize

from dsg_mpi import Impairments, InputError, paper_cost, simulate
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.graphs.build import build_topology
from dsg_mpi.graphs.families import generate
from dsg_mpi.methods import built_in

NEIGHBOURS = nx.to_numpy_array(nx.cycle_graph(5))
OTHERS = 1 - NEIGHBOURS - np.eye(5)
STAR = nx.laplacian_matrix(nx.star_graph(4)).toarray()
# All are given on the complete graph, so most have links of weight 0.
UNUSUAL = {
    "zero diagonal": NEIGHBOURS / 2 - 2e-16 * np.eye(5),
    "negative diagonal": np.eye(5) - STAR / 3,
    "negative weights": 0.35 * NEIGHBOURS - 0.05 * OTHERS + 0.4 * np.eye(5),
}
EXACT = [name for name in METHODS if built_in(name).exact]
# These need short steps where W has a negative eigenvalue.
NEED_CAUTION = ("dsg", "dsg-printed", "tracking", "atc-tracking", "gt-saga", "momentum-tracking")


@pytest.fixture
def problem(tmp_path):
    """Five quadratics ½(x − b)ᵀA(x − b) on file, and the minimizer of their sum."""
    rng = np.random.default_rng(0)
    A, b = np.array([np.diag(rng.uniform(1, 1.5, 2)) for _ in range(5)]), rng.normal(size=(5, 2))
    np.savez(tmp_path / "costs.npz", A=A, b=b)
    return tmp_path / "costs.npz", np.linalg.solve(A.sum(axis=0), np.einsum("nij,nj->i", A, b))


def accepted(W):
    return [
        name
        for name in EXACT
        if not (built_in(name).needs_nonnegative_weights and (W - np.diag(W.diagonal()) < 0).any())
    ]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
@pytest.mark.parametrize("kind", UNUSUAL)
def test_every_method_that_accepts_a_w_reaches_the_optimum(tmp_path, problem, kind, engine):
    np.save(tmp_path / "w.npy", UNUSUAL[kind])
    common = ["--graph", "complete", "--data", problem[0], "--weights", tmp_path / "w.npy", "--engine", engine]
    for group, flags in enumerate([[], ["--step", "0.01", "--safeguards", "100,200"]]):
        methods = [name for name in accepted(UNUSUAL[kind]) if (name in NEED_CAUTION) == group]
        run(tmp_path / str(group), *common, *flags, "--method", ",".join(methods), "--tol", "1e-8")
        for name in methods:
            assert abs(iterates(tmp_path / str(group))[name] - problem[1]).max() < 1e-5, name


def solved(kind, method, **options):
    costs = [paper_cost(node, dimension=4) for node in range(5)]
    return simulate(costs, nx.complete_graph(5), weights=UNUSUAL[kind], method=method, iterations=20_000, **options)


@pytest.mark.parametrize("method", ["auto", "dsg-balanced", "admm", "push-pull"])
def test_a_method_that_cannot_use_negative_weights_is_refused(method):
    with pytest.raises(InputError, match=f"{method} cannot use a W with a negative weight"):
        solved("negative weights", method)


def test_negative_weights_need_every_link_to_deliver():
    with pytest.raises(InputError, match="links that come and go"):
        solved("negative weights", "nids", impairments=Impairments(link_failure=0.1))
    # Compression puts the run on the impaired path, where a negative weight must count as a link.
    plain = solved("negative weights", "nids", tol=1e-10).solution
    coded = solved("negative weights", "nids", impairments=Impairments(compress="float32"))
    assert coded.status == "converged"
    np.testing.assert_allclose(coded.solution, plain, rtol=1e-4)


@pytest.mark.parametrize(("method", "fault"), [("push-pull", "link_failure"), ("robust-tracking", "packet_loss")])
def test_links_of_weight_zero_do_not_hold_up_an_impaired_run(method, fault):
    result = solved("negative diagonal", method, impairments=Impairments(**{fault: 0.2}))
    assert result.status == "converged"
    np.testing.assert_allclose(result.solution, solved("negative diagonal", "nids", tol=1e-10).solution, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "phrase", "links"),
    [
        ("zero diagonal", "weight 0 on 5 links, which the run leaves out; 0 on the diagonal at 5 nodes", 5),
        ("negative diagonal", "a negative diagonal entry at 1 node", 4),
        ("negative weights", "a negative weight on 5 links", 10),
    ],
)
def test_an_unusual_w_gets_a_note(kind, phrase, links):
    topology = build_topology([generate("complete", 5, seed=0)], UNUSUAL[kind])
    assert phrase in topology.notes[0] and len(topology.graph.keys) == 2 * links


@pytest.mark.parametrize("n", [4, 200])
def test_a_w_that_swings_or_drifts_apart_is_refused(n):
    ring = nx.to_numpy_array(nx.cycle_graph(n))
    with pytest.raises(InputError, match="eigenvalue -1,"):
        build_topology([generate("ring", n, seed=0)], ring / 2)
    ring[0, 1] = ring[1, 0] = -1
    with pytest.raises(InputError, match="second eigenvalue"):
        build_topology([generate("ring", n, seed=0)], np.eye(n) + (ring - np.diag(ring.sum(axis=1))) / 4)


@pytest.mark.parametrize(("family", "n"), [("star", 9), ("geometric", 20), ("random-regular", 200), ("path", 2)])
def test_best_constant(family, n):
    graph = generate(family, n, seed=0)
    values = nx.laplacian_spectrum(nx.Graph(zip(graph.senders, graph.receivers, strict=True)))
    np.testing.assert_allclose(build_topology([graph], "best-constant").weights, 2 / (values[1] + values[-1]))


@pytest.mark.parametrize(
    ("family", "n", "best"),
    [
        ("path", 1, 0),
        ("path", 12, np.cos(np.pi / 12)),
        ("ring", 10, (1 + np.cos(np.pi / 5)) / (3 - np.cos(np.pi / 5))),
        ("star", 10, 8 / 9),
        ("hypercube", 16, 3 / 5),
        ("complete", 6, 0),
    ],
)
def test_fastest_mixing_meets_the_closed_forms(family, n, best):
    topology = build_topology([generate(family, n, seed=0)], "fastest-mixing")
    assert 1 - topology.spectrum.gap == pytest.approx(best, abs=1e-8)
    assert (topology.weights > 0).all() and topology.least_self_weight >= 0


@pytest.mark.slow
def test_another_solver_finds_no_faster_chain_on_an_irregular_graph():
    graph = generate("geometric", 12, seed=0)
    B = nx.incidence_matrix(nx.Graph(zip(graph.senders, graph.receivers, strict=True)), oriented=True).toarray()

    def slack(point):
        values = np.linalg.eigvalsh(np.eye(12) - 1 / 12 - (B * point[:-1]) @ B.T)
        return np.concatenate([point[-1] - values, point[-1] + values, 1 - abs(B) @ point[:-1], point])

    start = np.append(np.full(B.shape[1], 0.05), 1)
    other = optimize.minimize(lambda point: point[-1], start, constraints={"type": "ineq", "fun": slack}, tol=1e-10).x
    rate = 1 - build_topology([graph], "fastest-mixing").spectrum.gap
    assert other[-1] - 1e-3 < rate <= other[-1] + 1e-6 - min(slack(other).min(), 0)


@pytest.mark.parametrize(
    ("names", "n", "rule", "cause"),
    [
        (["directed-ring"], 4, "best-constant", "directed"),
        (["directed-ring"], 4, "fastest-mixing", "directed"),
        (["ring", "random-regular:1"], 4, "best-constant", "not connected by itself"),
        (["ring"], 501, "fastest-mixing", "up to 500 nodes"),
    ],
)
def test_an_optimizing_rule_is_refused_where_it_cannot_work(names, n, rule, cause):
    with pytest.raises(InputError, match=cause):
        build_topology([generate(name, n, seed=0, alone=False) for name in names], rule)
