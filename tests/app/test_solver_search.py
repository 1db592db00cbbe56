"""Seeded random uses of a Solver, against dense recursions, closed forms and CVXPY."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from coupled_cases import by_cvxpy, random_problem
from oracles import Dense, assert_close

from dsg_mpi import Box, Impairments, Solver, quadratic_cost, regularized


def costs_of(p):
    return list(map(quadratic_cost, p.A, p.b))


def dense(method, W, alpha, x, gradient):
    """The papers' recursions, in which each iteration takes the gradient of the costs that hold at that time."""
    lazy, old, old_g, u = (np.eye(len(W)) + W) / 2, None, 0, np.zeros_like(x)
    while True:
        g = gradient(x)
        if method == "tracking":
            u = W @ u + g - old_g
            new = W @ x - alpha * u
        elif method == "extra":
            new = W @ x - alpha * (g - old_g) + (0 if old is None else x - lazy @ old)
        elif method == "nids":
            new = W @ (x - alpha * (g - old_g) + (0 if old is None else x - old))
        else:
            new = W @ x - alpha * g
        old, old_g, x = x, g, new
        yield x


@pytest.mark.parametrize("seed", range(8))
def test_any_order_of_calls_follows_the_dense_recursion(seed):
    rng, method = np.random.default_rng(seed), ["tracking", "extra", "nids", "dgd"][seed % 4]
    graph = nx.random_labeled_tree(int(rng.integers(2, 7)), seed=seed)
    p, observer = Dense.random(graph, 3, seed), bool(rng.integers(2))
    x, count = p.zero, 0
    iterates = dense(method, p.W, 0.002, x, lambda x: p.grad(x))
    with Solver(costs_of(p), graph, method=method, step=0.002, observer=observer) as solver:
        for call in rng.choice(["step", "update", "result"], 30):
            if call == "step":
                solver.step(more := int(rng.integers(20)))
                x, count = [x, *(next(iterates) for _ in range(more))][-1], count + more
                np.testing.assert_allclose(solver.x, x, rtol=1e-9)
            elif call == "update":
                solver.update(costs_of(p := Dense.random(graph, 3, rng.integers(10**6))))
            else:
                result = solver.result()
                assert_close(result.optimum, p.optimum)
                assert (result.iterations, result.relative_error) == (count, pytest.approx(p.error(x)))
                mean = np.tile(x.mean(axis=0), (p.n, 1))
                assert result.objective == pytest.approx(np.sum((mean - p.b) * p.grad(mean)) / 2)
                assert not observer or result.history["iteration"].tolist() == list(range(count + 1))


CONDITIONS = [
    ("auto", {}),
    ("auto", {"link_failure": 0.3, "sleep": 0.1}),
    ("auto-newton", {"link_failure": 0.2}),
    ("dsg-balanced", {"compress": "quantize:8"}),
    ("robust-balanced", {"packet_loss": 0.2}),
    ("robust-tracking", {"packet_loss": 0.2, "sleep": 0.2}),
    ("nids", {"sleep": 0.2}),
    ("admm", {}),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(CONDITIONS)))
def test_results_change_no_bit_and_the_last_costs_are_solved_on_a_bad_network(seed):
    rng, (method, faults) = np.random.default_rng(seed), CONDITIONS[seed % len(CONDITIONS)]
    graph, is_boxed = nx.cycle_graph(int(rng.integers(3, 6))), method in ("auto", "nids", "admm") and rng.random() < 0.5

    def draw():
        h, b, upper = rng.uniform(1, 9, (len(graph), 3)), rng.normal(size=(len(graph), 3)), rng.normal()
        costs, best = list(map(quadratic_cost, map(np.diag, h), b)), (h * b).sum(axis=0) / h.sum(axis=0)
        if is_boxed:
            return [regularized(costs[0], Box(upper=upper)), *costs[1:]], np.minimum(best, upper)
        return costs, best

    costs, best = draw()
    options = {"method": method, "impairments": Impairments(**faults), "tol": 1e-8, "lipschitz": 9, "convexity": 1}
    with Solver(costs, graph, **options) as plain, Solver(costs, graph, observer=True, **options) as watched:
        for count in rng.choice([0, 1, 3, 8, 50, 400], 6):
            costs, best = draw()
            for solver in (plain, watched):
                solver.step(count)
                solver.update(costs)
            assert watched.result().status == "max_iterations"
        for solver in (plain, watched):
            solver.step(20_000)
        assert plain.x.tobytes() == watched.x.tobytes()
        assert plain.result().status == "converged"
        np.testing.assert_allclose(plain.x, np.tile(best, (len(graph), 1)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_participants_reach_cvxpys_least_cost_after_updates(seed):
    rng, (first, graph) = np.random.default_rng(seed), random_problem(seed)

    def changed(each):
        A, b = each.shared_at_most
        linear = each.linear * rng.uniform(-1, 3, len(each.linear))
        return replace(each, linear=linear, upper=each.upper * rng.uniform(1, 2), shared_at_most=(A, b + abs(b) / 9))

    with Solver(first, graph, tol=1e-6, impairments=Impairments(link_failure=0.2 * (seed % 2))) as solver:
        for count in rng.choice([0, 1, 7, 60, 300], 3):
            solver.step(count)
            solver.update(participants := list(map(changed, first)))
        solver.step(30_000)
        result = solver.result()
    assert result.status == "converged"
    assert result.objective == pytest.approx(by_cvxpy(participants)[0], rel=1e-3)
