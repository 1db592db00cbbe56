"""Batches, schedules and the methods made for them, against dense forms and scikit-learn."""

import math
import warnings
from dataclasses import dataclass

import networkx as nx
import numpy as np
import oracles
import pytest
from launching import assert_refused, dsg, history, iterates, run
from oracles import SAMPLED_FORMS, Dense, Sampled, assert_close, first
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso, LogisticRegression

import dsg_mpi
from dsg_mpi import InputError, data_cost, simulate, split_rows
from dsg_mpi.app.checking.declarations import declarations
from dsg_mpi.app.checking.trials import Trials
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.methods import built_in
from dsg_mpi.problems.costs.base import LocalCost
from dsg_mpi.problems.costs.quadratic import Quadratic
from dsg_mpi.runtime.setup.plan import Choice

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
SIZES, L2, L, B, K = (7, 12, 3, 18), 0.1, 4.0, 4, 22
RNG = np.random.default_rng(0)
SHARDS = [(RNG.normal(size=(m, 3)), RNG.normal(node, size=m)) for node, m in enumerate(SIZES)]
FORMS = SAMPLED_FORMS | {name: oracles.FORMS[name] for name in ("tracking", "exact-diffusion")}


class Logged:
    """A user's cost, which notes the batches that it is asked for."""

    dimension = 3

    def __init__(self, node):
        self.cost = data_cost("ridge", *SHARDS[node], rows=sum(SIZES), nodes=len(SIZES), l2=L2)
        self.value, self.gradient, self.rows, self.log = self.cost.value, self.cost.gradient, SIZES[node], []

    def batch_gradient(self, x, rows):
        self.log.append(rows.tolist())
        return self.cost.batch_gradient(x, rows)


def logged(method, iterations=K, **options):
    """The result, and each node's batches, without the two of the check."""
    costs = [Logged(node) for node in GRAPH]
    result = simulate(costs, GRAPH, method=method, batch_size=B, iterations=iterations, lipschitz=L, **options)
    return result, [cost.log[2:] for cost in costs]


def local(**options):
    return dsg_mpi.run(**{"engine": "local", "progress": "off", "plot": False} | options)


def tall(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 8)) * np.geomspace(1, 0.1, 8)
    return X, (X @ rng.normal(size=8) + rng.logistic(size=rows) > 0) * 1.0


TALL = {"problem": "logistic", "data": tall(400), "nodes": 4, "graph": "ring", "batch_size": 8}


@pytest.fixture(scope="module")
def on_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    for node, (X, y) in enumerate(SHARDS):
        np.savez(folder / f"rows-{node}.npz", X=X, y=y)
    nx.write_edgelist(GRAPH, folder / "graph.edges", data=False)
    flags = ["--problem", "ridge", "--data", folder / "rows-{rank}.npz", "--graph", folder / "graph.edges"]
    flags += ["--l2", L2, "--lipschitz", L, "--batch-size", B, "--method", ",".join(FORMS)]
    run(folder / "out", *flags, "--iterations", 9)
    done = dsg("resume", folder / "out", "--iterations", K, "--no-plot")
    assert done.returncode == 0, done.stderr
    return folder / "out"


@pytest.mark.slow
@pytest.mark.parametrize("method", FORMS)
def test_both_engines_equal_the_dense_form_and_count_the_rows(on_ranks, method):
    result, batches = logged(method)
    expected = first(K, FORMS[method](Sampled(GRAPH, SHARDS, L2, L, batches, saga=method == "gt-saga")))[-1]
    assert_close(result.iterates, expected)
    assert_close(iterates(on_ranks)[method], expected)
    read = np.r_[0, np.cumsum([[len(rows) for rows in own] for own in batches], axis=1).sum(axis=0)][-K - 1 :]
    for counted, curves in ((result, result.history), (dsg_mpi.load(on_ranks)[method], history(on_ranks, method))):
        assert (counted.rows, counted.epochs, counted.gradients) == (read[-1], read[-1] / sum(SIZES), len(batches[0]))
        assert curves["rows"].tolist() == read.tolist()
        assert_close(curves["epochs"], read / sum(SIZES))


@pytest.mark.parametrize("method", ["dsgd", "gt-saga"])
def test_each_pass_reads_every_row_once_in_a_new_order_that_follows_the_seed(method):
    batches = logged(method)[1]
    for own, rows in zip(batches, SIZES, strict=True):
        count = math.ceil(rows / B)
        for start in range(0, K - count, count):
            assert sorted(row for batch in own[start : start + count] for row in batch) == list(range(rows))
        assert {len(batch) for batch in own} <= {rows // count, -(-rows // count)}
    assert batches[3][:5] != batches[3][5:10]
    assert batches == logged(method)[1] != logged(method, seed=1)[1]


def test_nodes_of_one_size_draw_apart():
    costs = [Logged(3), Logged(3)]
    simulate(costs, "path", batch_size=B, iterations=3)
    assert costs[0].log[2:] != costs[1].log[2:]


def test_after_a_crash_the_survivors_go_on_with_their_batches_and_their_schedule():
    whole, expected = logged("dsgd@schedule=linear", reference=False)
    result, batches = logged("dsgd@schedule=linear", reference=False, crash="0:9")
    assert [own[-(K - 9) :] for own in batches[1:]] == [own[9:] for own in expected[1:]]
    assert_close(result.history["step_mean"], whole.history["step_mean"])
    rows = result.history["rows"]
    assert np.array_equal(rows[:10], whole.history["rows"][:10]) and (np.diff(rows) > 0).all()
    assert (rows[-1], result.history["epochs"][-1]) == (result.rows, result.epochs)


@pytest.mark.parametrize("problem", ["ridge", "logistic", "softmax", "huber"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_batches_of_a_data_cost_average_to_its_gradient(problem, form):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(12, 5)) * (rng.random((12, 5)) < 0.6), np.arange(12) % (3 if problem == "softmax" else 2)
    cost = data_cost(problem, form(X), y, rows=30, nodes=3, **{"classes": 3} if problem == "softmax" else {})
    x = rng.normal(size=cost.dimension)
    parts = [cost.batch_gradient(x, rows) for rows in rng.permutation(12).reshape(4, 3)]
    assert_close(np.mean(parts, axis=0), cost.gradient(x))
    assert not np.allclose(parts[0], parts[1])
    assert cost.lipschitz == cost.batch_lipschitz(12) < cost.batch_lipschitz(4) < cost.batch_lipschitz(1)


@pytest.mark.parametrize(
    ("schedule", "factor"),
    [
        ("cosine", lambda k: (1 + math.cos(math.pi * k / 12)) / 2),
        ("linear", lambda k: (12 - k) / 12),
        ("steps", lambda k: 1 if k < 6 else 0.1 if k < 9 else 0.01),
        ("sqrt", lambda k: (k + 1) ** -0.5),
    ],
)
def test_a_schedule_sets_each_step(schedule, factor):
    p = Dense.random(GRAPH)
    costs = [Quadratic(A, b) for A, b in zip(p.A, p.b, strict=True)]
    result = simulate(costs, GRAPH, method=f"dsgd@schedule={schedule}", iterations=12, tol=0)
    assert_close(result.iterates, first(12, oracles.dsgd(p, factor=factor))[-1])
    assert_close(result.history["step_mean"][1:], 0.1 / p.L * np.array([factor(k) for k in range(12)]))


@pytest.mark.slow
def test_gt_saga_takes_fewer_passes_than_tracking_at_any_step():
    (X, y), l2 = tall(4000), 1e-3
    fit = LogisticRegression(C=1 / (l2 * len(y)), fit_intercept=False, solver="newton-cholesky", tol=1e-14).fit(X, y)
    costs = [data_cost("logistic", *own, rows=len(y), nodes=4, l2=l2) for own in split_rows(X, y, 4)]
    goal = {"optimum": fit.coef_[0], "target_error": 1e-6}
    saga = simulate(costs, "ring", batch_size=16, **goal)
    assert (saga.method, saga.status) == ("gt-saga", "converged")
    limit = math.ceil(2 * saga.epochs)
    rivals = [
        simulate(costs, "ring", method="tracking", step=f"{2 ** (k / 2)}/L", iterations=limit, **goal)
        for k in range(-4, 7)
    ]
    assert rivals[-1].relative_error > 1e-2 and min(rival.relative_error for rival in rivals) > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("network", [{}, {"link_failure": 0.3, "sleep": 0.1}, {"compress": "quantize:8"}])
def test_the_nodes_stop_gt_saga_at_the_optimum(network):
    (result,) = local(**TALL, tol=1e-6, **network).runs
    assert (result.method, result.status, result.exact) == ("gt-saga", "converged", True)
    assert result.relative_error < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "method"),
    [
        ({}, "nids"),
        ({"link_failure": 0.3, "compress": "quantize:8"}, "nids"),
        ({"packet_loss": 0.2}, "robust-tracking"),
        ({"graph": "directed-ring"}, "robust-tracking"),
    ],
)
def test_the_default_fits_rows_that_are_sorted_by_class(network, method):
    X, y = load_digits(return_X_y=True)
    options = {"problem": "softmax", "data": (X / 16, y), "nodes": 4, "graph": "ring", "split": "sorted", "test": 0.2}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (result,) = local(**options | network, batch_size=8, reference=False).runs
    assert (result.method, result.status) == (f"{method}@schedule=cosine", "max_iterations")
    assert result.epochs == pytest.approx(10, abs=0.1) and result.test["accuracy"] > 0.85


def test_the_default_takes_an_l1_term():
    X, y = tall(400)
    expected = Lasso(0.02, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    (result,) = local(**TALL | {"problem": "ridge"}, l1=0.02, l2=0, epochs=60).runs
    assert_close(result.solution, expected, 0.02)


def test_a_sleeping_node_reads_no_rows():
    faults = dsg_mpi.Impairments(node=[dsg_mpi.NodeFault(name="1", asleep=[(2, 5)])])
    result, batches = logged("dsgd", impairments=faults)
    assert [len(own) for own in batches] == [K, K - 5, K, K]
    assert result.rows == result.history["rows"][-1] == sum(len(rows) for own in batches for rows in own)


@pytest.mark.slow
@pytest.mark.parametrize("network", [{}, {"link_failure": 0.2, "sleep": 0.2, "compress": "top-k:4"}])
def test_a_run_resumes_bit_for_bit(tmp_path, network):
    options = TALL | network | {"method": ["gt-saga", "led", "qg-dsgd@schedule=cosine", "nids@schedule=steps"]}
    whole = local(**options, epochs=3)
    local(**options, epochs=3, iterations=17, out=tmp_path)
    for name, result in local(**options, iterations=100, out=tmp_path, resume=True).items():
        assert np.array_equal(result.iterates, whole[name].iterates)
        assert np.array_equal(result.history["rows"], whole[name].history["rows"])


def test_resuming_adds_epochs_but_keeps_the_batch_size_and_the_schedule(tmp_path):
    local(**TALL, method="dsgd", epochs=1, out=tmp_path / "constant")
    longer = local(**TALL, method="dsgd", epochs=2, out=tmp_path / "constant", resume=True)
    assert np.array_equal(longer.runs[0].iterates, local(**TALL, method="dsgd", epochs=2).runs[0].iterates)
    with pytest.raises(InputError, match="--batch-size has changed"):
        local(**TALL | {"batch_size": 4}, method="dsgd", epochs=2, out=tmp_path / "constant", resume=True)
    local(**TALL, epochs=1, out=tmp_path / "cosine")
    with pytest.raises(InputError, match="schedule spans 13 iterations"):
        local(**TALL, epochs=2, out=tmp_path / "cosine", resume=True)


class Narrow(LocalCost):
    dimension, rows, dtype, lipschitz = 3, 10, np.dtype(np.float32), np.float64(1)

    def value(self, x):
        return float(x @ x / 2 - x.sum())

    def gradient(self, x):
        return x - 1

    def batch_gradient(self, x, rows):
        assert x.dtype == np.float32
        return x - 1


@pytest.mark.parametrize("network", [None, dsg_mpi.Impairments(link_failure=0.2, sleep=0.2)])
@pytest.mark.parametrize("method", [*FORMS, "nids", "extra"])
def test_methods_keep_float32(method, network):
    network = None if built_in(method).centralized else network
    method += "@schedule=cosine"
    options = {"method": method, "batch_size": 4, "iterations": 12, "reference": False, "impairments": network}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert simulate([Narrow() for _ in GRAPH], GRAPH, **options).objective < 0


def test_methods_that_noise_would_mislead_refuse_it():
    refusing = [name for name in METHODS if not built_in(name).takes_batches]
    assert {"dsg", "auto", "auto-newton", "admm", "centralized", "dgm-bb-c"} <= set(refusing)
    for name in refusing:
        with pytest.raises(InputError, match=rf"{name} needs exact gradients.*dsgd"):
            logged(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"batch_gradient": None}, "node 0 has none"),
        ({"rows": 2.5}, "rows = 2.5"),
        ({"batch_gradient": lambda x, rows: x[:2]}, r"batch_gradient of shape \(2,\)"),
        ({"batch_gradient": lambda x, rows: len(rows) * x}, "batch check failed"),
    ],
)
def test_a_faulty_sampling_cost_is_refused(change, message):
    costs = [Logged(node) for node in GRAPH]
    vars(costs[0]).update(change)
    with pytest.raises(InputError, match=message):
        simulate(costs, GRAPH, batch_size=B)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_size": None, "epochs": 2}, "Add --batch-size"),
        ({"batch_size": 0}, "--batch-size must be"),
        ({"method": "dsgd@schedule=warm"}, "no schedule 'warm'"),
        ({"method": "dgd-diminishing@schedule=cosine"}, "schedule"),
        ({"method": "dsgd@momentum=1"}, "momentum must be"),
        ({"method": "led@local_steps=0"}, "whole number from 1"),
        ({"method": "gt-saga", "l1": 0.1}, "Use --method subgradient, extra, nids or exact-diffusion"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        local(**TALL | options)


def test_costs_without_rows_are_refused_once_on_ranks(tmp_path):
    assert_refused(dsg("run", "-n", 2, "--batch-size", 4, "--out", tmp_path), "samples rows")


def test_an_accuracy_that_noise_forbids_is_warned_of_and_advice_suits_batches():
    with pytest.warns(UserWarning, match="not exact under the noise of batches"):
        (result,) = local(**TALL, method="tracking", tol=1e-6, iterations=50).runs
    assert "gt-saga" in result.advice
    (result,) = local(**TALL | {"problem": "ridge"}, method="dsgd", step="100/L").runs
    assert result.status == "diverged" and "auto" not in result.advice


@pytest.mark.parametrize(("reference", "goal"), [(True, "error"), (False, "objective")])
def test_a_sweep_compares_settings_after_the_last_epoch(tmp_path, reference, goal):
    options = TALL | {"epochs": 2, "reference": reference}
    del options["batch_size"]
    found = dsg_mpi.sweep(**options, steps="0.001/L,0.3/L", vary={"batch_size": [8, 25]}, jobs=1, progress="off")
    assert (found.goal.heading, found.goal.until, len(found.best)) == (goal, "after epoch 2", 6)
    assert {best.step for best in found.best} == {"0.3/L"}
    best = found.best[-1]
    (alone,) = local(**options, batch_size=25, method=best.method, step=best.step).runs
    assert best.score.median == pytest.approx(alone.relative_error if reference else alone.objective)
    assert (best.runs[0].epochs, best.iterations) == (2, 8)
    found.save(tmp_path)
    assert repr(dsg_mpi.load(tmp_path)) == repr(found)


def test_curves_are_drawn_against_epochs():
    from matplotlib.figure import Figure

    results = local(**TALL, epochs=2)
    (line,) = results.plot(Figure().subplots(), x="epochs", y="objective").lines
    assert line.get_xydata()[-1].tolist() == pytest.approx([2, results.runs[0].objective])
    assert "epochs" in repr(results)
    with pytest.raises(InputError, match="only a run with --batch-size"):
        local(nodes=3, method="nids").plot(Figure().subplots(), x="epochs")


@dataclass
class OwnSaga(dsg_mpi.Method):
    alpha: float = 0.05

    name, exact, takes_batches, variance_reduced, takes_schedule = "own-saga", True, True, True, True

    def init(self, node, x):
        state = dsg_mpi.State(x, 1 / self.alpha)
        state.u = state.g = node.gradient(x)
        return state

    def step(self, node, state):
        state.x, Wu = node.mix(state.x - self.alpha * state.u, state.u)
        g = node.gradient(state.x)
        state.u, state.g = Wu + g - state.g, g


def test_a_users_method_samples_once_it_says_so_and_is_checked_with_batches():
    def checked(method):
        return next(declarations(Trials(method, {}), Choice(method, {})))[:2]

    class Jumpy(built_in("dsg")):
        takes_batches = True

        def step(self, node, state):
            noise = node.gradient(state.x) - node.gradient(state.x)
            super().step(node, state)
            state.x = state.x + 30 * noise

    assert checked(OwnSaga) == checked(built_in("dsgd")) == ("batches", "ok")
    assert checked(Jumpy) == ("batches", "failed")
    assert logged(OwnSaga.using(schedule="linear"))[0].step_range[0] == pytest.approx(0.05 / K)
    with pytest.raises(InputError, match="declare `takes_batches = True`"):
        logged(type("Silent", (OwnSaga,), {"takes_batches": False}))
