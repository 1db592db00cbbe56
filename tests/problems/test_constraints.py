"""Problems with L1 terms and constraints, from end to end."""

import csv
import tomllib
from dataclasses import dataclass

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from launching import assert_refused, dsg, history, iterates, run
from oracles import PROXIMAL_FORMS, Boxed, Dense, assert_close, first
from sklearn import datasets, linear_model, preprocessing

import dsg_mpi
from dsg_mpi import L1, Ball, Box, InputError, Polyhedron, quadratic_cost, regularized, simulate
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.methods import built_in

P = Dense.random(nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)]))
RNG = np.random.default_rng(0)
R = Boxed(150.0, RNG.uniform(-3, 0, (P.n, P.d)), RNG.uniform(8, 20, (P.n, P.d)))
COSTS = [quadratic_cost(A, b) for A, b in zip(P.A, P.b, strict=True)]
BOXED = [regularized(cost, L1(R.weight), Box(*ends)) for cost, *ends in zip(COSTS, R.lower, R.upper, strict=True)]
EXACT = ["auto", "nids", "extra", "admm"]
LOCAL = {"engine": "local", "progress": "off"}
K = 15


def boxed_flags(folder):
    return [*P.flags(folder, lower=R.lower, upper=R.upper), "--l1", P.n * R.weight]


def by_cvxpy(constraints, l1=0.0):
    x = cp.Variable(P.d)
    total = sum(cp.quad_form(x - b, A) / 2 for A, b in zip(P.A, P.b, strict=True)) + l1 * cp.norm1(x)
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    least = cp.Problem(cp.Minimize(total), constraints(x)).solve(cp.CLARABEL, **tight)
    return x.value, least


@pytest.fixture(scope="module")
def early(tmp_path_factory):
    """The iterates after K steps, in each way of running."""
    found = {}
    for way, flags in {"fused": [], "plain": ["--no-fuse"], "local": ["--engine", "local"]}.items():
        folder = tmp_path_factory.mktemp(way)
        methods = ["--method", ",".join(["auto", *PROXIMAL_FORMS])]
        run(folder / "out", *boxed_flags(folder), *methods, "--iterations", K, "--tol", 0, *flags)
        found[way] = iterates(folder / "out")
    return found


@pytest.mark.slow
@pytest.mark.parametrize("method", PROXIMAL_FORMS)
def test_iterates_equal_the_dense_form(early, method):
    expected = first(K, PROXIMAL_FORMS[method](P, R))
    assert (expected == R.upper).any() and (expected < R.upper).any()
    for found in early.values():
        assert_close(found[method], expected[-1])


@pytest.mark.slow
def test_auto_is_the_same_on_both_engines_and_reports_feasible_points(early):
    for found in early.values():
        assert_close(found["auto"], early["local"]["auto"], 1e-8)
        assert (found["auto"] <= R.upper).all() and (found["auto"] == R.upper).any()


def scaled(load):
    X, y = load(return_X_y=True)
    return preprocessing.scale(X), y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "load", "flags", "model"),
    [
        ("ridge", datasets.load_diabetes, ["--l1", 1, "--l2", 0], linear_model.Lasso(1, tol=1e-14)),
        (
            "ridge",
            datasets.load_diabetes,
            ["--l1", 3, "--l2", 1, "--free-intercept", "--bounds", "0:"],
            linear_model.ElasticNet(4, l1_ratio=0.75, positive=True, tol=1e-14),
        ),
        (
            "logistic",
            datasets.load_breast_cancer,
            ["--l1", 0.1, "--l2", 0],
            linear_model.LogisticRegression(C=10 / 569, l1_ratio=1, solver="saga", tol=1e-11, max_iter=50_000),
        ),
    ],
    ids=["lasso", "elastic net", "logistic"],
)
def test_sparse_models_equal_scikit_learn_with_the_same_zeros(tmp_path, problem, load, flags, model):
    X, y = scaled(load)
    np.savez(tmp_path / "data.npz", X=X, y=y)
    data = ["--problem", problem, "--data", tmp_path / "data.npz", "--intercept", "--no-standardize"]
    (result,) = run(tmp_path / "out", "-n", 3, *data, *flags, "--tol", 1e-9)["runs"]
    expected = np.r_[model.fit(X, y).coef_.ravel(), model.intercept_]
    with open(tmp_path / "out/coefficients.csv") as file:
        reported = np.array([float(row["in_data_units"]) for row in csv.DictReader(file)])
    assert (result["method"], result["status"]) == ("auto", "converged")
    assert result["relative_error"] < 1e-8 and result["gradient_norm"] < 1e-6
    for found in (reported, np.array(result["solution"])):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
        assert (found == 0).tolist() == (expected == 0).tolist() and (found == 0).any()
    assert tomllib.loads((tmp_path / "out/experiment.toml").read_text())["method"] == ["auto"]


@pytest.mark.parametrize("method", ["auto", "auto-newton"])
def test_a_free_intercept_equals_scikit_learn(method):
    X, y = scaled(datasets.load_iris)
    model = linear_model.LogisticRegression(C=1 / 15, solver="newton-cg", tol=1e-12).fit(X, y)
    options = {"l2": 0.1, "intercept": True, "free_intercept": True, "standardize": False, "tol": 1e-9}
    results = dsg_mpi.run(problem="softmax", data=(X, y), nodes=3, method=method, **options, **LOCAL)
    for found in (results[method].solution, results.optimum):
        np.testing.assert_allclose(found.reshape(3, -1), np.c_[model.coef_, model.intercept_], atol=1e-6)


def test_group_l1_keeps_or_drops_a_tables_column_whole(tmp_path):
    rng = np.random.default_rng(0)
    kind, noise, size = rng.integers(3, size=90), rng.integers(3, size=90), rng.normal(size=90)
    rows = [f"k{k},n{n},{s},{3 * k * k + s}" for k, n, s in zip(kind, noise, size, strict=True)]
    (tmp_path / "t.csv").write_text("\n".join(["kind,noise,size,y", *rows]))
    result = dsg_mpi.run(problem="ridge", data=tmp_path / "t.csv", group_l1=0.3, nodes=3, **LOCAL)["auto"]
    assert [name for name, value in result.coefficients.items() if not value] == [f"noise=n{k}" for k in range(3)]


@pytest.mark.slow
def test_private_boxes_and_polyhedra_equal_cvxpy_over_failing_links(tmp_path):
    rng = np.random.default_rng(1)
    G, h = rng.uniform(-0.3, 1, (P.n, 3, P.d)), rng.uniform(12, 20, (P.n, 3))
    h[0, 2] = np.inf
    flags = [*P.flags(tmp_path, lower=R.lower, upper=R.upper, G=G, h=h), "--l1", 50, "--bounds", "-1:30"]
    rows = np.isfinite(h)
    expected, least = by_cvxpy(lambda x: [x >= R.lower.max(0), x <= R.upper.min(0), G[rows] @ x <= h[rows]], 50)
    assert np.isclose(G @ expected, h).any() and np.isclose(expected, R.upper).any()
    options = ["--method", ",".join(EXACT), "--tol", 1e-9, "--link-failure", 0.2, "--measure", "objective-gap"]
    summary = run(tmp_path / "out", *flags, *options)
    assert summary["optimal_objective"] == pytest.approx(least, rel=1e-9)
    assert "violation" in repr(dsg_mpi.load(tmp_path / "out"))
    for result in summary["runs"]:
        x = np.array(result["solution"])
        np.testing.assert_allclose(x, expected, atol=1e-6)
        assert result["objective"] == pytest.approx(least, rel=1e-7)
        assert result["violation"] == pytest.approx(max((G @ x - h).max(), (x - R.upper).max(), 0), abs=1e-13)
        assert abs(history(tmp_path / "out", result["method"])["objective_gap"][-1]) < 1e-7 * least


def test_the_simplex_equals_cvxpy():
    result = simulate(COSTS, P.graph, constraint="simplex", tol=1e-9)
    np.testing.assert_allclose(result.solution, by_cvxpy(lambda x: [x >= 0, cp.sum(x) == 1])[0], atol=1e-6)


def test_on_a_ball_the_gradient_points_to_the_centre():
    x = simulate(COSTS, P.graph, constraint="ball:5", tol=1e-9).solution
    gradient = P.grad(x).sum(0)
    assert_close(x, -5 * gradient / np.linalg.norm(gradient), 1e-8)


@pytest.mark.slow
def test_the_reference_is_exact_in_many_dimensions_too():
    """Past the size for Newton's method. With diagonal costs, the optimum has a closed form."""
    rng = np.random.default_rng(0)
    a, b, upper = rng.uniform(1, 50, (3, 450)), rng.normal(size=(3, 450)), rng.uniform(0, 1, (3, 450))
    costs = [regularized(quadratic_cost(np.diag(a[i]), b[i]), Box(upper=upper[i])) for i in range(3)]
    expected = Boxed(20, -np.inf, upper.min(0))((a * b).sum(0) / a.sum(0), 1 / a.sum(0))
    optimum = simulate(costs, "ring", l1=20, iterations=0, full_reference=True).optimum
    assert_close(optimum, expected, 1e-12)
    assert (optimum == 0).tolist() == (expected == 0).tolist()


@pytest.mark.slow
def test_resuming_is_bit_for_bit_and_notices_a_changed_constraint(tmp_path):
    flags = [*boxed_flags(tmp_path), "--method", ",".join(EXACT), "--tol", 1e-3]
    whole = run(tmp_path / "whole", *flags)
    run(tmp_path / "out", *flags, "--iterations", 21, status=3)
    assert dsg("resume", tmp_path / "out", "--iterations", 100_000, "--no-plot").returncode == 0
    for method, x in iterates(tmp_path / "whole").items():
        assert np.array_equal(x, iterates(tmp_path / "out")[method])
    for result, expected in zip(dsg_mpi.load(tmp_path / "out").runs, whole["runs"], strict=True):
        assert (result.iterations, result.violation) == (expected["iterations"], expected["violation"])

    dsg_mpi.run(costs=BOXED, iterations=5, out=tmp_path / "own", plot=False, **LOCAL)
    for costs in (COSTS, [regularized(BOXED[0], Box(-0.001)), *BOXED[1:]]):
        with pytest.raises(InputError, match="a penalty or a constraint has changed"):
            dsg_mpi.run(costs=costs, out=tmp_path / "own", resume=True, plot=False, **LOCAL)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nids", "extra", "admm"])
def test_nodes_that_stand_still_on_their_bounds_do_not_stop(method):
    """Each is held at its own bound, 0.05 from the other's, until the dual variable has grown to release one."""
    costs = [regularized(quadratic_cost([[1]], [10]), Box(upper=upper)) for upper in (1, 1.05)]
    result = simulate(costs, "path", method=method, reference=False)
    assert result.status == "converged"
    assert result.solution == pytest.approx(1, abs=1e-6)


def test_a_sweep_varies_the_regularizers():
    grid = {"l1": [1, 1e5], "bounds": ["-1:1", "0:"]}
    results = dsg_mpi.sweep(nodes=3, methods=["auto"], seeds=1, vary=grid, progress="off")
    assert [run.status for run in results.runs] == ["converged"] * 4


def test_an_optimum_of_zero_is_found():
    result = simulate(COSTS, P.graph, l1=1e5)
    assert result.status == "converged" and not result.solution.any()


def test_one_of_many_minimizers_counts_as_converged():
    costs = [regularized(quadratic_cost(np.ones((2, 2)), [3, 3]), L1(1))] * 3
    result = simulate(costs, "ring", start=[[4, 0], [0, 9], [0, 9]], method="nids")
    assert result.status == "converged" and "many minimizers" in result.advice
    assert result.solution.sum() == pytest.approx(5)


@pytest.mark.slow
def test_a_given_optimum_is_checked():
    optimum = simulate(BOXED, P.graph).optimum
    assert simulate(BOXED, P.graph, optimum=optimum).relative_error < 1e-6
    for wrong, message in ((0.9 * optimum, "may not be the optimum"), (P.optimum, "breaks a constraint")):
        with pytest.warns(UserWarning, match=message):
            simulate(BOXED, P.graph, optimum=wrong, iterations=1)


def test_no_method_ignores_a_regularizer():
    for name in METHODS:
        if not built_in(name).proximal:
            with pytest.raises(InputError, match=rf"{name} cannot solve.*auto, .*nids"):
                simulate([*COSTS[1:], BOXED[0]], P.graph, method=name)


@dataclass
class Tracked(dsg_mpi.State):
    z: np.ndarray
    dual: np.ndarray


class Mine(dsg_mpi.Method):
    name, exact, proximal = "mine", True, True

    def init(self, node, x):
        return Tracked(x, 200.0, x, 0 * x)

    def step(self, node, state):
        moved = state.x - node.gradient(state.x) / 200 - state.dual
        node.send(moved + state.x - state.z)
        apart = node.disagreement()
        state.z, state.dual = moved - apart, state.dual + apart
        state.x = self.finish(node, state.z)

    def finish(self, node, z):
        return node.prox(z, 1 / 200)


class Forgetful(Mine):
    def finish(self, node, z):
        return z


def test_a_users_proximal_method_converges_and_one_that_only_says_so_does_not():
    assert simulate(BOXED, P.graph, method=Mine).status == "converged"
    assert simulate(BOXED, P.graph, method=Forgetful).status == "stalled"


def test_check_tries_the_declaration():
    from dsg_mpi.app.checking.declarations import declarations
    from dsg_mpi.app.checking.trials import Trials
    from dsg_mpi.runtime.setup.plan import Choice

    class Inexact(Forgetful):
        exact = False

    for method, status in ((built_in("nids"), "ok"), (Forgetful, "failed"), (Inexact, "failed")):
        assert next(declarations(Trials(method, {}), Choice(method, {})))[:2] == ("proximal", status)


WAYS = [{}, {"reference": False}, {"target_error": 1e-2}]


@pytest.mark.parametrize("options", WAYS)
@pytest.mark.parametrize("sets", [(Box(upper=1), Box(1 + 1e-6)), (Ball(1), Polyhedron([-1, -1, 0, 0], -1.42))])
def test_sets_that_lie_apart_are_refused(sets, options):
    costs = [*map(regularized, COSTS, sets), *COSTS[2:]]
    with pytest.raises(InputError, match="cannot all hold"):
        simulate(costs, P.graph, **options)


def test_sets_that_only_touch_are_not():
    costs = [*map(regularized, COSTS, (Box(upper=1), Box(1))), *COSTS[2:]]
    np.testing.assert_allclose(simulate(costs, P.graph).solution, 1, atol=1e-6)


class Slope:
    """Linear along x[0], and curved along x[1]."""

    dimension = 2

    def value(self, x):
        return (x[1] - 1) ** 2 / 2 - x[0]

    def gradient(self, x):
        return np.array([-1, x[1] - 1])


@pytest.mark.parametrize("term", [Box(0), L1(0.9), Polyhedron([-1, 1], 0)])
def test_an_unbounded_problem_says_so(term):
    costs = [regularized(Slope(), term)] * 3
    for options in WAYS[::2]:
        with pytest.raises(InputError, match="unbounded"):
            simulate(costs, "ring", **options)
    result = simulate(costs, "ring", reference=False, iterations=200)
    assert result.status != "converged" and "unbounded" in result.advice


def test_a_far_bound_is_still_a_bound():
    assert_close(simulate([Slope()] * 3, "ring", bounds=(None, 1e9), iterations=1).optimum, np.array([1e9, 1]))


@pytest.mark.slow
def test_real_ranks_refuse_once(tmp_path):
    lower = np.outer(range(P.n), np.ones(P.d))
    flags = P.flags(tmp_path, lower=lower, upper=lower + 1)
    assert_refused(dsg("run", *flags, "--no-reference", "--out", tmp_path / "out"), "cannot all hold")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": "1"}, "LOW:HIGH"),
        ({"bounds": ":"}, "LOW:HIGH"),
        ({"bounds": "2:1"}, "cannot all hold"),
        ({"constraint": "ball"}, "ball:R"),
        ({"group_l1": 1}, "--groups gives 0"),
        ({"groups": "a,b"}, "without --group-l1"),
        ({"free_intercept": True}, "fitted to data"),
        ({"l1": 1, "graph": "directed-ring"}, "no built-in method"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        dsg_mpi.run(nodes=3, **options, **LOCAL)


@pytest.mark.parametrize(
    ("arrays", "message"), [({"G": np.ones((4, 2, 4))}, "only one of G and h"), ({"lower": np.ones((3, 4))}, "shape")]
)
def test_bad_arrays_are_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        dsg_mpi.run(data=P.flags(tmp_path, **arrays)[1], **LOCAL)
