"""One host: a site's launcher with this same environment, signals under it, and what is refused."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest
from cluster_tools import OPEN_MPI_FLAGS, PACED, QUIET, assert_same_bits, command_line, eventually, paced, without_ssh
from launching import DSG, ROOT, assert_refused, dsg, execute, finish, mpiexec, run, started, tree, wait_until

from dsg_mpi.inputs.files.hostfile import read_hostfile

pytestmark = pytest.mark.slow

WHEEL = str(Path(sys.prefix, "lib", "libmpi.so.12"))


def with_library(name):
    return os.environ | {"MPI4PY_LIBMPI": name}


def test_a_sites_launcher_gets_the_sites_library(open_mpi, unbroken, tmp_path):
    done = execute([open_mpi, *OPEN_MPI_FLAGS, "-n", 2, DSG, "run", *PACED, *QUIET, "--out", tmp_path, "--json"])
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["mpi"].startswith("Open MPI")
    assert_same_bits(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("self_launched", "number"),
    [(True, signal.SIGINT), (True, signal.SIGTERM), (False, signal.SIGUSR1)],
    ids=["ctrl-c", "sigterm", "sigusr1-to-mpiexec"],
)
def test_a_signal_under_open_mpi_loses_nothing(open_mpi, unbroken, tmp_path, self_launched, number):
    out = tmp_path / "out"
    command = [DSG, "run", *PACED, *QUIET, "--out", out]
    if self_launched:
        command += ["-n", 2, "--launcher", open_mpi]
    else:
        command = [open_mpi, *OPEN_MPI_FLAGS, "-n", 2, *command]
    with started(command, env=paced(tmp_path), start_new_session=True) as job:
        wait_until((tmp_path / "running").exists, job)
        members = tree(job)
        os.killpg(job.pid, number)  # as a terminal does
        done = finish(job)

    assert done.returncode == 128 + number, done.stderr
    eventually(lambda: not any(command_line(member.pid) for member in members))
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["mpi"][:8], summary["runs"][0]["status"]) == ("Open MPI", "interrupted")
    resumed = dsg("resume", out, *QUIET)  # under the other MPI
    assert f"resumes from iteration {summary['runs'][0]['iterations']}." in resumed.stderr
    assert_same_bits(out, unbroken)


def test_open_mpi_ranks_do_not_outlive_a_killed_command(open_mpi, tmp_path):
    command = [DSG, "run", *PACED, "-n", 2, "--launcher", open_mpi, "--out", tmp_path / "out"]
    with started(command, env=paced(tmp_path)) as job:
        wait_until((tmp_path / "running").exists, job)
        members = tree(job)
        job.kill()
        eventually(lambda: not any(command_line(member.pid) for member in members), timeout=30)


def test_open_mpi_starts_without_ssh(open_mpi, tmp_path):
    summary = run(tmp_path, "-n", 2, "--iterations", 5, "--tol", 0, "--launcher", open_mpi, env=without_ssh(tmp_path))
    assert summary["mpi"].startswith("Open MPI")


def test_the_wheel_under_open_mpis_launcher_is_refused(open_mpi, tmp_path):
    done = execute([open_mpi, *OPEN_MPI_FLAGS, "-n", 2, DSG, "run"], env=with_library(WHEEL), cwd=tmp_path)
    assert_refused(done, "do not match", "MPI4PY_LIBMPI")


def test_open_mpis_library_under_hydra_is_refused(open_mpi, tmp_path):
    done = execute([*mpiexec(2), DSG, "run"], env=with_library("libmpi.so.40"), cwd=tmp_path)
    assert_refused(done, "do not match", "MPI4PY_LIBMPI")


def test_a_missing_library_is_refused(tmp_path):
    done = dsg("run", "-n", 2, env=with_library(str(tmp_path / "libmpi.so")), cwd=tmp_path)
    assert_refused(done, "no MPI library", str(tmp_path / "libmpi.so"))


def test_a_launcher_that_cannot_run_is_refused(tmp_path):
    assert_refused(dsg("run", "--launcher", tmp_path / "mpiexec", cwd=tmp_path), "cannot find the launcher")
    (tmp_path / "mpiexec").write_text("not a program")
    (tmp_path / "mpiexec").chmod(0o755)
    assert_refused(dsg("run", "--launcher", tmp_path / "mpiexec", cwd=tmp_path), "does not run")


def test_too_many_ranks_for_memory_are_refused_before_launch(tmp_path):
    # A launcher that only leaves a mark: a real one must never be asked for so many.
    launcher = tmp_path / "mpiexec"
    launcher.write_text(f'#!/bin/sh\n[ "$1" = --version ] || touch {tmp_path}/launched\n')
    launcher.chmod(0o755)
    assert_refused(dsg("run", "-n", 900_000, "--launcher", launcher, cwd=tmp_path), "900,000 ranks", "GiB")
    assert not (tmp_path / "launched").exists()
    dsg("run", "-n", 2, "--launcher", launcher, cwd=tmp_path)
    assert (tmp_path / "launched").exists()


def test_too_large_a_dimension_is_refused_before_allocating(tmp_path):
    assert_refused(dsg("run", "-n", 2, "--dimension", 5_000_000, cwd=tmp_path), "5,000,000", "GiB")


def test_the_example_hostfiles_say_the_same():
    mpich, open_mpi = (read_hostfile(ROOT / "hostfiles" / name) for name in ("mpich.hosts", "open-mpi.hosts"))
    assert mpich == open_mpi
    assert sum(slots for _, slots in mpich) == 30
