"""Data problems against scikit-learn, and users' own costs."""

import csv

import numpy as np
import pytest
from launching import ROOT, assert_refused, dsg, iterates, run
from scipy import optimize, sparse, special
from sklearn.datasets import dump_svmlight_file, load_iris, make_classification, make_regression
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler

from dsg_mpi import paper_cost, simulate
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import LOSSES

COSTS = ROOT / "tests/programs/costs.py"
FAST = ["--method", "nids", "--tol", 1e-9, "--l2", 0.1]


def logistic_optimum(X, y):
    return LogisticRegression(C=1 / (0.1 * len(y)), fit_intercept=False, solver="newton-cg", tol=1e-13).fit(X, y).coef_


def assert_solves(summary, expected):
    (result,) = summary["runs"]
    assert np.linalg.norm(result["solution"] - expected.ravel()) < 1e-7 * np.linalg.norm(expected)
    assert result["relative_error"] < 1e-8  # so the reference agrees with the oracle too


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [["-n", 4, "--split", "sorted"], ["-n", 7, "--split", "dirichlet", "--engine", "local"]], ids=str
)
def test_sparse_logistic_regression(tmp_path, flags):
    X, y = make_classification(120, 12, random_state=0)
    X[np.abs(X) < 0.8] = 0
    dump_svmlight_file(X, y, str(tmp_path / "data"), zero_based=False)
    summary = run(tmp_path / "out", "--problem", "logistic", "--data", tmp_path / "data", *FAST, *flags)
    assert_solves(summary, logistic_optimum(X, y))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["mpi", "local"])
@pytest.mark.parametrize("name", ["all.csv", "part-{rank}.csv"])
def test_softmax_on_a_table_whole_or_in_one_file_a_node(tmp_path, engine, name):
    iris = load_iris()
    table = [[*row, iris.target_names[label]] for row, label in zip(iris.data, iris.target, strict=True)]
    for file, rows in {"all": table, "part-0": table[:50], "part-1": table[50:80], "part-2": table[80:]}.items():
        with open(tmp_path / f"{file}.csv", "w", newline="") as stream:
            csv.writer(stream).writerows([[*"abcd", "kind"], *rows])
    flags = ["--problem", "softmax", "--data", tmp_path / name, "--label", "kind", "-n", 3, "--engine", engine]
    X = np.column_stack([StandardScaler().fit_transform(iris.data), np.ones(150)])
    expected = logistic_optimum(X, iris.target)
    assert_solves(run(tmp_path / "out", *flags, *FAST), expected)

    with open(tmp_path / "out/coefficients.csv") as stream:
        raw = np.array([float(row["in_data_units"]) for row in csv.DictReader(stream)]).reshape(3, 5)
    np.testing.assert_allclose(np.column_stack([iris.data, np.ones(150)]) @ raw.T, X @ expected.T, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["ridge", "huber"])
def test_regression(tmp_path, problem):
    X, y = make_regression(80, 5, noise=20, random_state=1)
    y /= 20
    np.savez(tmp_path / "data.npz", X=X, y=y)
    expected = Ridge(alpha=0.1 * 80, fit_intercept=False).fit(X, y).coef_
    if problem == "huber":

        def objective(x):
            return special.huber(0.5, X @ x - y).mean() + 0.05 * x @ x

        expected = optimize.minimize(objective, expected, jac="3-point", options={"gtol": 1e-10}).x
    flags = ["--problem", problem, "--data", tmp_path / "data.npz", "--huber-delta", 0.5, "-n", 5, "--engine", "local"]
    assert_solves(run(tmp_path / "out", *flags, *FAST), expected)


@pytest.mark.slow
def test_the_reference_of_a_wide_problem_needs_no_hessian(tmp_path):
    X = sparse.random_array((1200, 700), density=0.02, rng=0, format="csr")
    y = np.random.default_rng(0).integers(2, size=1200)
    dump_svmlight_file(X.toarray(), y, str(tmp_path / "data"), zero_based=False)
    summary = run(tmp_path / "out", "--problem", "logistic", "--data", tmp_path / "data", *FAST, "-n", 2)
    assert_solves(summary, logistic_optimum(X, y))


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_gradient_hessian_and_bounds_fit_the_value(name, form):
    rng = np.random.default_rng(3)
    targets = {"softmax": rng.integers(3, size=30), "logistic": rng.choice([-1, 1], 30)}.get(name, rng.normal(size=30))
    outputs = 3 if name == "softmax" else 1
    cost = LinearModel(
        form(rng.normal(size=(30, 4))), targets, LOSSES[name](), all_rows=50, l2_share=0.1, outputs=outputs
    )
    x = rng.normal(size=cost.dimension) / 3
    np.testing.assert_allclose(cost.gradient(x), optimize.approx_fprime(x, cost.value), atol=1e-6)
    np.testing.assert_allclose(cost.hessian(x), optimize.approx_fprime(x, cost.gradient), atol=1e-6)
    curvatures = np.linalg.eigvalsh(cost.hessian(x))
    assert cost.convexity - 1e-12 <= curvatures[0] <= curvatures[-1] <= cost.lipschitz + 1e-12
    assert np.isfinite([cost.value(1e6 * x), *cost.gradient(1e6 * x)]).all()


def test_generated_costs_follow_the_papers_recipe():
    drawn = [paper_cost(node, seed=4) for node in range(200)]
    b, curvatures = np.array([cost.b for cost in drawn]), np.linalg.eigvalsh([cost.A for cost in drawn])
    np.testing.assert_allclose(np.quantile(b, [0, 0.5, 1]), [1, 16, 31], atol=1)
    np.testing.assert_allclose(np.quantile(curvatures, [0, 0.5, 1]), [1, 51, 101], atol=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Chatty", "Wide"])
def test_a_users_cost_is_solved(tmp_path, name):
    summary = run(tmp_path, "--problem", f"{COSTS}:{name}", "-n", 3, "--tol", 1e-8)
    np.testing.assert_allclose(iterates(tmp_path)["dsg"], 8 / 6, rtol=1e-8)
    assert summary["runs"][0]["relative_error"] < 1e-8


@pytest.mark.slow
def test_a_users_cost_loads_from_a_module(tmp_path):
    flags = ["--problem", "costs:Plain", "-n", 3, "--engine", "local", "--method", "tracking", "--step", 0.1]
    assert run(tmp_path, *flags, cwd=COSTS.parent)["runs"][0]["solution"] == pytest.approx([8 / 6] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("WrongGradient", ["gradient check failed", "node 1", "--no-check-gradient"]),
        ("WrongShape", ["shape (3, 1)"]),
        ("Uneven", ["node 0 has 3 but node 1 has 4"]),
        ("Plain", ["--lipschitz", "--step"]),
        ("Absent", ["no function or class 'Absent'", "Bounded"]),
    ],
)
def test_a_faulty_cost_is_refused(tmp_path, name, phrases):
    flags = ["--problem", f"{COSTS}:{name}", "--method", "dsg", "--out", tmp_path / "out"]
    assert_refused(dsg("run", *flags, ranks=3), *phrases)


def test_a_cost_may_return_its_own_buffer():
    class Reusing:
        dimension, lipschitz = 2, 1.0

        def __init__(self, centre):
            self.centre, self.buffer = centre, np.zeros(2)

        def value(self, x):
            return np.sum((x - self.centre) ** 2) / 2

        def gradient(self, x):
            return np.subtract(x, self.centre, out=self.buffer)

    result = simulate([Reusing(1.0), Reusing(3.0)], "path", method="tracking")
    assert result.solution == pytest.approx([2, 2])


@pytest.mark.slow
def test_a_problem_with_no_minimum_gets_no_reference():
    class Slope:
        dimension, lipschitz = 1, 1.0
        value, gradient = staticmethod(lambda x: x[0]), staticmethod(np.ones_like)

    with pytest.warns(UserWarning, match="no reference optimum"):
        result = simulate([Slope(), Slope()], "path", method="tracking", iterations=50)
    assert (result.status, result.relative_error) == ("max_iterations", None)


@pytest.mark.parametrize("order", "CF")
def test_the_gradient_of_a_shard_too_large_for_the_cache(order):
    rng = np.random.default_rng(0)
    X, y, x = np.asarray(rng.normal(size=(30_001, 40)), order=order), rng.normal(size=30_001), rng.normal(size=40)
    cost = LinearModel(X, y, LOSSES["ridge"](), all_rows=50_000, l2_share=0.1)
    np.testing.assert_allclose(cost.gradient(x), X.T @ (X @ x - y) / 50_000 + 0.1 * x, rtol=1e-11)
