"""`converged` means that the point is optimal, and "unbounded" and "infeasible" have evidence."""

import importlib.util
import re
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from scipy import sparse

import dsg_mpi
from dsg_mpi import L1, Ball, Box, InputError, Polyhedron, data_cost, quadratic_cost, regularized, simulate

HERE = {"engine": "local", "progress": "off", "nodes": 4, "graph": "ring"}


def uneven_table(scale=1e7, columns=2, rows=200):
    """The first column is `scale` times the others."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    y = X[:, 0] + 3 * X[:, 1] + 0.1 * rng.standard_normal(rows)
    X[:, 0] *= scale
    return X, y


def ridge_costs(X, y, l2=0.01):
    return [data_cost("ridge", X[k::4], y[k::4], rows=len(y), nodes=4, l2=l2) for k in range(4)]


def ridge_fit(X, y, l2=0.01):
    return np.linalg.solve(X.T @ X / len(y) + l2 * np.eye(X.shape[1]), X.T @ y / len(y))


class GradientsOnly:
    def __init__(self, cost):
        self.dimension, self.value, self.gradient = cost.dimension, cost.value, cost.gradient


class SoftThreshold:
    def __init__(self, weight):
        self.weight, self.steps = weight, []

    def __call__(self, x):
        return self.weight * abs(x).sum()

    def prox(self, x, step):
        self.steps.append(step)
        return np.sign(x) * np.maximum(abs(x) - step * self.weight, 0)


@pytest.mark.filterwarnings("ignore:no reference")
@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize("terms", [{}, {"l1": 0.01}, {"bounds": "-10:10"}, {"constraint": "ball:10"}])
def test_a_coefficient_that_a_large_column_froze_is_not_converged(terms, reference):
    result = simulate(ridge_costs(*uneven_table(1e9)), "ring", method="auto", reference=reference, **terms)
    assert abs(result.solution[1]) < 1e-6, "the true coefficient is about 3"
    assert result.status == "stalled" and "x[1]" in result.advice


@pytest.mark.parametrize("columns", [2, 30, 450])
@pytest.mark.parametrize("wrap", [lambda cost: cost, GradientsOnly])
def test_the_verdict_holds_in_any_dimension_with_or_without_a_hessian(columns, wrap):
    for scale, status in ((1e9, "stalled"), (1, "converged")):
        X, y = uneven_table(scale, columns)
        result = simulate(list(map(wrap, ridge_costs(X, y, 1))), "ring", method="auto", reference=False)
        assert result.status == status
        assert np.allclose(result.solution, ridge_fit(X, y, 1), atol=1e-4) == (status == "converged")


def test_the_test_takes_few_gradients_in_high_dimension():
    class Counted:
        dimension, calls = 20_000, 0

        def __init__(self, centre):
            self.centre, self.weights = centre, np.linspace(1, 4, self.dimension)

        def value(self, x):
            return self.weights @ (x - self.centre) ** 2 / 2

        def gradient(self, x):
            self.calls += 1
            return self.weights * (x - self.centre)

    costs = [Counted(1), Counted(3)]
    result = simulate(costs, "path", method="auto", reference=False, check_gradient=False)
    assert result.status == "converged" and result.solution == pytest.approx(2, rel=1e-4)
    assert costs[0].calls - result.gradients < 200


@pytest.mark.slow
def test_both_engines_give_one_verdict_and_the_test_sends_no_message_of_the_method():
    costs = [regularized(cost, L1(0.01)) for cost in ridge_costs(*uneven_table(1e9))[:3]]
    options = {"costs": costs, "graph": "path", "reference": False, "progress": "off"}
    here, there = (dsg_mpi.run(engine=engine, **options)["auto"] for engine in ("local", "mpi"))
    unjudged = dsg_mpi.run(engine="local", tol=0, iterations=here.iterations, **options)["auto"]
    assert here.status == there.status == "stalled" and "x[1]" in there.advice
    assert here.traffic.messages == there.traffic.messages == unjudged.traffic.messages
    assert here.gradients == unjudged.gradients and np.array_equal(here.iterates, unjudged.iterates)


@pytest.mark.parametrize("reference", [True, False])
def test_a_large_coordinate_does_not_hide_a_broken_bound_and_the_advice_mends_it(reference):
    first, *others = (quadratic_cost(np.eye(2), [1e7, b]) for b in (0, 5, 9))
    costs = [regularized(first, Box(upper=[np.inf, 1])), *others]
    result = simulate(costs, "path", reference=reference)
    assert result.violation > 0.01 and result.status == "stalled"
    again = simulate(costs, "path", reference=reference, tol=float(re.search(r"--tol (\S+),", result.advice)[1]))
    assert again.status == "converged" and again.solution == pytest.approx([1e7, 1], rel=1e-4)


@pytest.mark.parametrize("offset", [1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("tol", [1e-6, 1e-12])
def test_a_small_coordinate_beside_a_large_one_is_right_or_the_run_has_stalled(offset, tol):
    A = np.array([[1, 0.5], [0.5, 1]])
    costs = [quadratic_cost(k * A, [offset, b]) for k, b in ((1, 0), (2, 1), (3, 2))]
    result = simulate(costs, "path", method="auto", reference=False, tol=tol)
    assert result.status == "stalled" or result.solution[1] == pytest.approx(4 / 3, rel=2e-3)
    assert result.status == "converged" or offset * tol > 1e-3


@pytest.mark.parametrize("terms", [{}, {"bounds": "0:"}, {"l1": 1e-4}])
def test_an_exact_fit_with_coefficients_of_zero_is_converged(terms):
    X = np.random.default_rng(1).standard_normal((40, 4))
    result = simulate(ridge_costs(X, X @ [2, 0, 1, 0], 0), "ring", method="auto", reference=False, **terms)
    assert result.status == "converged" and result.solution == pytest.approx([2, 0, 1, 0], abs=1e-3)


@pytest.mark.parametrize("problem", ["logistic", "softmax"])
@pytest.mark.parametrize("how", ["all rows", "one category"])
def test_separable_classes_have_no_minimum(problem, how):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 2))
    y = (X[:, 0] > 0) * 1
    if how == "one category":
        y = rng.integers(2, size=40)
        X[:, 1] = y * (rng.random(40) < 0.3)
    options = {"problem": problem, "data": (X, y), "method": "auto-newton", "reference": False, **HERE}
    (result,) = dsg_mpi.run(l2=0, standardize=False, iterations=300, **options).runs
    assert result.status != "converged" and "no minimum" in result.advice
    assert dsg_mpi.run(l2=0.01, **options).runs[0].status == "converged"
    with pytest.warns(UserWarning, match="no reference optimum"):
        assert dsg_mpi.run(l2=0, standardize=False, iterations=10, **options | {"reference": True}).optimum is None


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_classes_that_overlap_or_a_bound_leave_a_minimum(convert):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 2))
    options = {"problem": "logistic", "l2": 0, "method": "auto", "intercept": False, **HERE}
    assert dsg_mpi.run(data=(convert(X), rng.integers(2, size=40)), **options).runs[0].status == "converged"
    assert dsg_mpi.run(data=(convert(X), (X[:, 0] > 0) * 1), bounds="-2:2", **options).runs[0].status == "converged"


def test_a_reference_that_is_worse_than_the_run_does_not_condemn_it():
    X, y = uneven_table(1)
    with pytest.warns(UserWarning, match="may not be the optimum"):
        result = simulate(ridge_costs(X, y), "ring", method="auto", optimum=ridge_fit(X, y) + 0.1)
    assert result.status == "converged" and "Disregard the errors" in result.advice


@pytest.mark.parametrize("wrap", [lambda cost: cost, GradientsOnly])
def test_a_bounded_problem_with_a_raw_date_has_a_reference(wrap):
    X, y = uneven_table()
    X[:, 0] += 1.7e9
    result = simulate(list(map(wrap, ridge_costs(X, y))), "ring", bounds="-10:10", check_gradient=False)
    assert result.optimum == pytest.approx(ridge_fit(X, y), rel=1e-6)
    assert result.status == "stalled" and "unbounded" not in result.advice


def test_a_far_bound_is_still_a_bound():
    class Ramp:
        dimension = 2

        def value(self, x):
            return (x[1] - 1) ** 2 / 2 - x[0]

        def gradient(self, x):
            return np.array([-1, x[1] - 1])

    result = simulate([regularized(Ramp(), Box(upper=1e20))] * 2, "path", reference=False, iterations=50)
    assert result.status == "max_iterations" and "unbounded" not in result.advice


@pytest.mark.filterwarnings("ignore:no reference")
@pytest.mark.parametrize("slope", [1e-6, 1e-10])
def test_planes_that_meet_far_away_are_not_infeasible(slope):
    bowl = quadratic_cost(np.eye(2), [0, 1])
    costs = [regularized(bowl, Polyhedron([1, 0], 0)), regularized(bowl, Polyhedron([-1, -slope], -slope * 1e3))]
    assert simulate(costs, "path", iterations=10).status == "max_iterations"  # The point (0, 1000) is in both.


@pytest.mark.parametrize("seed", range(6))
def test_sets_that_lie_apart_are_still_refused(seed):
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal(3)
    pair = [
        (Polyhedron(normal, 0), Polyhedron(-normal, -1)),
        (Ball(1), Box(rng.uniform(0.6, 1, 3))),
        (Box(1, 2), Box([3, 1.5, -1], 4)),
    ][seed % 3]
    with pytest.raises(InputError, match="cannot all hold"):
        simulate([regularized(quadratic_cost(np.eye(3), normal), term) for term in pair], "path")


@pytest.mark.parametrize(("scale", "iterations"), [(1, 20), (1, 1000), (1e9, 1000)])
def test_without_a_reference_a_users_prox_is_not_searched_with(scale, iterations):
    terms = [SoftThreshold(0.01) for _ in range(4)]
    costs = list(map(regularized, ridge_costs(*uneven_table(scale)), terms))
    result = simulate(costs, "ring", reference=False, iterations=iterations, check_gradient=False)
    assert result.status == ("stalled" if scale > 1 else "max_iterations" if iterations == 20 else "converged")
    assert len(terms[0].steps) <= result.iterations + 15 and max(terms[0].steps) < 100


def test_a_users_lasso_with_more_features_than_rows_is_converged():
    X, y = uneven_table(1, columns=40, rows=20)
    costs = [regularized(cost, SoftThreshold(0.05)) for cost in ridge_costs(X, y, 0)]
    x = cp.Variable(40)
    least = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y) / 40 + 0.2 * cp.norm1(x))).solve(cp.CLARABEL)
    result = simulate(costs, "ring", reference=False)
    assert result.status == "converged" and result.objective == pytest.approx(least, rel=1e-5)


def test_an_indicator_in_a_stack_adds_nothing_to_the_objective():
    inner = pyproximal.VStack([pyproximal.Box(0, 1), pyproximal.Box(-1, 0)], nn=[1, 1])
    stack = pyproximal.VStack([pyproximal.L1(sigma=0.5), inner], nn=[1, 2])
    result = simulate([regularized(quadratic_cost(np.eye(3), [2, 3, -0.5]), stack)] * 3, "ring")
    assert result.solution == pytest.approx([1.5, 1, -0.5], abs=1e-5)
    assert result.objective == pytest.approx(3 * (0.125 + 0.75 + 2), rel=1e-6)


def test_the_advice_for_raw_features_works():
    options = {"problem": "ridge", "data": uneven_table(1e9), "method": "auto", **HERE}
    (smooth,) = dsg_mpi.run(standardize=False, **options).runs
    (sparse_fit,) = dsg_mpi.run(standardize=False, l1=0.01, **options).runs
    assert "auto-newton" in smooth.advice and "auto-newton" not in sparse_fit.advice
    assert "--standardize" in sparse_fit.advice and "condition number 1e+00" not in sparse_fit.advice
    assert dsg_mpi.run(standardize=True, l1=0.01, **options).runs[0].status == "converged"
    assert dsg_mpi.run(standardize=False, **options | {"method": "auto-newton"}).runs[0].status == "converged"


def test_standardized_data_is_not_told_to_be_standardized():
    X, y = uneven_table(1)
    options = {"problem": "ridge", "data": (np.c_[X, X[:, 1] + 1e-3 * y], y), "l1": 1e-9, "standardize": True, **HERE}
    (result,) = dsg_mpi.run(l2=0, iterations=300, **options).runs
    assert "Raise --l2" in result.advice and "tandardize" not in result.advice
    assert dsg_mpi.run(l2=0.1, iterations=300, **options).runs[0].status == "converged"


@pytest.mark.filterwarnings("ignore:.*not exact")
def test_the_advice_names_no_method_that_would_be_refused():
    options = {"problem": "ridge", "data": uneven_table(1), **HERE}
    (result,) = dsg_mpi.run(l1=0.01, batch_size=5, tol=1e-6, iterations=30, **options).runs
    assert "gt-saga" not in result.advice and "--batch-size" in result.advice
    (result,) = dsg_mpi.run(method="robust-tracking", packet_loss=0.1, step=1e3, **options).runs
    assert result.status == "diverged" and "--method robust-balanced" in result.advice


def test_a_linear_program_that_the_method_cannot_solve_keeps_its_reference_and_is_not_converged():
    class Linear:
        dimension = 2

        def __init__(self, slopes):
            self.slopes = np.array(slopes, float)

        def value(self, x):
            return self.slopes @ x

        def gradient(self, x):
            return self.slopes.copy()

    rows = zip([[1, 2], [-2, 0], [-1, 0], [-1, 1]], [[-3, 1], [3, -2], [-3, 1], [-3, 0]], [2, 0, 0, 1], strict=True)
    costs = [regularized(Linear(c), Polyhedron(G, h)) for c, G, h in rows]
    result = simulate(costs, "star", bounds=(-5, 5), iterations=300)
    assert result.optimum == pytest.approx([0, 0], abs=1e-9)
    assert result.status != "converged" or result.objective == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_seeded_search_finds_no_wrong_verdict():
    spec = importlib.util.spec_from_file_location("search", Path(__file__).parents[2] / "scripts/search_consensus.py")
    search = sys.modules["search"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(search)
    found = [search.outcome(seed, iterations=600) for seed in range(48)]
    assert not [about for outcome, about in found if outcome in ("wrong but converged", "refused")]
    assert sum(outcome == "right" for outcome, _ in found) >= 24


@pytest.mark.filterwarnings("ignore:no reference")
def test_huber_on_columns_with_large_offsets_is_not_measured_against_a_wrong_point():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((80, 3))
    y = Z @ [1, 2, 3] + rng.standard_normal(80)
    X = Z * 10.0 ** rng.integers(0, 4, 3) + 10.0 ** rng.integers(5, 10, 3)
    x = cp.Variable(4)
    least = cp.Problem(cp.Minimize(cp.sum(cp.huber(Z @ x[:3] + x[3] - y)) / 160)).solve(cp.CLARABEL)
    options = {"l2": 0, "standardize": False, "intercept": True, "iterations": 500, **HERE}
    results = dsg_mpi.run(problem="huber", data=(X, y), method="auto-newton", **options)
    assert results.runs[0].status == "converged" and results.runs[0].objective == pytest.approx(least, rel=1e-6)
    assert results.about["optimal_objective"] in (None, pytest.approx(least, rel=1e-6))
