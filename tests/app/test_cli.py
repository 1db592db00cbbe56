"""The command line: its outputs, its refusals, and how a job ends when a rank fails."""

import json
import os
import pty
import shutil
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from cases import P
from launching import DSG, PYTHON, ROOT, assert_refused, dsg, execute, finish, iterates, mpiexec, run, started
from scipy import sparse

pytestmark = pytest.mark.slow

COSTS = ROOT / "tests/programs/costs.py"


def test_the_papers_experiment_runs_on_30_ranks_by_default(tmp_path):
    done = dsg("run", "--iterations", 20, "--tol", 0, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "results/run-001"
    assert iterates(out)["dsg"].shape == (30, 10)
    assert (out / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert "max_iterations" in done.stdout
    assert "\r" not in done.stderr


def test_the_stored_experiment_reruns_bit_for_bit_from_elsewhere(tmp_path):
    P.flags(tmp_path)
    flags = ["--data", "costs.npz", "--graph", "graph.edges", "--method", "dsg,auto", "--iterations", 150, "--tol", 0]
    summary = run(tmp_path / "a", *flags, "--link-failure", 0.1, "--partition", "5:10:0,1", cwd=tmp_path)
    assert summary == json.loads((tmp_path / "a/summary.json").read_text())
    run(tmp_path / "b", tmp_path / "a/experiment.toml", ranks=P.n, cwd="/")
    for method, x in iterates(tmp_path / "a").items():
        assert np.array_equal(x, iterates(tmp_path / "b")[method])


def test_flags_override_the_file_and_paths_are_relative_to_it(tmp_path):
    P.flags(tmp_path)
    (tmp_path / "e.toml").write_text('data = "costs.npz"\ngraph = "graph.edges"\nmethod = "nids"\ntarget-error = 0.5\n')
    summary = run(tmp_path / "out", tmp_path / "e.toml", "--engine", "local", "--tol", 1e-8)
    assert summary["runs"][0]["solution"] == pytest.approx(P.optimum, rel=1e-8)
    assert tomllib.loads((tmp_path / "out/experiment.toml").read_text())["nodes"] == P.n


def test_earlier_results_are_kept_unless_overwriting_is_asked_and_the_input_is_good(tmp_path):
    flags = ["run", "-n", 3, "--engine", "local", "--no-plot", "--out", tmp_path]
    assert dsg(*flags).returncode == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = (tmp_path / "summary.json").read_text()
    assert_refused(dsg(*flags), "--overwrite")
    assert_refused(dsg(*flags, "--overwrite", "--graph", "hypercube"), "power of two")
    assert (tmp_path / "summary.json").read_text() == before
    assert dsg(*flags, "--overwrite", "--method", "nids").returncode == 0
    assert list(iterates(tmp_path)) == ["nids"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_missing_the_accuracy_asked_for_exits_3(tmp_path):
    (result,) = run(tmp_path, "-n", 2, "--iterations", 5, "--tol", 1e-9, "--no-reference", status=3)["runs"]
    assert (result["status"], result["iterations"], result["relative_error"]) == ("max_iterations", 5, None)


@pytest.fixture
def bad_files(tmp_path):
    (tmp_path / "apart.edges").write_text("0 1\n2 3\n")
    (tmp_path / "four.edges").write_text("0 1\n1 2\n2 3\n")
    (tmp_path / "two.csv").write_text("a,y\n1.5,2\n2.5,1\n")
    (tmp_path / "typo.toml").write_text("iteration = 5\n")
    (tmp_path / "future.toml").write_text("format = 2\n")
    (tmp_path / "part-0.csv").write_text("a,y\n1.5,2\n2.5,1\n")
    np.savetxt(tmp_path / "w.csv", np.full((3, 3), 0.3), delimiter=",")
    np.savez(tmp_path / "saddle.npz", A=[np.eye(2), np.eye(2), np.diag([1.0, -1])], b=np.ones((3, 2)))
    np.savez(tmp_path / "nan.npz", X=np.full((9, 2), np.nan), y=np.arange(9.0))
    return tmp_path


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--method sdg", "no method 'sdg'"),
        ("--frobnicate", "--frobnicate"),
        ("--step -1", "--step must be"),
        ("--graph rnig", "ring"),
        ("--graph four.edges", "use -n 4"),
        ("-n 5", "started 3 ranks"),
        ("--graph complete --weights w.csv", "not stochastic"),
        ("--data saddle.npz", "node 2"),
        ("--problem ridge --data nan.npz", "nan.npz"),
        ("--problem ridge --data two.csv", "rows"),
        ("--problem ridge --data absent.csv", "absent.csv"),
        ("--problem ridge --data part-{rank}.csv", "part-1.csv"),
        ("--out two.csv/out", "cannot write"),
        ("--graph directed-ring", "push-pull"),
        ("--engine local", "without mpiexec"),
    ],
)
def test_bad_input_under_mpiexec_is_refused_once(bad_files, flags, phrase):
    assert_refused(dsg("run", "--out", "out", *flags.split(), ranks=3, cwd=bad_files), phrase)
    assert not (bad_files / "out").exists()


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("walk", "no command"),
        ("run --graph apart.edges", "--largest-component"),
        ("run typo.toml", "Did you mean 'iterations'"),
        ("run future.toml", "format 2"),
        ("run absent.toml", "absent.toml"),
        ("run -n 0", "--nodes"),
        ("run --tol nan", "--tol"),
        ("run --packet-loss 1", "below 1"),
        ("run --safeguards 5,1", "MIN <= MAX"),
        ("run --method dsg,dsg", "each named once"),
        ("run --problem logistic", "--data"),
        ("run --data two.csv", "--problem"),
        ("run --target-error 1e-3 --no-reference", "--tol"),
        ("run --engine local --delay 1", "--engine mpi"),
        ("run --engine local --dimension 1000000", "memory"),
        ("run --engine local --partition 0:5:nowhere", "nowhere"),
        ("run -n 2 --asynchronous", "robust-tracking"),
        ("resume .", "no experiment.toml"),
    ],
)
def test_bad_input_is_refused(bad_files, words, phrase):
    assert_refused(dsg(*words.split(), cwd=bad_files), phrase)


@pytest.mark.parametrize("name", ["FailsLater", "FailsAtOnce"])
def test_an_exception_on_one_rank_ends_the_job_and_names_the_rank(tmp_path, name):
    done = dsg("run", "--problem", f"{COSTS}:{name}", "--tol", 0, "--out", tmp_path, ranks=4, timeout=90)
    assert done.returncode == 1
    assert done.stderr.count("the sensor broke") == 1
    assert "rank 2" in done.stderr
    assert "costs.py, line" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("flags", [[], ["--no-observer"], ["--method", "robust-tracking", "--asynchronous"]], ids=str)
def test_a_frozen_rank_trips_a_time_out_that_names_it(tmp_path, flags):
    flags = ["--problem", f"{COSTS}:Freezes", "--graph", "path", "--tol", 0, "--timeout", 3, *flags]
    done = dsg("run", "-n", 4, *flags, "--out", tmp_path, timeout=90)
    assert done.returncode == 1
    assert done.stderr.count("went silent") == 1
    assert "neighbour 3 went silent" in done.stderr


@pytest.mark.parametrize("under_mpiexec", [False, True])
def test_a_terminal_gets_a_progress_bar(tmp_path, under_mpiexec):
    screen, terminal = pty.openpty()
    command = [*(mpiexec(2) if under_mpiexec else []), DSG, "run", "-n", 2, "--no-plot", "--out", tmp_path]
    with started(command, stderr=terminal) as process:
        os.close(terminal)
        assert finish(process).returncode == 0
    shown = b""
    with suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert "━".encode() in shown


def test_the_local_engine_needs_no_mpi(tmp_path):
    shadow = tmp_path / "mpi4py"
    shadow.mkdir()
    (shadow / "__init__.py").write_text("raise ImportError('no MPI here')")
    flags = ["-n", 3, "--engine", "local", "--link-failure", 0.1]
    assert (
        run(tmp_path / "out", *flags, env=os.environ | {"PYTHONPATH": str(tmp_path)})["runs"][0]["status"]
        == "converged"
    )


def test_only_rank_0_imports_heavy_libraries(tmp_path):
    code = (
        "import sys; from dsg_mpi.app.cli.main import main; main(sys.argv[1:]); from mpi4py import MPI;"
        "heavy = {'scipy', 'networkx', 'matplotlib', 'numpy.random'} & set(sys.modules);"
        "print(f'heavy: {MPI.COMM_WORLD.rank} {bool(heavy)}')"  # in one piece, or the ranks' words may mingle
    )
    done = execute([*mpiexec(2), PYTHON, "-c", code, "run", "--graph", "erdos-renyi", "--out", tmp_path])
    assert "heavy: 0 True" in done.stdout
    assert "heavy: 1 False" in done.stdout


def test_a_file_in_the_working_folder_does_not_shadow_a_library(tmp_path):
    shutil.copy(COSTS, tmp_path / "numpy.py")
    assert run(tmp_path / "out", "-n", 2, cwd=tmp_path)["runs"][0]["status"] == "converged"


@pytest.mark.parametrize(
    ("command", "name"),
    [("run", "figures/mine.pdf"), ("run", "experiment.toml"), ("sweep", "best.md"), ("reproduce", "figure.png")],
)
def test_overwrite_never_removes_a_users_own_files(tmp_path, command, name):
    (mine := tmp_path / name).parent.mkdir(exist_ok=True)
    mine.write_text("format = 1\n")
    flags = ["--quick"] if command == "reproduce" else ["-n", 3, "--engine", "local"]
    assert_refused(dsg(command, *flags, "--out", tmp_path, "--overwrite"), name.partition("/")[0], "another --out")
    assert mine.read_text() == "format = 1\n"


def test_a_broken_link_in_place_of_the_results_folder_is_refused(tmp_path):
    (tmp_path / "results").symlink_to(tmp_path / "purged")
    assert_refused(dsg("run", "-n", 3, "--engine", "local", cwd=tmp_path, timeout=60), "broken link", "--out")


def test_a_huge_sparse_start_is_refused_before_it_is_made_dense(tmp_path):
    sparse.save_npz(tmp_path / "W.npz", sparse.eye_array(900_000, format="csr"))
    done = dsg("run", "-n", 3, "--engine", "local", "--start", tmp_path / "W.npz", "--out", tmp_path / "out")
    assert_refused(done, "shape (900000, 900000)")


def test_a_mistake_beside_help_does_not_wait_for_the_ranks_that_left():
    assert_refused(dsg("run", "--label", "-h", ranks=3, timeout=60), "--label")
