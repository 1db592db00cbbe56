"""`dsg-mpi sweep` and `dsg-mpi reproduce`, against a dense iteration and against cases made up here."""

import csv
import dataclasses
import json
import signal
import statistics

import numpy as np
import pytest
from launching import DSG, assert_refused, dsg, finish, started, wait_until

from dsg_mpi.app.studies import claims, paper
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.graphs.families import generate
from dsg_mpi.problems.costs.quadratic import paper_cost
from dsg_mpi.results.sweeps.best import best_of, best_table
from dsg_mpi.results.sweeps.files import columns_of
from dsg_mpi.results.sweeps.goal import Goal
from dsg_mpi.results.sweeps.grid import DEFAULT_STEPS, parse_seeds, parse_steps, parse_values
from dsg_mpi.results.sweeps.rows import Row


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def study(command, out, *words, status=0, **options):
    done = dsg(command, *words, "--out", out, "--json", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def dense_tracking(family, n, seed, step_times_lipschitz, target):
    """Iterations to the target by the paper's formulas, or None if it diverges."""
    graph, costs = generate(family, n, seed=seed), [paper_cost(node, seed=seed) for node in range(n)]
    linked = np.zeros((n, n))
    linked[graph.senders, graph.receivers] = 1
    W = linked / (2 * (1 + np.maximum.outer(linked.sum(0), linked.sum(0))))
    W += np.diag(1 - W.sum(1))
    A, b = np.array([cost.A for cost in costs]), np.array([cost.b for cost in costs])
    optimum = np.linalg.solve(A.sum(0), np.einsum("nij,nj->i", A, b))
    x, u = np.zeros_like(b), -np.einsum("nij,nj->ni", A, b)
    alpha = step_times_lipschitz / np.linalg.eigvalsh(A).max()
    for k in range(20_000):
        error = np.linalg.norm(x - optimum, axis=1).mean() / np.linalg.norm(optimum)
        if not target < error < 1e9:
            return k if error <= target else None
        move = W @ x - alpha * u - x
        x, u = x + move, W @ u + np.einsum("nij,nj->ni", A, move)
    raise AssertionError("undecided")


@pytest.mark.slow
def test_sweep_finds_the_counts_and_best_steps_of_a_dense_iteration(tmp_path):
    steps = 0.05, 0.2, 0.5, 4.0
    grid = "--graph", "ring,complete", "--seeds", 3, "--step", ",".join(f"{step}/L" for step in steps)
    summary = study("sweep", tmp_path, "-n", 6, "--methods", "tracking,opapc", *grid)
    rows = rows_of(tmp_path / "sweep.csv")
    assert summary["format"] == 2 and len(rows) == len(summary["runs"]) == 2 * 3 * (len(steps) + 1)
    assert {row["step"] for row in rows if row["method"] == "opapc"} == {""}
    for graph, best in zip(("ring", "complete"), summary["best"][::2], strict=True):
        expected = {f"{c}/L": [dense_tracking(graph, 6, seed, c, 1e-6) for seed in range(3)] for c in steps}
        for step, counts in expected.items():
            found = [row["rounds_to_target"] for row in rows if (row["graph"], row["step"]) == (graph, step)]
            assert found == [str(count or "") for count in counts]
        medians = {step: statistics.median(counts) for step, counts in expected.items() if None not in counts}
        assert (best["score"]["median"], best["step"]) == min((count, step) for step, count in medians.items())
        assert (
            f"| {graph} | tracking | {best['step']} | {best['score']['median']} |" in (tmp_path / "best.md").read_text()
        )
    assert_refused(dsg("sweep", "--out", tmp_path), "--overwrite")


@pytest.mark.slow
def test_sweep_on_real_ranks_matches_and_guards_users_text(tmp_path):
    (tmp_path / "=a_b.edges").write_text("0 1\n")
    (tmp_path / "base.toml").write_text('method = "tracking"\ntarget_error = 1e-4\nstep = "0.3/L"\n')
    options = "base.toml", "--graphs", "=a_b.edges", "--seed", 7, "--engine", "mpi", "--delay", 0.01
    study("sweep", "out", *options, cwd=tmp_path)
    (row,) = rows_of(tmp_path / "out" / "sweep.csv")
    assert (row["graph"], row["seed"]) == ("'=a_b.edges", "7")
    assert int(row["iterations_to_target"]) == dense_tracking("path", 2, 7, 0.3, 1e-4)
    assert r"=a\_b.edges & tracking" in (tmp_path / "out" / "best.tex").read_text()
    files = {"sweep.csv", "sweep.json", "runs.jsonl", "best.md", "best.tex"}
    assert {path.name for path in (tmp_path / "out").iterdir()} == files


@pytest.mark.slow
def test_sweep_keeps_finished_rows_after_ctrl_c(tmp_path):
    endless = "--steps", "0.3/L,1e-12/L", "--iterations", 10**9
    with started([DSG, "sweep", "-n", 4, "--methods", "tracking", *endless, "--out", tmp_path, "--json"]) as process:
        wait_until(lambda: (tmp_path / "sweep.csv").exists() and rows_of(tmp_path / "sweep.csv"), process)
        process.send_signal(signal.SIGINT)
        done = finish(process)
    assert done.returncode == 130, done.stderr
    assert [row["step"] for row in rows_of(tmp_path / "sweep.csv")] == ["0.3/L"]
    summary = json.loads(done.stdout)
    assert (summary["status"], summary["best"]) == ("interrupted", [])  # half a grid names no best step


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        (["sweep", "-n", 6, "--graphs", "ring,hypercube"], "power of two"),
        (["sweep", "-n", 6, "--graphs", "ring,directed-ring", "--methods", "push-pull,nids"], "symmetric"),
        (["sweep", "-n", 3, "--engine", "mpi", "--asynchronous", "--methods", "tracking"], "same round"),
        (["sweep", "--steps", "0.1,fast"], "'fast'"),
        (["sweep", "-n", 4, "--vary", "packet-los=0,0.1"], "Did you mean 'packet_loss'?"),
        (["sweep", "--vary", "packet_loss"], "KEY=VALUE"),
        (["reproduce", "--sizes", "30,1"], "--sizes"),
        (["reproduce", "--launcher", "no-such-launcher"], "--quick"),
    ],
)
def test_bad_input_is_refused_before_anything_runs_or_is_replaced(tmp_path, words, phrase):
    earlier = tmp_path / f"{words[0]}.json"
    earlier.write_text('{"format": 1}')
    assert_refused(dsg(*words, "--out", tmp_path, "--overwrite"), phrase)
    assert list(tmp_path.iterdir()) == [earlier] and earlier.read_text() == '{"format": 1}'


def test_grids():
    assert parse_steps("0.5/L, 1/(2L), 0.5, default, 1..2") == ("1/(2L)", 0.5, None, 1.0, 1.414, 2.0)
    multiples = [float(step.removesuffix("/L")) for step in parse_steps(DEFAULT_STEPS)]
    assert multiples == pytest.approx([2 ** (k / 2) for k in range(-14, 9)], rel=1e-3)
    assert list(parse_values("nodes", "2..8,30")) == [2, 3, 4, 6, 8, 30]
    assert list(parse_values("p", "0,0.1..0.2,../a.csv")) == [0, 0.1, 0.1414, 0.2, "../a.csv"]
    assert parse_seeds("3") == (0, 1, 2)
    assert parse_seeds("3", lone_number_counts=False) == (3,)
    assert parse_seeds("7,2-4,3") == (7, 2, 3, 4)
    for text in ("0", "-1", "5-2", "a", "", "1.5", "0-99999999999"):
        with pytest.raises(InputError):
            parse_seeds(text)
    for text in ("0", "-1/L", "2..1", "1..2/L", "nan", ","):
        with pytest.raises(InputError):
            parse_steps(text)


def best_row(rounds_by_step):
    blank = dict.fromkeys(columns_of(Row), 0) | {"graph": "ring", "method": "m"}
    rows = [
        Row(**blank | {"seed": seed, "step": str(step), "step_value": step, "rounds_to_target": rounds, "status": end})
        for step, counts in rounds_by_step.items()
        for seed, rounds in enumerate(counts)
        for end in ["converged" if rounds else "diverged"]
    ]
    goal = Goal.of(RunOptions(target_error=1e-6))
    return best_table([best_of([dataclasses.replace(row, digest=str(row.seed)) for row in rows], goal)], goal)[1]


def test_best_step_must_succeed_on_every_seed_and_admits_an_edge():
    assert best_row({1: [90, 80, 70], 2: [50, 60, 40], 3: [10, None, 10]})[2:5] == ["2", "50", "40 to 60"]
    assert best_row({2: [20], 3: [10], 1: [30]})[2] == "3 (largest tried)"
    assert best_row({1: [10], 2: [20]})[2] == "1 (smallest tried)"
    failed = best_row({1: [10, None], 2: [None, None]})
    assert (failed[2], failed[3], failed[-1]) == ("none", "failed", "1 of 2")


def made_up_case(seed, baseline, spectral, *, failure="diverged", limit=50_000):
    """An instance on which the baseline works at 1/(3L) alone, and every other method takes `spectral`."""
    case = paper.Case(paper.paper_experiment(30, seed, limit), 30, None)

    def add(method, setting, count, failure):
        outcome = "converged" if count else failure, count or limit, count, None
        case.trials[method, setting] = paper.Trial(30, seed, None, "local", method, setting, *outcome)
        return case.trials[method, setting]

    for method in paper.METHODS:
        for setting in ("", *map(paper.safeguard_setting, paper.SAFEGUARD_DIVISORS)):
            add(method, setting, spectral, failure)
    case.baseline_steps[1 / 3] = add("tracking", "", baseline, failure)
    case.baseline_steps[10 / 3] = add("tracking", paper.step_setting(paper.LONG_STEP), None, "diverged")
    return case


def judged(baselines, spectral, **options):
    cases = [made_up_case(seed, *pair, **options) for seed, pair in enumerate(zip(baselines, spectral, strict=True))]
    return {claim.key: claim for claim in claims.judge(cases)}


def test_verdicts_follow_the_runs():
    as_reported = judged([500, 560, 600], [300, 340, 400])
    assert {claim.verdict for claim in as_reported.values() if claim.reported != "-"} == {"reproduced"}
    assert as_reported["auto/saving"].verdict == "our method"

    slower = judged([500, 560, 600], [1500, 1680, 1800])
    assert slower["dsg/iterations"].verdict == slower["dsg/saving"].verdict == "not reproduced"
    assert slower["dsg/saving"].spread.median == pytest.approx(-2)

    cut_short = judged([None], [None], failure="max_iterations", limit=100)
    for key in ("tracking/iterations", "dsg/saving", "dsg/converges/L/10", "baseline/largest-step"):
        assert cut_short[key].verdict.startswith("undecided")


def test_runs_that_never_reach_the_target_count_against_the_median():
    found = judged([560] * 3, [340, None, None])
    table = claims.claims_table([found["dsg/iterations"], found["dsg/saving"], found["dsg/converges/3L/10"]])
    assert [row[3:] for row in table[1:]] == [
        ["never", "340 to never", "only on 1 of 3"],
        ["never", "never to 39%", "only on 1 of 3"],
        ["1 of 3", "-", "only on 1 of 3"],
    ]


def test_figure_shows_the_baselines_median_instance():
    cases = [made_up_case(0, 900, 1), made_up_case(1, 500, 9000), made_up_case(2, 100, 1)]
    assert [case.seed for case in paper.typical_cases(cases)] == [1]


@pytest.mark.slow
def test_reproduce_matches_a_dense_iteration(tmp_path):
    summary = study("reproduce", tmp_path, "--quick", "--sizes", 30, "--seeds", "1-2")
    found = {claim["key"]: claim for claim in summary["claims"]}
    counts = [dense_tracking("geometric", 30, seed, 1 / 3, 0.01) for seed in (1, 2)]
    expected = {"median": statistics.median(counts), "low": min(counts), "high": max(counts), "failed": 0, "count": 2}
    assert found["tracking/iterations"]["spread"] == expected
    assert found["baseline/diverges"]["held"] == sum(
        dense_tracking("geometric", 30, seed, 10 / 3, 0.01) is None for seed in (1, 2)
    )
    assert (summary["format"], summary["seeds"], summary["ranks"]) == (1, {"30": [1, 2]}, [])
    files = {"reproduce.json", "runs.csv", "claims.md", "claims.tex", "figure.png", "figure.pdf"}
    assert {path.name for path in tmp_path.iterdir()} == files


@pytest.mark.slow
def test_reproduce_compares_real_ranks_with_one_process(tmp_path):
    summary = study("reproduce", tmp_path, "--sizes", 3, "--seeds", 1, "--iterations", 500)
    assert [(c["method"], c["agrees"]) for c in summary["ranks"]] == [(method, True) for method in paper.METHODS]
    assert summary["ranks"][0]["mpi_iterations"] == dense_tracking("geometric", 3, 0, 1 / 3, 0.01)
    assert sum(row["engine"] == "mpi" for row in rows_of(tmp_path / "runs.csv")) == len(paper.METHODS)
    assert {claim["verdict"] for claim in summary["claims"] if claim["key"] == "dsg/saving"} == {"no claim"}
