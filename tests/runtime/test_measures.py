"""Measures in the history, a given optimum, held-out rows, and `predict`."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from launching import assert_refused, dsg, history, run
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import dsg_mpi
from dsg_mpi import InputError, paper_cost

COSTS = [paper_cost(node, dimension=3) for node in range(4)]
OPTIMUM = np.linalg.solve(sum(cost.A for cost in COSTS), sum(cost.A @ cost.b for cost in COSTS))
SHORT = {"costs": COSTS, "graph": "ring", "method": "tracking", "step": "0.01/L", "tol": 0, "progress": "off"}
HERE = SHORT | {"engine": "local"}
RANDOM = np.random.default_rng(0)
SIZES, TOWNS = RANDOM.normal(50, 20, 90).round(2), RANDOM.choice(["Lima", "Oslo", "=Rome"], 90)
SOLD = np.where(SIZES + 25 * (TOWNS == "Oslo") + RANDOM.normal(0, 12, 90) > 58, "=yes", "no")
HOUSES = pd.DataFrame({"size": SIZES, "town": TOWNS, "sold": SOLD})


def objective(x):
    return sum((x - cost.b) @ cost.A @ (x - cost.b) / 2 for cost in COSTS)


def first(x):
    x[1:] = 0  # which must not reach the run
    return x[0]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_measures_are_those_of_the_mean_and_leave_the_iterates_alone(engine):
    measure = ["objective-gap", "gradient-norm", "objective", first]
    measured = dsg_mpi.run(**SHORT, engine=engine, iterations=150, measure=measure)["tracking"]
    plain = dsg_mpi.run(**SHORT, engine=engine, iterations=150)["tracking"]
    assert np.array_equal(measured.iterates, plain.iterates)
    assert (measured.gradients, measured.traffic.bytes) == (plain.gradients, plain.traffic.bytes)
    assert np.flatnonzero(np.isfinite(measured.history["first"])).tolist() == [0, 64, 128, 150]
    for k in (64, 150):
        x = dsg_mpi.run(**HERE, iterations=k)["tracking"].solution
        gradient = sum(cost.A @ (x - cost.b) for cost in COSTS)
        expected = [objective(x) - objective(OPTIMUM), np.linalg.norm(gradient), objective(x), x[0]]
        found = [measured.history[name][k] for name in ("objective_gap", "gradient_norm", "objective", "first")]
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_measures_survive_a_resume_and_the_history_file(tmp_path):
    options = HERE | {"measure": "objective", "plot": False}
    dsg_mpi.run(**options, iterations=21, out=tmp_path)
    dsg_mpi.run(**options, iterations=70, out=tmp_path, resume=True)
    whole = dsg_mpi.run(**options, iterations=70)["tracking"].history["objective"]
    assert np.isfinite(whole).sum() == 6
    np.testing.assert_array_equal(history(tmp_path, "tracking")["objective"], whole)


def test_a_long_history_keeps_its_samples(monkeypatch):
    monkeypatch.setattr("dsg_mpi.runtime.monitors.history.EVERY_ITERATION_UP_TO", 200)
    columns = dsg_mpi.run(**HERE, iterations=3001, measure="objective")["tracking"].history
    sampled = columns["iteration"][np.isfinite(columns["objective"])]
    assert (sampled[-1], np.diff(sampled).max(), len(sampled) < 3001 / 16) == (3001, 64, True)


@pytest.mark.slow
def test_a_users_function_and_optimum_from_files(tmp_path):
    (tmp_path / "mine.py").write_text("def largest(x):\n    return abs(x).max()\n")
    np.savetxt(tmp_path / "best.txt", OPTIMUM)
    flags = ["-n", 4, "--dimension", 3, "--method", "auto", "--measure", "mine.py:largest", "--measure-every", 1]
    summary = run(tmp_path / "out", *flags, "--optimum", "best.txt", cwd=tmp_path)
    assert history(tmp_path / "out", "auto")["largest"][-1] == pytest.approx(OPTIMUM.max())
    assert (summary["reference_uncertainty"], summary["optimal_objective"]) == (0, pytest.approx(objective(OPTIMUM)))


def test_a_wrong_optimum_is_used_but_doubted():
    with pytest.warns(UserWarning, match="may not be the optimum"):
        results = dsg_mpi.run(**HERE | {"method": "auto", "step": None}, iterations=200, optimum=2 * OPTIMUM)
    assert results["auto"].relative_error == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"measure": "loss"}, "objective-gap"),
        ({"measure": lambda x: x}, "one number"),
        ({"measure": ["objective", objective]}, "another name"),
        ({"measure": "objective", "observer": False}, "--no-observer"),
        ({"measure": "objective-gap", "reference": False}, "needs the optimum"),
        ({"measure_every": 3}, "does nothing"),
        ({"optimum": [1, 2]}, "Give 3 numbers"),
        ({"test": 0.2}, "scores a model"),
    ],
)
def test_measures_that_cannot_be_taken_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        dsg_mpi.run(**HERE | options)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("houses")
    HOUSES[:60].to_csv(folder / "train.csv", index=False)
    HOUSES[60:][["sold", "town", "size"]].to_csv(folder / "test.csv", index=False)
    flags = ["--problem", "logistic", "--data", "train.csv", "--test", "test.csv", "--method", "auto,dgd", "-n", 3]
    run(folder / "out", *flags, "--iterations", 300, "--tol", 0, cwd=folder)
    return folder


@pytest.mark.slow
def test_test_rows_and_predict_agree_with_scikit_learn(fitted):
    X = pd.get_dummies(HOUSES.drop(columns="sold")).to_numpy(float)
    X = np.column_stack([StandardScaler().fit(X[:60]).transform(X), np.ones(90)])
    oracle = LogisticRegression(C=1 / 0.6, fit_intercept=False, tol=1e-12).fit(X[:60], SOLD[:60])
    result = dsg_mpi.load(fitted / "out")["auto"]
    score = oracle.score(X[60:], SOLD[60:])
    assert result.test == {
        "accuracy": score,
        "rows": 30,
        "nodes": [score] * 3,
        "worst": score,
        "mean": pytest.approx(score),
    }
    assert result.history["test_accuracy"][-1] == result.test["accuracy"]
    done = dsg("predict", fitted / "out", fitted / "test.csv")
    assert "Using auto" in done.stderr
    # A spreadsheet must not take a label for a formula.
    assert pd.read_csv(io.StringIO(done.stdout)).prediction.tolist() == [
        label.replace("=", "'=") for label in oracle.predict(X[60:])
    ]


def test_predict_says_what_it_does_with_surprises(fitted, tmp_path):
    (tmp_path / "new.csv").write_text("town,size,owner\nParis,200,x\nOslo,,y\n")
    done = dsg("predict", fitted / "out", tmp_path / "new.csv", "--method", "dgd")
    assert (done.returncode, done.stdout.splitlines()[:2], len(done.stdout.splitlines())) == (
        0,
        ["prediction", "'=yes"],
        3,
    )
    assert "'Paris'" in done.stderr or "'town'" in done.stderr
    assert "training mean" in done.stderr
    (tmp_path / "new.csv").write_text("town,owner\nOslo,x\n")
    assert_refused(dsg("predict", fitted / "out", tmp_path / "new.csv"), "size")
    assert_refused(dsg("predict", fitted / "out", tmp_path / "new.csv", "--method", "nids"), "auto, dgd")


@pytest.mark.slow
def test_results_without_a_model_say_so_and_a_resume_adds_it(fitted, tmp_path):
    out = shutil.copytree(fitted / "out", tmp_path / "out")
    (out / "model.json").unlink()
    assert_refused(dsg("predict", out, fitted / "test.csv"), "did not store", "dsg-mpi resume")
    assert dsg("resume", out, "--no-plot").returncode == 0
    assert json.loads((out / "model.json").read_text())["format"] == 1


@pytest.mark.slow
def test_held_out_rows_of_each_nodes_file_give_one_rmse(tmp_path):
    for node in range(3):
        HOUSES[node::3].to_csv(tmp_path / f"part{node}.csv", index=False)
    options = {"problem": "ridge", "label": "size", "data": tmp_path / "part{rank}.csv", "test": 0.2, "method": "auto"}
    here, there = (dsg_mpi.run(**options, engine=engine, progress="off")["auto"].test for engine in ("local", "mpi"))
    assert there == {key: pytest.approx(value, rel=1e-5) for key, value in here.items()} and there["rows"] == 18
    assert 5 < here["rmse"] < SIZES.std()
