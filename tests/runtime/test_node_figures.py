"""Each node's own error, test score and time."""

from dataclasses import replace

import numpy as np
import pytest

import dsg_mpi
from dsg_mpi.results.shards import read_shard, write_shard
from dsg_mpi.results.stragglers import describe_stragglers

SHORT = {"nodes": 3, "graph": "path", "method": "dgd", "tol": 0, "iterations": 12, "progress": "off", "plot": False}
ENGINES = ["local", pytest.param("mpi", marks=pytest.mark.slow)]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(150, 3))
Y = X @ [1.0, -2.0, 0.5] + RANDOM.normal(size=150)


def rmse(x, rows, labels):
    return np.sqrt(np.mean((rows @ x - labels) ** 2))


@pytest.mark.parametrize("engine", ENGINES)
def test_the_worst_error_is_that_of_the_furthest_node(engine):
    seen = {}
    result = dsg_mpi.run(**SHORT, engine=engine, callback=lambda now: seen.update({now.iteration: now.iterates}))["dgd"]
    distances = np.linalg.norm([seen[k] - result.optimum for k in range(1, 13)], axis=2)
    expected = distances.max(axis=1) / np.linalg.norm(result.optimum)
    assert result.history["worst_error"][1:] == pytest.approx(expected, rel=1e-12)
    assert result.worst_error == pytest.approx(expected[-1]) and result.worst_error > result.relative_error


def test_a_checkpoint_without_the_worst_error_resumes(tmp_path):
    options = SHORT | {"engine": "local", "problem": "ridge", "data": (X, Y), "batch_size": 5, "method": "nids"}
    whole = dsg_mpi.run(**options)["nids"].history
    dsg_mpi.run(**options | {"iterations": 5}, out=tmp_path)
    (path,) = tmp_path.glob("checkpoints/*/*/*.npz")
    header, parts = read_shard(path)
    del parts["observer"]["worst_error"]
    write_shard(path, header, parts)
    resumed = dsg_mpi.run(**options, out=tmp_path, resume=True)["nids"].history
    assert np.isnan(resumed["worst_error"][:6]).all()
    assert resumed["worst_error"][6:] == pytest.approx(whole["worst_error"][6:])
    assert resumed["rows"].tolist() == whole["rows"].tolist()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("crash", [(), "0:4"])
def test_each_nodes_model_is_scored_on_all_test_rows(engine, crash, tmp_path):
    data = {"problem": "ridge", "data": (X[:90], Y[:90]), "test": (X[90:], Y[90:]), "split": "sorted"}
    results = dsg_mpi.run(**SHORT, **data, engine=engine, crash=crash, out=tmp_path)
    test, expected = results["dgd"].test, [rmse(x, X[90:], Y[90:]) for x in results["dgd"].iterates]
    assert np.array(test["nodes"], dtype=float) == pytest.approx(expected, nan_ok=True)
    assert (test["nodes"][0] is None) == bool(crash)
    assert (test["worst"], test["mean"]) == pytest.approx((np.nanmax(expected), np.nanmean(expected)))
    assert test["worst"] > test["mean"] > test["rmse"]
    assert dsg_mpi.load(tmp_path)["dgd"].test == test and f"{test['worst']:.4g}" in repr(results)
    assert (results["dgd"].timing is None) == (engine == "local")


@pytest.mark.slow
@pytest.mark.parametrize("private", [False, True])
def test_with_a_file_per_node_every_model_visits_every_nodes_test_rows(tmp_path, private):
    # All rows of a file are alike, so it does not matter which of them are held out.
    for node in range(3):
        np.savetxt(tmp_path / f"{node}.csv", np.tile([*X[node], Y[node]], (10, 1)), delimiter=",")
    data = {"problem": "ridge", "data": tmp_path / "{rank}.csv", "test": 0.2, "intercept": False, "standardize": False}
    result = dsg_mpi.run(**SHORT, **data, private=private)["dgd"]
    assert result.test["nodes"] == pytest.approx([rmse(x, X[:3], Y[:3]) for x in result.iterates])


@pytest.mark.slow
def test_a_nodes_module_is_scored_with_the_statistics_of_its_own_rows():
    torch = pytest.importorskip("torch")

    def make():
        return torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4, momentum=1), torch.nn.Linear(4, 2))

    rows, classes = torch.tensor(X, dtype=torch.float32), torch.tensor(Y > 0).long()
    shards = [(rows[k : k + 30] + k / 60, classes[k : k + 30]) for k in (0, 30, 60)]
    shared = {"rows": 90, "nodes": 3, "test": (rows[90:], classes[90:])}
    costs = [dsg_mpi.torch_cost(make(), torch.nn.CrossEntropyLoss(), shard, **shared) for shard in shards]
    options = SHORT | {"method": "dsgd", "step": 0.3, "batch_size": 10, "engine": "local"}
    result, expected = dsg_mpi.run(costs=costs, **options)["dsgd"], []
    for x, (own, _) in zip(result.iterates, shards, strict=True):
        torch.nn.utils.vector_to_parameters(torch.tensor(x), (module := make()).parameters())
        module(own)
        expected.append((module.eval()(rows[90:]).argmax(1) == classes[90:]).double().mean().item())
    assert result.test["nodes"] == pytest.approx(expected) and result.test["worst"] == min(expected) < max(expected)


@pytest.mark.slow
@pytest.mark.parametrize("crash", [(), "0:6"])
def test_a_slow_node_is_named_and_its_time_survives_a_resume(tmp_path, crash):
    options = SHORT | {"nodes": 4, "graph": "ring", "slow_node": ["2:50"], "crash": crash, "out": tmp_path}
    dsg_mpi.run(**options | {"iterations": 10})
    dsg_mpi.run(out=tmp_path, iterations=20, resume=True, progress="off", plot=False)
    results = dsg_mpi.load(tmp_path)
    compute, wait = results["dgd"].timing["compute"], results["dgd"].timing["wait"]
    assert compute[2] >= 20 * 0.05 and compute.argmax() == 2 and wait[1] > compute[1]
    assert (compute + wait).max() <= results["dgd"].loop_seconds * 1.001
    assert "dgd: node 2 is a straggler" in repr(results)


@pytest.mark.parametrize(
    ("compute", "wait", "named"),
    [
        ([1, 9, 1, 1], [9, 1, 9, 9], "node b is a straggler"),
        ([1, 9, 9, np.nan], [9, 1, 1, np.nan], ""),  # Most nodes are slow.
        ([1, 9, 9, 1], [9, 1, 1, 9], "nodes b, c are stragglers"),
        ([1, 9, 1, 1], [0.1, 1, 0.1, 0.1], ""),  # The others ran for less time.
        ([1, 3, 1, 1], [9, 7, 9, 9], ""),  # All of them mostly wait.
        ([0.01, 0.09, 0.01, 0.01], [0.09, 0.01, 0.09, 0.09], ""),
    ],
)
def test_who_counts_as_a_straggler(compute, wait, named):
    result = dsg_mpi.run(**SHORT, engine="local")["dgd"]
    result = replace(result, timing={"compute": np.array(compute), "wait": np.array(wait)})
    assert "".join(describe_stragglers(result, "abcd")).partition(".")[0] == named
