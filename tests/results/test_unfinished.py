"""Reading and reporting on a run that is still going, or was killed."""

import shutil
import sys

import numpy as np
import pytest
from launching import dsg, finish, started, wait_until

import dsg_mpi
from dsg_mpi import InputError
from dsg_mpi.results import lock
from dsg_mpi.results.interim import read_interim
from dsg_mpi.runtime.monitors import interim

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 3))
DATA = {"problem": "logistic", "data": (X, X[:, 0] > RANDOM.normal(size=60)), "test": 0.2}
OPTIONS = {"nodes": 4, "graph": "ring", "engine": "local", "tol": 0, "iterations": 70, "progress": "off", "plot": False}


STEPS = {"left": np.inf}


class Failure(Exception):
    pass


class FailingDgd(dsg_mpi.Method):
    name = "failing"

    def init(self, node, x):
        return dsg_mpi.State(x=x, sigma=500.0)

    def step(self, node, state):
        STEPS["left"] -= 1
        if STEPS["left"] < 0:
            raise Failure
        state.x = node.mix(state.x)[0] - node.gradient(state.x) / state.sigma


@pytest.fixture(autouse=True)
def store_at_every_vote(monkeypatch):
    monkeypatch.setattr(interim, "SHORTEST_GAP", 0.0)
    monkeypatch.setattr(interim, "LONGEST_GAP", 0.0)
    monkeypatch.setattr(lock, "BEAT", 0.1)


def failed_run(folder, monkeypatch, **options):
    monkeypatch.setitem(STEPS, "left", 60)
    with pytest.raises(Failure):
        dsg_mpi.run(**OPTIONS | options, out=folder, fuse=False)
    STEPS["left"] = np.inf
    return dsg_mpi.load(folder)


@pytest.mark.parametrize("crash", [(), "1:20"])
def test_a_failed_run_has_the_start_of_the_whole_runs_history(tmp_path, monkeypatch, crash):
    options = DATA | {"method": ["nids", FailingDgd()], "crash": crash}
    whole, results = dsg_mpi.run(**OPTIONS | options)["failing"], failed_run(tmp_path, monkeypatch, **options)
    run = results["failing"]
    assert [each.status for each in results.runs] == ["max_iterations", "unfinished"] and 40 <= run.iterations <= 60
    for column in ("iteration", "bytes", "relative_error", "worst_error", "consensus_error", "test_accuracy"):
        np.testing.assert_allclose(run.history[column], whole.history[column][: run.iterations + 1], err_msg=column)
    assert run.relative_error == run.history["relative_error"][-1]
    assert "killed or failed" in repr(results) and ("node 1 crashed" in repr(results)) == bool(crash)
    with pytest.raises(InputError, match="has not ended"):
        run.predict(X)
    with pytest.raises(InputError, match="has not ended"):
        results.save(tmp_path / "copy")
    dsg_mpi.run(**OPTIONS | options, out=tmp_path, resume=True, fuse=False)
    assert dsg_mpi.load(tmp_path)["failing"].status == "max_iterations" and not (tmp_path / "interim.npz").exists()


@pytest.mark.parametrize("goal", [{"tol": 1e-7}, {"target_error": 1e-6}, {"checkpoint_seconds": 1e-9}])
def test_storing_changes_no_result(tmp_path, goal):
    options = OPTIONS | DATA | {"method": "auto", "iterations": 150} | goal
    (plain,) = dsg_mpi.run(**options | {"checkpoint_seconds": None}).runs
    (stored,) = dsg_mpi.run(**options, out=tmp_path).runs
    assert plain.iterations == stored.iterations and plain.iterates.tobytes() == stored.iterates.tobytes()
    np.testing.assert_equal(plain.history | {"seconds": 0}, stored.history | {"seconds": 0})


@pytest.mark.slow
@pytest.mark.parametrize("options", [DATA, {"observer": False}], ids=["data", "no observer"])
def test_the_page_says_that_the_run_has_not_ended(tmp_path, monkeypatch, options):
    results = failed_run(tmp_path, monkeypatch, method=FailingDgd(), **options)
    page = results.report(tmp_path).read_text()
    assert "(unfinished)</h1>" in page and f"stored after {results['failing'].iterations} iterations" in page
    assert (tmp_path / "figures/measure-test-accuracy.png").exists() == (options is DATA)


def test_a_damaged_interim_file_is_one_clear_error(tmp_path, monkeypatch):
    failed_run(tmp_path, monkeypatch, method=FailingDgd())
    (tmp_path / "interim.npz").write_bytes(b"torn")
    with pytest.raises(InputError, match="no method has ended"):
        dsg_mpi.load(tmp_path)


@pytest.mark.slow
def test_a_job_on_ranks_can_be_read_while_it_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT", 1.0)
    out, words = tmp_path / "out", "run -n 3 --method dgd --tol 0 --iterations 1000000 --slow-node 1:20 --no-plot"
    with started([sys.executable, "-m", "dsg_mpi", *words.split(), "--out", out]) as job:
        wait_until(lambda: (found := read_interim(out, is_running=True)) and found["dgd"].iterations, job)
        results = dsg_mpi.load(out)
        assert results["dgd"].status == "running" and "node 1 is a straggler" in repr(results)
        shutil.copytree(out, tmp_path / "killed", ignore=shutil.ignore_patterns("*.partial"))
        job.terminate()
        finish(job)
    final, early = dsg_mpi.load(out)["dgd"], results["dgd"].history["relative_error"]
    assert final.status == "interrupted" and final.history["relative_error"][: len(early)].tolist() == early.tolist()
    assert dsg("report", tmp_path / "killed").returncode == 0
    assert "killed or failed" in (tmp_path / "killed/report.html").read_text()
