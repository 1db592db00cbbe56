"""The self-tuning methods: their equations, what they must not depend on, and what they must survive."""

from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pytest

from dsg_mpi import Impairments, Partition, paper_cost, simulate
from dsg_mpi.methods import built_in
from dsg_mpi.methods.tuning import PROBES
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import LOSSES
from dsg_mpi.problems.costs.quadratic import Quadratic

both = pytest.mark.parametrize("method", ["dsg-balanced", "auto"])

KITE = nx.Graph([(0, 1), (0, 2), (0, 3), (1, 2), (3, 4), (2, 4)])


@dataclass
class Formula:
    """A user's cost: it gives no Lipschitz constant."""

    dimension: int
    value: Any
    gradient: Any


def paper_costs(n, scale=1.0, shift=0.0, stretch=1.0):
    costs = [paper_cost(node) for node in range(n)]
    return [Quadratic(scale * cost.A, stretch * (cost.b - shift)) for cost in costs]


def optimum(costs):
    return np.linalg.solve(sum(cost.A for cost in costs), sum(cost.A @ cost.b for cost in costs))


def ill_conditioned(n, kappa, seed=0):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    spectra = np.geomspace(1, kappa, 6) * rng.uniform(0.5, 1.5, (n, 6))
    return [Quadratic((Q * spectrum) @ Q.T, rng.uniform(1, 31, 6)) for spectrum in spectra]


def rounds(costs, graph, method, **options):
    result = simulate(costs, graph, method=method, **{"target_error": 1e-6, "iterations": 10_000} | options)
    assert result.status == "converged", (result.status, result.relative_error)
    return result.rounds_to_target


def iterate(costs, graph, method, iterations, **options):
    return simulate(costs, graph, method=method, iterations=iterations, tol=0, **options)


class Dense:
    """The documented equations on whole matrices, for quadratic costs and x⁰ = 0."""

    def __init__(self, costs, W):
        self.A, self.b = np.array([c.A for c in costs]), np.array([c.b for c in costs])
        self.links = W - np.diag(np.diag(W))
        self.load = self.links.sum(axis=1)
        self.x = np.zeros_like(self.b)
        self.u = self.gradient(self.x)
        powers = [np.linalg.matrix_power(A, PROBES - 1) @ g for A, g in zip(self.A, self.u, strict=True)]
        self.L = self.norm(self.times(powers)) / self.norm(powers)
        self.caution, self.activity, self.lowest = np.ones_like(self.L), 0 * self.L, None

    def times(self, v):
        return np.einsum("nij,nj->ni", self.A, v)

    def gradient(self, x):
        return self.times(x - self.b)

    @staticmethod
    def norm(v):
        return np.linalg.norm(v, axis=1, keepdims=True)

    @staticmethod
    def laplacian(links):
        return np.diag(links.sum(axis=1)) - links

    def move(self, s, sigma, pace, fade):
        self.x, self.u = self.x + s, self.u + self.times(s)
        self.activity = np.maximum(sigma * self.norm(s), (1 - 0.03 * pace) * self.activity)
        if self.lowest is None:
            self.lowest = self.activity.copy()
        for i, rise in enumerate((self.activity / self.lowest).ravel()):
            self.caution[i] += 0.004
            if not 1 < rise <= 10:
                self.caution[i] = np.maximum(1, self.caution[i] * (2 if rise > 10 else rise**0.3))
                self.lowest[i] = self.activity[i]
        self.L = np.maximum(self.L * np.exp(-fade / self.caution), self.norm(self.times(s)) / self.norm(s))

    def balanced(self, iterations):
        W = np.eye(len(self.x)) - self.laplacian(self.links / np.maximum(1, self.load + self.load[:, None]))
        sigma, mean_r, mean_s = 4 * self.L, 0, 0
        for _ in range(iterations):
            pace = np.minimum(1, 16 * self.L / sigma)
            r = W @ self.x - self.x
            s, self.u = r - self.u / sigma, W @ self.u
            mean_r, mean_s = ((1 - 0.3 * pace) * m + 0.3 * pace * v for m, v in ((mean_r, r), (mean_s, s)))
            vote = np.log(np.clip(self.norm(mean_r) / (1.8 * self.norm(mean_s)), np.exp(-2), np.e))
            self.move(s, sigma, pace, 0.1)
            sigma = np.maximum(W @ sigma * np.exp(0.2 * pace * vote / self.caution), 4 * self.L)
        return self.x

    def auto(self, iterations):
        W = np.eye(len(self.x)) - self.laplacian(self.links)
        sigma, v, past = self.L, self.x, np.array([self.x, self.u, self.u])
        for k in range(1, iterations + 1):
            slack = self.load[:, None] / sigma
            self.u = rho = self.u + self.laplacian(1.2 * self.links / (slack + slack.T)) @ (v - self.u / sigma)
            tau = np.minimum(1, sigma / self.L)
            pace = np.minimum(1, np.minimum(1.5 * sigma / self.L, 2.5 * self.L / sigma))
            S, Y, R = changes = np.array([self.x, self.gradient(self.x), rho]) - past
            past = past + 0.4 * pace * changes
            vote = np.ones_like(sigma)
            for i in np.flatnonzero((S * rho).sum(axis=1) <= 0):
                SY, SR = S[i] @ Y[i], S[i] @ R[i]
                vote[i] = min(1, 4 * (0.4 * SY - SR) / (abs(SY) + abs(SR))) if k > 1 else -4
            v, fade = v - rho / sigma, 0.02 * np.minimum(1, 2.5 * self.L / sigma)
            self.move(tau * (v - self.x - (1 - tau) * rho / sigma), sigma, pace, fade)
            sigma = np.maximum(W @ sigma * np.exp(0.05 * pace * vote / self.caution), 9 * self.L / (9 + k))
        return self.x


@both
@pytest.mark.parametrize("laziness", [1, 2])
@pytest.mark.parametrize("costs", [paper_costs(5), ill_conditioned(5, 1000)], ids=["paper", "ill"])
def test_follows_its_dense_form(method, laziness, costs):
    W = np.zeros((5, 5))
    for i, j in KITE.edges:
        W[i, j] = W[j, i] = 1 / (laziness * (1 + max(KITE.degree[i], KITE.degree[j])))
    W += np.diag(1 - W.sum(axis=1))
    dense = Dense(costs, W)
    expected = dense.auto(15) if method == "auto" else dense.balanced(15)
    np.testing.assert_allclose(iterate(costs, KITE, method, 15, weights=W).iterates, expected, atol=1e-6)


@both
def test_takes_one_round_and_one_gradient_an_iteration_and_no_constants(method):
    short, long = (iterate(paper_costs(5), KITE, method, k) for k in (10, 30))
    assert (long.rounds, long.gradients - short.gradients, long.constants) == (30, 20, {})


@both
def test_ignores_the_scale_of_the_costs_and_of_x(method):
    plain = rounds(paper_costs(5), KITE, method)
    for change in ({"scale": 1e-6}, {"scale": 1e6}, {"stretch": 1e-6}, {"stretch": 1e6}):
        assert rounds(paper_costs(5, **change), KITE, method) == pytest.approx(plain, rel=0.1)


@both
@pytest.mark.parametrize("weights", ["paper", "metropolis", "max-degree", "nearly periodic"])
def test_works_with_any_weights(method, weights):
    graph = nx.complete_bipartite_graph(4, 4)
    if weights == "nearly periodic":
        weights = 0.001 * np.eye(8) + 0.999 / 4 * nx.to_numpy_array(graph)
    assert rounds(paper_costs(8), graph, method, weights=weights) < 300


@both
@pytest.mark.parametrize("n", [1, 2])
def test_works_on_the_smallest_networks(method, n):
    assert rounds(paper_costs(n), nx.path_graph(n), method) < 300


@both
def test_returns_to_a_start_at_the_optimum(method):
    costs = paper_costs(5)
    assert iterate(costs, KITE, method, 600, start=optimum(costs)).relative_error < 1e-10


@both
def test_stays_put_where_every_gradient_is_zero(method):
    assert not iterate(paper_costs(5, stretch=0.0), KITE, method, 50).iterates.any()


@pytest.mark.slow
@both
@pytest.mark.parametrize("gradients_vanish", [False, True])
def test_reaches_an_optimum_of_zero(method, gradients_vanish):
    costs = paper_costs(5, shift=optimum(paper_costs(5)), stretch=0.0 if gradients_vanish else 1.0)
    assert abs(iterate(costs, KITE, method, 1500, start=np.ones(10)).iterates).max() < 1e-11


@pytest.mark.slow
@both
def test_neither_drifts_nor_bursts_long_past_convergence(method):
    history = iterate(paper_costs(5), KITE, method, 10_000).history
    assert history["relative_error"][history["iteration"] > 1000].max() < 1e-11


@both
def test_recovers_from_a_step_a_thousand_times_too_long(method):
    class Upset(built_in(method)):
        taken = 0

        def step(self, node, state):
            self.taken += 1
            if self.taken == 10:
                state.sigma, state.curvature = state.sigma / 1000, state.curvature / 1000
            super().step(node, state)

    assert rounds(paper_costs(5), KITE, Upset()) < 4 * rounds(paper_costs(5), KITE, method)


@both
def test_follows_curvature_that_grows(method):
    def quartic(centre):
        return Formula(2, lambda x: (x**4).sum() / 4 + x @ (x / 200 - centre), lambda x: x**3 + x / 100 - centre)

    centres = np.random.default_rng(0).uniform(500, 2000, (5, 2))
    assert rounds([quartic(centre) for centre in centres], KITE, method) < 1500


@both
@pytest.mark.parametrize("start", [-15.0, 10.0])
def test_copes_with_an_exponential_wall(method, start):
    def poisson(counts):
        return Formula(2, lambda x: np.exp(x).sum() - counts @ x, lambda x: np.exp(x) - counts)

    counts = np.random.default_rng(0).uniform(1, 50, (5, 2))
    with np.errstate(over="ignore"):
        result = iterate([poisson(row) for row in counts], KITE, method, 800, start=np.full(2, start))
    np.testing.assert_allclose(result.solution, np.log(counts.mean(axis=0)), rtol=1e-6)


@both
def test_carries_nodes_with_no_curvature(method):
    zero = Formula(10, lambda x: 0.0, np.zeros_like)
    linear = Formula(10, lambda x: 50 * x.sum(), lambda x: np.full(10, 50.0))
    assert rounds([*paper_costs(2), zero, linear, zero], nx.path_graph(5), method) < 3000


@both
@pytest.mark.parametrize("loss", LOSSES)
def test_fits_unstandardized_data_with_a_node_of_one_row(method, loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 3)) * [100, 200, 400] + 50
    y = X @ [0.03, -0.01, 0.01] + 4 * rng.standard_normal(60)
    y = {"logistic": np.sign(y), "softmax": np.digitize(y, [-2, 3])}.get(loss, y)
    shared = {"all_rows": 60, "l2_share": 20.0, "outputs": 3 if loss == "softmax" else 1}
    shards = np.split(np.arange(60), [1, 10, 25, 40])
    rounds([LinearModel(X[rows], y[rows], LOSSES[loss](), **shared) for rows in shards], KITE, method)


@pytest.mark.slow
@both
@pytest.mark.parametrize("graph", ["ring", "star", "complete"])
def test_loses_little_to_failing_links(method, graph):
    failing = rounds(paper_costs(8), graph, method, impairments=Impairments(link_failure=0.3))
    assert failing <= 4 * rounds(paper_costs(8), graph, method)


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    "faults",
    [{"partition": [Partition(start=10, rounds=200)]}, {"sleep": 0.2}, {"compress": "top-k:3"}],
    ids=["partition", "sleep", "top-k"],
)
def test_stays_exact_on_other_bad_networks(method, faults):
    assert rounds(paper_costs(5), KITE, method, impairments=Impairments(**faults)) < 1500


@pytest.mark.slow
@both
@pytest.mark.parametrize("seed", range(4))
def test_solves_random_instances(method, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 10))
    scales = 10 ** (rng.uniform(-6, 6) + rng.uniform(0, 1, n))
    costs = [Quadratic(s * c.A, c.b) for s, c in zip(scales, ill_conditioned(n, 30, seed), strict=True)]
    rounds(costs, nx.barabasi_albert_graph(n, 2, seed=seed), method, weights="metropolis")


def test_balanced_saves_more_than_the_paper_claims():
    baseline, balanced = (
        rounds(paper_costs(30), "geometric", method, target_error=0.01) for method in ("tracking", "dsg-balanced")
    )
    assert balanced < 0.6 * baseline


def test_auto_takes_up_momentum_on_ill_conditioned_costs():
    # Without momentum, a condition number of 10,000 takes tens of thousands of rounds.
    assert rounds(ill_conditioned(5, 1e4), KITE, "auto") < 3000
