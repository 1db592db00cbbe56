"""`auto-newton` against its dense form and scikit-learn, from hard starts, and on bad networks."""

import networkx as nx
import numpy as np
import oracles
import pytest
from cases import K, Own, P, costs, scikit, split_costs
from launching import assert_refused, dsg, iterates, run
from oracles import Dense, assert_close, first
from resuming import assert_same_run, resume
from scipy import optimize, sparse, special
from sklearn import datasets

import dsg_mpi
from dsg_mpi import Impairments, InputError, data_cost, simulate
from dsg_mpi.core.outline import Outline
from dsg_mpi.methods.newton import AutoNewton


def solve(shares, graph="ring", method="auto-newton", **options):
    return simulate(shares, graph, method=method, **{"reference": False, "tol": 1e-8, "iterations": 1000} | options)


def assert_solved(result, expected, rounds):
    assert (result.status, result.rounds <= rounds) == ("converged", True), result.rounds
    assert np.linalg.norm(result.iterates - expected, axis=1).max() < 1e-6 * np.linalg.norm(expected)


class DenseSoftmax(Dense):
    """Three classes on three features, with the smoothed curvature written out row by row."""

    def __init__(self, graph, shared):
        super().__init__(graph, np.tile(np.eye(9), (len(graph), 1, 1)), np.zeros((len(graph), 9)))
        rng = np.random.default_rng(1)
        self.X, self.y = rng.normal(size=(self.n, 12, 3)) * [1, 5, 0.2], rng.integers(3, size=(self.n, 12))
        self.shared, self.rows = shared, 12 * self.n

    def scores(self, x):
        return np.einsum("nrf,ncf->nrc", self.X, x.reshape(-1, 3, 3))

    def grad(self, x):
        slopes = special.softmax(self.scores(x), axis=2) - np.eye(3)[self.y]
        return np.einsum("nrc,nrf->ncf", slopes, self.X).reshape(-1, 9) / self.rows + 0.01 / self.n * x

    def curvature(self, x, earlier):
        moves = self.scores(x if earlier is None else (x - earlier) / 2)
        H = 0.01 / self.n * np.tile(np.eye(9), (self.n, 1, 1))
        for node, row in np.ndindex(self.y.shape):
            T = np.sqrt(1 + np.ptp(moves[node, row]) ** 2)
            p, features = special.softmax(self.scores(x)[node, row] / T), self.X[node, row]
            classes = np.eye(3) * (1 - p @ p) / 2 if self.shared else np.diag(p) - np.outer(p, p)
            H[node] += np.kron(classes, np.outer(features, features)) / T / self.rows
        return H


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("metric", "gap"), [("full", 4), ("features", 10), ("diagonal", 4)])
def test_each_metric_equals_its_dense_form_on_softmax(metric, gap, form):
    p = DenseSoftmax(P.graph, shared=metric == "features")
    shares = [
        data_cost("softmax", form(X), y, rows=p.rows, nodes=p.n, classes=3) for X, y in zip(p.X, p.y, strict=True)
    ]
    result = solve(shares, p.graph, f"auto-newton@metric={metric}", iterations=K, tol=0)
    assert_close(result.iterates, first(K, oracles.auto_newton(p, metric == "diagonal", gap))[-1], 1e-9)


def test_matrices_are_counted_on_each_link():
    result = solve(costs(P), P.graph, iterations=K, tol=0)
    # Two triangles at iterations 0, 4, 8 and 12; ψ, two numbers and the flag in each iteration; one round at first.
    sent = 8 * (4 * 2 * P.d * (P.d + 1) // 2 + K * (P.d + 3) + 2)
    assert (result.rounds, result.gradients, result.constants) == (K + 1, K + 1, {})
    assert result.traffic.links[:, 2:4].tolist() == 10 * [[K + 1 + 8, sent]]
    assert result.traffic.bytes == 10 * sent


@pytest.mark.parametrize(
    ("name", "nodes", "how", "distance", "rounds"),
    [("breast_cancer", 8, "even", 0, 250), ("breast_cancer", 8, "sorted", 100, 400), ("wine", 3, "sorted", 100, 400)],
)
def test_raw_nearly_separable_classes_are_solved_from_near_and_far(name, nodes, how, distance, rounds):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    expected = scikit(X, y)
    start = distance * np.random.default_rng(0).normal(size=len(expected))
    shares = split_costs("softmax" if y.max() > 1 else "logistic", X, y, nodes, how)
    assert_solved(solve(shares, start=start), expected, rounds)


@pytest.mark.parametrize("own", [False, True])
def test_huber_is_solved_from_its_flat_part(own):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    shares = split_costs("huber", X, y, 6)
    assert (abs(y) > 1).all()
    result = solve([Own(cost) for cost in shares] if own else shares)
    assert result.status == "converged"
    # With the rows outside the bend known, the optimum solves a linear system.
    residuals = X @ result.solution - y
    inside = abs(residuals) <= 1
    right = X[inside].T @ y[inside] - X[~inside].T @ np.sign(residuals[~inside])
    assert_solved(result, np.linalg.solve(X[inside].T @ X[inside] + np.eye(10), right), 600)


def test_one_row_a_node_needs_no_penalty():
    X, y = (part[:16] for part in datasets.load_diabetes(return_X_y=True, scaled=False))
    assert_solved(solve(split_costs("ridge", X, y, 16, l2=0), "grid"), np.linalg.lstsq(X, y)[0], 700)


def test_the_units_of_the_features_do_not_change_the_iterates():
    X, y = datasets.load_wine(return_X_y=True)
    X, units = X[:, :4], np.array([1e3, 1e-3, 30, 0.1])
    plain, scaled = (
        solve(split_costs("softmax", Z, y, 5, l2=0), iterations=30, tol=0).iterates for Z in (X, X * units)
    )
    assert_close(scaled * np.tile(units, 3), plain, 1e-7)


@pytest.mark.parametrize("start", [[-30.0, -30, -30], [-1000.0, 5, 50]])
def test_flat_sides_and_walls_of_a_users_cost_are_survived(start):
    class Bent:
        dimension = 3

        def __init__(self, centre):
            self.centre = centre

        def value(self, x):
            return np.exp(x[1]) - self.centre * x[1] + np.logaddexp(x - self.centre, self.centre - x).sum()

        def gradient(self, x):
            return np.tanh(x - self.centre) + np.array([0, np.exp(x[1]) - self.centre, 0])

    shares = [Bent(centre) for centre in (1.0, 2.0, 4.0)]
    expected = optimize.root(lambda x: sum(cost.gradient(x) for cost in shares), [2, 1, 2], tol=1e-14).x
    assert_solved(solve(shares, start=start, check_gradient=False), expected, 1000)


def test_a_move_that_goes_too_far_is_taken_back():
    """A Hessian that is too flat everywhere, and that no probe along the first step exposes."""
    shares = [dsg_mpi.quadratic_cost(np.diag([1.0, 1e6]), [1.0, side * 1e-12]) for side in (1, -1, 2)]
    shares = [Own(cost, lambda x: np.eye(2)) for cost in shares]
    result = solve(shares, check_gradient=False, reference=True, tol=0, iterations=40)
    assert result.history["relative_error"].max() <= 1


def test_a_gradient_that_is_no_number_is_not_convergence():
    class Breaks(Own):
        def gradient(self, x):
            return super().gradient(x) * (1 if self.calls < 20 else np.nan)

    assert solve([Breaks(cost) for cost in costs(P)], P.graph, check_gradient=False).status == "diverged"


def test_a_users_hessian_is_used_or_else_estimated_from_counted_gradients():
    def count(has_hessian, iterations):
        shares = [Own(cost, cost.hessian if has_hessian else None) for cost in costs(P)]
        result = solve(shares, P.graph, iterations=iterations, tol=0, check_gradient=False, observer=False)
        expected = first(iterations, oracles.auto_newton(P))[-1]
        assert_close(result.iterates, expected, 1e-10 if has_hessian else 1e-6)
        return np.array([result.gradients, np.mean([cost.calls for cost in shares])])

    # The checks before and after a run take gradients too, so only differences can be compared.
    given, estimated = count(True, K), count(False, K)
    assert estimated - given == pytest.approx([4 * P.d, 4 * P.d])
    assert given - count(True, 1) == pytest.approx(2 * [K - 1 + 3 * 3])


@pytest.mark.parametrize(
    ("hessian", "phrase"),
    [
        (lambda x: 2 * P.A[0], "Hessian check failed"),
        (lambda x: x, r"shape \(4,\)"),
        (lambda x: "A", "finite real"),
        (lambda x: 1 / 0, "raises ZeroDivisionError"),
    ],
)
def test_a_wrong_hessian_is_set_aside_with_a_warning(hessian, phrase):
    with pytest.warns(UserWarning, match=f"node 0.*{phrase}|{phrase}.*node 0"):
        result = solve([Own(cost, hessian) for cost in costs(P)], P.graph)
    assert_solved(result, P.optimum, 200)


def test_a_hessian_that_takes_no_point_is_left_alone():
    assert_solved(solve([Own(cost, lambda: None) for cost in costs(P)], P.graph), P.optimum, 200)


def test_wide_sparse_data_gets_a_diagonal_metric_that_undoes_its_scales():
    X = sparse.random_array((3000, 2500), density=0.004, rng=0, format="csr") * np.geomspace(1, 30, 2500)
    y = np.random.default_rng(0).integers(2, size=3000)
    shares, expected = split_costs("logistic", X.tocsr(), y, 3, l2=0.01), scikit(X.tocsr(), y, 1 / 30)
    result = solve(shares)
    assert_solved(result, expected, solve(shares, method="auto").rounds)
    assert result.traffic.bytes < 2 * result.rounds * 6 * 8 * 2500


@pytest.mark.parametrize(
    ("outline", "phrase"),
    [
        (Outline(650, 10, True, 1, 2), "full metric, a 650 x 650"),
        (Outline(7840, 10, True, 1, 2), "features, a 784 x 784"),
        (Outline(650, 10, True, 1000, 2000), "features, a 65 x 65"),
        (Outline(50_000, 1, True, 1, 2), "diagonal"),
        (Outline(20, 1, False, 1, 2), "estimated from gradients"),
    ],
)
def test_the_metric_fits_the_problem_and_is_named(outline, phrase):
    assert phrase in AutoNewton().fitted(outline).notes()[0]


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"impairments": Impairments(compress="float32")}, "compressed messages.*--method auto"),
        ({"impairments": Impairments(packet_loss=0.1)}, "packet loss.*robust-balanced"),
        ({"graph": "directed-ring"}, "directed"),
        ({"method": "auto-newton@metric=exact"}, "full, features, diagonal"),
    ],
)
def test_what_it_cannot_serve_is_refused(options, phrase):
    with pytest.raises(InputError, match=phrase):
        solve(costs(P), **options)


def test_matrices_that_would_not_fit_are_refused_on_all_ranks(tmp_path):
    (tmp_path / "wide").write_text("1 1:1 900000:1\n-1 2:1\n")
    flags = ["--problem", "logistic", "--data", tmp_path / "wide", "--method", "auto-newton@metric=full"]
    assert_refused(dsg("run", *flags, "--out", tmp_path / "out", ranks=2), "GiB", "@metric=diagonal")


NETWORKS = {
    "clean": ["--graph", "star"],
    "failing": ["--graph", "ring", "--link-failure", 0.3, "--burst", 3, "--sleep", 0.2],
    "sequence": ["--graph-sequence", "star,path", "--graph-period", 3],
}


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_the_engines_agree_and_a_resumed_run_ends_on_the_same_bits(tmp_path, network):
    X, y = datasets.load_iris(return_X_y=True)
    np.savez(tmp_path / "iris.npz", X=X, y=y)
    methods = ["auto-newton", "auto-newton@metric=features"]
    flags = ["--problem", "softmax", "--data", tmp_path / "iris.npz", "-n", 4, *NETWORKS[network], "--tol", 0]
    flags += ["--method", ",".join(methods)]
    ranks = run(tmp_path / "whole", *flags, "--iterations", 25)
    local = run(tmp_path / "local", *flags, "--iterations", 25, "--engine", "local")
    assert any("12 x 12" in note for note in ranks["notes"])
    for method, ours, theirs in zip(methods, ranks["runs"], local["runs"], strict=True):
        assert_close(iterates(tmp_path / "whole")[method], iterates(tmp_path / "local")[method], 1e-8)
        assert (ours["rounds"], ours["gradients"]) == (theirs["rounds"], theirs["gradients"])
        assert ours["traffic"]["links"] == theirs["traffic"]["links"]
    # The break falls between the two halves of a refresh.
    run(tmp_path / "broken", *flags, "--iterations", 13)
    resume(tmp_path / "broken", "--iterations", 25)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.parametrize(
    "network",
    [
        {"graph": "ring", "link_failure": 0.5},
        {"graph": "star", "link_failure": 0.2, "burst": 10},
        {"graph": "ring", "sleep": 0.3, "sleep_length": 5},
        {"graph_sequence": ["star", "path"], "graph_period": 2},
    ],
)
def test_it_stays_exact_while_links_come_and_go(network):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    options = {"method": "auto-newton", "engine": "local", "tol": 1e-8, "iterations": 1000, "progress": "off"}
    results = dsg_mpi.run(costs=split_costs("logistic", X, y, 6, "sorted"), **network, **options)
    assert_solved(results["auto-newton"], scikit(X, y), 1000)


@pytest.mark.parametrize(("graph", "phrase"), [(nx.cycle_graph(5), "next round"), ("directed-ring", "undirected")])
def test_a_side_message_cannot_be_opened_early_or_sent_one_way(graph, phrase):
    class Hasty(dsg_mpi.Method):
        name, tolerates = "hasty", frozenset(dsg_mpi.Condition)

        def init(self, node, x):
            return dsg_mpi.State(x, 1.0)

        def step(self, node, state):
            node.enclose(state.x, node.weights > 0)()

    with pytest.raises(dsg_mpi.RunError, match=phrase):
        solve(costs(P), graph, Hasty, tol=0)
