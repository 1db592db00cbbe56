"""Where users start it: containers, schedulers' variables, other launchers, and inside other jobs."""

import ctypes.util
import fcntl
import itertools
import json
import os
import shlex
import shutil
import signal
import sys
import textwrap
from pathlib import Path

import pytest
from launching import (
    DSG,
    PYTHON,
    assert_refused,
    dsg,
    execute,
    finish,
    mpiexec,
    run,
    skip_without,
    started,
    tree,
    wait_until,
)

from dsg_mpi import InputError
from dsg_mpi.core.parallel import usable_cores
from dsg_mpi.launch.threads import THREAD_VARIABLES
from dsg_mpi.results import lock

pytestmark = pytest.mark.slow

QUICK = ["--method", "auto", "--iterations", 5, "--tol", 0, "--no-plot"]
LOCAL = ["-n", 3, "--engine", "local", *QUICK]
PLAIN = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}


def script(folder, text, name="script.py"):
    (folder / name).write_text(textwrap.dedent(text))
    return folder / name


def in_container(size, *command):
    """With a /dev/shm of its own, of this size."""
    skip_without("unshare", "mount")
    if execute(["unshare", "-m", "mount", "-t", "tmpfs", "tmpfs", "/dev/shm"]).returncode:
        pytest.skip("mounting in a namespace needs root")
    words = shlex.join(map(str, command))
    return ["unshare", "-m", "sh", "-c", f"mount -t tmpfs -o size={size} tmpfs /dev/shm && exec {words}"]


@pytest.mark.parametrize("command", [[DSG, "run", "-n", 100], [*mpiexec(20), DSG, "run"]], ids=["100", "mpiexec"])
def test_ranks_fit_into_a_containers_shared_memory(tmp_path, command):
    done = execute(in_container("64m", *command, *QUICK, "--json", "--out", tmp_path))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["network"]["nodes"] in (20, 100)


@pytest.mark.parametrize(("size", "setting", "cure"), [("128k", {}, "shm-size"), ("8m", {"UCX_TLS": "all"}, "UCX_TLS")])
def test_shared_memory_that_cannot_suffice_is_named(tmp_path, size, setting, cure):
    done = execute(in_container(size, *mpiexec(3), DSG, "run"), cwd=tmp_path, env=os.environ | setting)
    assert_refused(done, "/dev/shm", "3 ranks need", cure)


THREAD_COUNTER = """
    import numpy as np, threadpoolctl

    class Cost:
        dimension = 1
        def __init__(self, rank, size): pass
        def value(self, x): return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        def gradient(self, x): return x
"""


@pytest.mark.parametrize(
    "variables",
    [{}, {"MKL_NUM_THREADS": "4"}, {"OMP_NUM_THREADS": "15"}, {"OPENBLAS_NUM_THREADS": "9", "OMP_NUM_THREADS": ""}],
    ids=["none", "mkl", "pbs", "openblas"],
)
@pytest.mark.parametrize("door", ["command", "solve"])
def test_threads_never_outnumber_the_cores(tmp_path, variables, door):
    skip_without("taskset")
    cost, ranks = script(tmp_path, THREAD_COUNTER), min(len(usable_cores()), 2)
    pinned = ["taskset", "-c", ",".join(map(str, sorted(usable_cores())[:ranks]))]
    code = (
        "import script, dsg_mpi; c = dsg_mpi.world();"
        "r = dsg_mpi.solve(script.Cost(0, 0), 'ring', comm=c, method='auto', check_gradient=False);"
        "c.rank or print(r.objective)"
    )
    if door == "solve":
        done = execute([*pinned, *mpiexec(ranks), PYTHON, "-c", code], env=PLAIN | variables, cwd=tmp_path)
        assert float(done.stdout) == ranks, done.stderr
        return
    flags = ["--problem", f"{cost}:Cost", "--no-check-gradient", "-n", ranks, *QUICK, "--json"]
    summary = json.loads(execute([*pinned, DSG, "run", *flags], env=PLAIN | variables, cwd=tmp_path).stdout)
    assert summary["runs"][0]["objective"] == ranks
    assert any("Each uses 1" in note for note in summary["notes"]) == bool(variables)


@pytest.mark.skipif(len(usable_cores()) < 2, reason="it needs two cores")
def test_threads_that_fit_are_kept(tmp_path):
    flags = ["--problem", f"{script(tmp_path, THREAD_COUNTER)}:Cost", "--no-check-gradient", "-n", 1, *QUICK]
    assert run(tmp_path / "out", *flags, env=PLAIN | {"OMP_NUM_THREADS": "2"})["runs"][0]["objective"] == 2


@pytest.mark.parametrize("opening", ["import dsg_mpi; dsg_mpi.world()", "pass"], ids=["mpi", "no-mpi"])
def test_a_rank_can_launch_jobs_of_its_own(tmp_path, opening):
    parent = f"""
        import os, subprocess
        {opening}
        out = "out" + os.environ["PMI_RANK"]
        for words in ({LOCAL}, ["--overwrite", "-n", 3, *{QUICK}]):
            subprocess.run([{DSG!r}, "run", *map(str, words), "--out", out], check=True, close_fds={opening == "pass"})
    """
    done = execute([*mpiexec(2), PYTHON, script(tmp_path, parent)], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        summary = json.loads((tmp_path / f"out{rank}/summary.json").read_text())
        assert (summary["network"]["nodes"], summary["mpi"][:5]) == (3, "MPICH")


def test_a_wrapper_script_hands_its_rank_on(tmp_path):
    line = shlex.join(map(str, [DSG, "run", *QUICK, "--json", "--out", tmp_path]))
    done = execute([*mpiexec(3), "sh", "-c", f"{line}; exit $?"])
    assert json.loads(done.stdout)["network"]["nodes"] == 3


def test_the_local_engine_and_report_never_touch_mpi(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise SystemExit('MPI was touched')")
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PMI_RANK": "2", "PMI_SIZE": "4"}
    run(tmp_path / "out", *LOCAL, env=environment)
    assert dsg("report", tmp_path / "out", env=environment).returncode == 0
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert dsg("resume", tmp_path / "out", "--no-plot", ranks=1, env=environment).returncode == 0
    assert_refused(dsg("run", *LOCAL, ranks=2, env=environment, cwd=tmp_path), "without mpiexec")


def test_hydra_by_port_makes_one_job(tmp_path):
    program, *rest = mpiexec(3)
    done = execute([program, "-pmi-port", *rest, DSG, "run", *QUICK, "--json"], cwd=tmp_path)
    assert json.loads(done.stdout)["network"]["nodes"] == 3
    assert len(list((tmp_path / "results").iterdir())) == 1


@pytest.mark.parametrize("variables", [{"PALS_LOCAL_SIZE": "4"}, {}], ids=["shared-host", "own-host"])
def test_a_rank_of_pals_does_not_converge_alone(tmp_path, variables):
    done = dsg("run", cwd=tmp_path, env=os.environ | {"PALS_RANKID": "0"} | variables)
    assert_refused(done, "world of 1", "cray-mpich-abi")


def test_a_sites_hydra_whose_library_has_another_name_gets_ours(tmp_path):
    for folder in ("bin", "lib"):
        (tmp_path / folder).mkdir()
    for name in ("mpiexec.hydra", "hydra_pmi_proxy"):
        shutil.copy(Path(sys.prefix, "bin", name), tmp_path / "bin")
    (tmp_path / "lib/libmpich.so.12").write_text("which mpi4py cannot load")
    summary = run(tmp_path / "out", "-n", 2, *QUICK, "--launcher", tmp_path / "bin/mpiexec.hydra")
    assert summary["mpi"].startswith("MPICH")


def test_a_library_that_cannot_load_gives_the_cause(tmp_path):
    (tmp_path / "libmpi.so.12").write_text("no library")
    done = dsg("run", "-n", 2, env=os.environ | {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so.12")}, cwd=tmp_path)
    assert_refused(done, "no MPI library", "too short")


@pytest.mark.parametrize("launcher", [[], mpiexec(2)], ids=["self-launched", "mpiexec"])
def test_a_killed_rank_never_passes_for_a_missed_accuracy(tmp_path, launcher):
    command = [*launcher, DSG, "run", "-n", 2, "--tol", 0, "--iterations", 10**9, "--out", tmp_path]
    with started(command, preexec_fn=lambda: signal.signal(signal.SIGQUIT, signal.SIG_DFL)) as job:
        wait_until((tmp_path / "experiment.toml").exists, job)
        tree(job)[-1].send_signal(signal.SIGQUIT)
        done = finish(job, 60)
    assert done.returncode > 128 if launcher else (done.returncode, "ended abruptly" in done.stderr) == (1, True)


@pytest.mark.parametrize("locks", ["working", "local to a host", "none"])
def test_a_folder_is_locked_whatever_its_file_system_does(tmp_path, monkeypatch, locks):
    def no_locks(*arguments):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(lock, "PATIENCE", 2.5 if locks != "working" else 0.2)
    if locks != "working":
        monkeypatch.setattr(fcntl, "flock", no_locks if locks == "none" else lambda *arguments: None)
    first = lock.FolderLock(tmp_path)
    hosts = itertools.count()
    monkeypatch.setattr(lock, "_host", lambda: b"host%d" % next(hosts))
    with pytest.raises(InputError, match="another run is writing"):
        lock.FolderLock(tmp_path)
    left = (tmp_path / lock.NAME).read_bytes()
    first.release()
    assert not list(tmp_path.iterdir())

    (tmp_path / lock.NAME).write_bytes(left)  # as a job that was killed on another host leaves it
    lock.FolderLock(tmp_path).release()


def test_a_script_ends_when_one_rank_raises_before_solve(tmp_path):
    text = """
        import dsg_mpi
        comm = dsg_mpi.world()
        if comm.rank == 1:
            raise FileNotFoundError("part-1.csv")
        dsg_mpi.solve(dsg_mpi.paper_cost(comm.rank), "ring", comm=comm)
    """
    done = execute([*mpiexec(3), PYTHON, script(tmp_path, text)], timeout=60)
    assert (done.returncode, done.stderr.count("FileNotFoundError: part-1.csv")) == (1, 1)
    assert "rank 1" in done.stderr


@pytest.mark.parametrize("engine", ["mpi", "local"])
def test_a_constructor_that_raises_beside_a_living_thread_ends_the_job(tmp_path, engine):
    text = """
        import threading, time

        def cost(rank, size):
            threading.Thread(target=time.sleep, args=[600]).start()
            raise KeyError("no such sensor")
    """
    flags = ["-n", 2, "--engine", engine, "--problem", f"{script(tmp_path, text)}:cost"]
    done = dsg("run", *flags, cwd=tmp_path, timeout=60)
    assert (done.returncode, done.stderr.count("no such sensor")) == (1, 1)


def test_ranks_that_pass_different_methods_get_an_input_error(tmp_path):
    text = """
        import dsg_mpi
        comm = dsg_mpi.world()
        try:
            dsg_mpi.solve(dsg_mpi.paper_cost(comm.rank), "ring", comm=comm, method="nids" if comm.rank == 2 else "auto")
        except dsg_mpi.InputError as error:
            print(f"{error}\\n", end="")
    """
    done = execute([*mpiexec(3), PYTHON, script(tmp_path, text)], timeout=60)
    assert done.stdout.count("rank 0 passes auto but rank 2 passes nids") == 3, done.stderr


def test_ctrl_c_on_one_rank_stops_solve_on_all_at_one_round(tmp_path):
    text = """
        import os, signal, dsg_mpi
        comm = dsg_mpi.world()

        class Cost:
            dimension, calls = 2, 0
            def value(self, x): return x @ x / 2
            def gradient(self, x):
                self.calls += 1
                if (comm.rank, self.calls) == (1, 100):
                    os.kill(os.getpid(), signal.SIGINT)
                return x

        try:
            dsg_mpi.solve(cost := Cost(), "ring", comm=comm, step=0.1, tol=0, iterations=10**9)
        except KeyboardInterrupt:
            restored = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            print(f"{comm.allgather(cost.calls)} {restored}\\n", end="")
    """
    done = execute([*mpiexec(3), PYTHON, script(tmp_path, text)], timeout=60)
    lines = done.stdout.splitlines()
    assert (done.returncode, len(lines)) == (0, 3), done.stderr
    calls, _, restored = lines[0].rpartition(" ")
    assert (len(set(json.loads(calls))), restored) == (1, "True")


@pytest.mark.parametrize("setting", [{}, {"UCX_TLS": "all"}])
def test_one_host_loads_no_infiniband_drivers_unless_ucx_is_tuned(tmp_path, setting):
    if not (Path(sys.prefix, "lib/mpich/ucx").is_dir() and mpiexec(2)[0].startswith(sys.prefix)):
        pytest.skip("this is of the MPICH wheel")
    if not ctypes.util.find_library("ibverbs"):
        pytest.skip("the system has no libibverbs, so InfiniBand's drivers could never load")
    text = """
        import os, dsg_mpi
        if dsg_mpi.world().rank == 0:
            print("libuct_ib" in open("/proc/self/maps").read(), "UCX_MODULES" in os.environ)
    """
    done = execute([*mpiexec(2), PYTHON, script(tmp_path, text)], env=os.environ | setting)
    assert done.stdout.split() == [str(bool(setting)), "False"], done.stderr
