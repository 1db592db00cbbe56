"""What a user's method can count on: settings, random streams, skipped rounds, a median, and `check`."""

import json
import signal
import sys

import networkx as nx
import numpy as np
import pytest
from launching import DSG, ROOT, assert_refused, dsg, finish, iterates, run, started, wait_until
from scipy import stats

import dsg_mpi
from dsg_mpi import InputError, paper_cost
from dsg_mpi.core.counter_random import Draws
from dsg_mpi.core.seeds import Stream

FILE = ROOT / "tests/programs/methods.py"
sys.path.append(str(FILE.parent))
from methods import Drawing, Every, Median, Sound  # noqa: E402

COSTS = [paper_cost(node, dimension=3) for node in range(5)]
KITE = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)])
QUIET = {"costs": COSTS, "graph": KITE, "progress": "off", "plot": False}
HERE = QUIET | {"engine": "local"}


@pytest.mark.slow
def test_each_method_has_settings_of_its_own(tmp_path):
    methods = f"nids@step=0.5/L,nids,dsg@safeguards=20,400@step=0.01,{FILE}:Every@period=2@alpha=1/500"
    summary = run(tmp_path / "a", "-n", 3, "--method", methods, "--step", 0.003, "--iterations", 6, "--tol", 0)
    half, plain, spectral, own = summary["runs"]
    assert half["parameters"]["alpha"] == 0.5 / half["constants"]["lipschitz"]
    assert (plain["method"], plain["parameters"]["alpha"]) == ("nids", 0.003)
    assert spectral["parameters"] == {"sigma_0": 100, "sigma_min": 20, "sigma_max": 400}
    assert (own["method"], own["parameters"], own["rounds"]) == (
        "every@period=2@alpha=1/500",
        {"period": 2, "alpha": 0.002},
        3,
    )

    run(tmp_path / "whole", tmp_path / "a/experiment.toml", "--iterations", 11)
    assert dsg("resume", tmp_path / "a", "--iterations", 11, "--no-plot").stderr.count("resumes from iteration 6") == 4
    np.testing.assert_equal(iterates(tmp_path / "a"), iterates(tmp_path / "whole"))


def test_settings_from_python():
    class Plain(Every):
        gain, memory, notes = 1.0, 5, "names that a user may well choose"

        def __init__(self, rate):
            super().__init__(alpha=rate)

    methods = [Every(2), Every(3), Every.using(period=4), Plain.using(rate=0.001, gain=2), "proxskip@p=1"]
    results = dsg_mpi.run(**HERE, method=methods, iterations=12, tol=0)
    assert list(results)[:3] == ["every@period=2", "every@period=3", "every@period=4"]
    assert [result.rounds for result in results.values()] == [6, 4, 3, 12, 12]
    assert results.runs[3].parameters == {"period": 1, "alpha": 0.001, "gain": 2, "memory": 5}
    with pytest.raises(InputError, match="@rate=VALUE"):
        dsg_mpi.run(**HERE, method=Plain)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("proxskip@prob=0.1", "no option 'prob'"),
        ("proxskip@p=often", "must be a number"),
        ("proxskip@p=2", "at most 1"),
        ("proxskip@p=0.1@p=0.2", "twice"),
        ("tracking@alpha=0", "positive number"),
        ("dsg@sigma_min=-1", "must be positive"),
        ("tracking@step=0.002@alpha=0.001", "only one"),
        ("auto@step=0.1", "its own step"),
        ("auto@exact=false", "no option 'exact'"),
        ("nids@step=-1", "positive number"),
        ("nids@safeguards=theory", "does not use `safeguards`"),
        ("nids@step=1/L,nids@step=1/L", "each named once"),
    ],
)
def test_bad_settings_are_refused(method, cause):
    with pytest.raises(InputError, match=cause):
        dsg_mpi.run(**HERE, method=method)


def test_the_seed_reaches_a_cost_that_asks_but_not_one_stored_before_it_could(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dsg_mpi\ndef cost(rank, size, seed=7): return dsg_mpi.paper_cost(rank, seed=seed)\n"
    )
    short = {
        "nodes": 3,
        "graph": "ring",
        "engine": "local",
        "iterations": 3,
        "tol": 0,
        "progress": "off",
        "plot": False,
    }
    seeded = dsg_mpi.run(problem=f"{tmp_path}/mine.py:cost", seed=2, out=tmp_path / "out", **short)
    assert np.array_equal(seeded.optimum, dsg_mpi.run(seed=2, **short).optimum)
    unseeded = dsg_mpi.run(problem=f"{tmp_path}/mine.py:cost", **short)
    assert np.array_equal(unseeded.optimum, dsg_mpi.run(seed=7, **short).optimum)
    stored = tmp_path / "out/experiment.toml"
    stored.write_text(stored.read_text().replace("seed_costs = true\n", ""))
    assert np.array_equal(dsg_mpi.run(stored, progress="off").optimum, dsg_mpi.run(seed=7, **short).optimum)


@pytest.mark.slow
def test_random_streams_are_own_or_shared_alike_on_both_engines_and_after_a_resume(tmp_path):
    options = {"method": Drawing, "tol": 0, "seed": 3}
    whole = dsg_mpi.run(**HERE, **options, iterations=9)["drawing"].iterates
    assert [len(set(column)) for column in whole.T] == [5, 1, 5]
    assert whole[:, 2].tolist() == [0, 9, 18, 27, 36]
    dsg_mpi.run(**QUIET, **options, iterations=4, out=tmp_path)
    np.testing.assert_allclose(
        dsg_mpi.run(**QUIET, **options, iterations=9, out=tmp_path, resume=True)["drawing"].iterates, whole, rtol=1e-13
    )
    assert (dsg_mpi.run(**HERE, **options | {"seed": 4}, iterations=9)["drawing"].iterates != whole)[:, :2].all()


def test_the_draws_have_their_distributions():
    draws = Draws(0, Stream.OWN, range(2), stacked=True)
    uniform, normal = draws.uniform(5000), draws.normal(5000)
    assert min(stats.kstest(uniform[1], "uniform").pvalue, stats.kstest(normal[0], "norm").pvalue) > 0.001
    assert abs(np.corrcoef([*uniform, *normal]) - np.eye(4)).max() < 0.05
    assert set(draws.integers(3, 100).ravel()) == {0, 1, 2}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_the_median_is_over_a_node_and_the_neighbours_that_it_heard(engine):
    start = np.random.default_rng(0).normal(size=(5, 3))
    cut = [dsg_mpi.Partition(rounds=5, nodes=[0, 1, 2])]
    result = dsg_mpi.run(**QUIET, engine=engine, method=Median, start=start, iterations=1, tol=0, partition=cut)[
        "median"
    ]
    heard = [[1, 2], [0, 2], [0, 1], [4], [3]]
    assert np.array_equal(
        result.iterates, [np.median(start[[node, *others]], axis=0) for node, others in enumerate(heard)]
    )
    assert result.node_steps[:, 1].tolist() == [1 / (1 + np.median(others)) for others in heard]


@pytest.mark.slow
def test_proxskip_equals_its_dense_form():
    degree, W = dict(KITE.degree), np.zeros((5, 5))
    for i, j in KITE.edges:
        W[i, j] = W[j, i] = 1 / (2 * (1 + max(degree[i], degree[j])))
    W += np.diag(1 - W.sum(axis=1))
    x, h, step, p = np.zeros((5, 3)), np.zeros((5, 3)), 0.008, 0.3
    coins = Draws(1, Stream.SHARED, range(1), stacked=False).uniform(40) < p
    for coin in coins:
        moved = x - step * (np.array([cost.A @ (row - cost.b) for cost, row in zip(COSTS, x, strict=True)]) - h)
        x = W @ moved if coin else moved
        h = h + p / step * (x - moved)
    for engine in ("local", "mpi"):
        (result,) = dsg_mpi.run(
            **QUIET, engine=engine, method=f"proxskip@p={p}", step=step, seed=1, iterations=40, tol=0
        ).values()
        np.testing.assert_allclose(result.iterates, x, rtol=1e-11)
        assert result.rounds == coins.sum()


@pytest.mark.slow
@pytest.mark.parametrize("faults", [{}, {"link_failure": 0.2}], ids=["clean", "impaired"])
def test_skipping_methods_stop_at_the_optimum_on_the_same_iteration_on_both_engines(faults):
    methods = ["proxskip@p=0.05", Every.using(period=400, alpha=2e-5)]
    options = {
        "method": methods[: 1 if faults else 2],
        "tol": 1e-4,
        "iterations": 100_000,
        "graph": "complete" if faults else "ring",
    }
    here, there = (dsg_mpi.run(**QUIET | options | faults, engine=engine) for engine in ("local", "mpi"))
    for ours, theirs in zip(here.values(), there.values(), strict=True):
        assert (theirs.status, theirs.relative_error < 1e-3, theirs.rounds < theirs.iterations / 15) == (
            "converged",
            True,
            True,
        )
        assert (ours.iterations, ours.rounds, ours.traffic.bytes) == (
            theirs.iterations,
            theirs.rounds,
            theirs.traffic.bytes,
        )


@pytest.mark.slow
@pytest.mark.parametrize("faults", [[], ["--link-failure", 0.2]], ids=["clean", "impaired"])
def test_nodes_that_never_talk_never_converge_but_stop_for_a_signal(tmp_path, faults):
    flags = ["-n", 4, "--graph", "path", "--method", f"{FILE}:Every@period={10**12}", "--no-plot", *faults]
    with started([DSG, "run", *flags, "--iterations", 10**9, "--checkpoint-every", 4000, "--out", tmp_path]) as job:
        wait_until(lambda: any(int(path.name) >= 12_000 for path in tmp_path.glob("checkpoints/*/*")), job)
        job.send_signal(signal.SIGTERM)
        assert finish(job, 60).returncode == 128 + signal.SIGTERM
    (result,) = dsg_mpi.load(tmp_path).values()
    assert (result.status, result.rounds) == ("interrupted", 0)
    assert result.traffic.messages == result.iterations // 512 * 3 * 6


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_a_gradient_that_is_nan_is_named_with_its_node(engine, tmp_path):
    class Cost:
        dimension = 1

        def __init__(self, rank, size):
            self.rank = rank

        def value(self, x):
            return (x[0] - 5) ** 2 / 2

        def gradient(self, x):
            return x - 5 + (0 * np.sqrt(3 - x) if self.rank == 2 else 0)

    options = {"costs": Cost, "nodes": 4, "method": "tracking", "engine": engine, "reference": False, "progress": "off"}
    result = dsg_mpi.run(**options, step=0.1)["tracking"]
    assert (result.status, result.advice[:42]) == ("diverged", "The gradient of node 2 was NaN at a point ")
    assert "step" not in result.advice
    for iterations in (12, 1000):
        resumed = dsg_mpi.run(
            **options, step=0.1, iterations=iterations, out=tmp_path, resume=iterations > 12, plot=False
        )
    assert resumed["tracking"].advice == result.advice
    assert "--step" in dsg_mpi.run(**options | {"nodes": 2}, step=50)["tracking"].advice


@pytest.mark.slow
@pytest.mark.parametrize("method", [Sound, "proxskip", "robust-balanced", "dgd"])
def test_sound_methods_pass_the_check(method):
    verdict = dsg_mpi.check(method)
    assert verdict, verdict
    assert {finding.status for finding in verdict.findings} == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "failed", "cure"),
    [
        ("SumsOverAll", ["engines agree", "one hop a round"], "node.norm"),
        ("Unseeded", ["repeats"], "node.random"),
        ("Forgetful", ["resumes"], "state's fields"),
        ("Inexact", ["exact"], "exact = False"),
        ("Boasts", ["packet loss"], "Condition.PACKET_LOSS"),
        ("OwnMind", ["engines agree"], "node.shared_random"),
        ("Branches", ["runs"], "node.where"),
    ],
)
def test_the_check_finds_each_fault_and_says_what_to_change(name, failed, cure):
    done = dsg("check", f"{FILE}:{name}", "--json")
    findings = [finding for finding in json.loads(done.stdout)["checks"] if finding["status"] == "failed"]
    assert (done.returncode, [finding["check"] for finding in findings]) == (3, failed)
    assert cure in findings[0]["cure"]


def test_the_check_refuses_what_is_no_method():
    assert_refused(dsg("check", f"{FILE}:Memory"), "not a method")
