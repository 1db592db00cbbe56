"""`dsg-mpi doctor` on one host."""

import json
import os

import pytest
from cluster_tools import OPEN_MPI_FLAGS, without_ssh
from launching import DSG, assert_refused, dsg, execute, mpiexec


def checks(done, *, ok):
    report = json.loads(done.stdout.splitlines()[0])
    assert (report["ok"], done.returncode == 0) == (ok, ok), done.stdout + done.stderr
    return {check["name"]: check for check in report["checks"]}


def test_a_sound_set_up_is_described():
    done = dsg("doctor")
    assert done.returncode == 0, done.stdout
    for phrase in ("launcher", "MPICH", "one world of 2", "cores", "1 BLAS thread", "/dev/shm", "SIGBUS", "MPI works"):
        assert phrase in done.stdout


@pytest.mark.slow
def test_under_a_launcher_it_reports_once(open_mpi):
    done = execute([open_mpi, *OPEN_MPI_FLAGS, "-n", 3, DSG, "doctor", "--json"])
    found = checks(done, ok=True)
    assert len(done.stdout.splitlines()) == 1
    assert found["library"]["detail"].startswith("Open MPI")
    assert found["exchange"]["detail"].startswith("3 ranks on 1 host")


@pytest.mark.slow
def test_traps_that_apply_get_their_cures(open_mpi, tmp_path):
    environment = without_ssh(tmp_path) | {"OMP_NUM_THREADS": "4096"}
    found = checks(dsg("doctor", "--json", "--launcher", open_mpi, env=environment), ok=True)
    assert (found["threads"]["status"], found["ssh"]["status"]) == ("warning", "warning")
    assert "OMP_NUM_THREADS" in found["threads"]["cure"]
    assert "SIGUSR1" in found["signals"]["cure"]


@pytest.mark.parametrize(("library", "broken"), [("libmpi.so.40", "match"), ("/no/libmpi.so", "library")])
@pytest.mark.slow
def test_a_wrong_library_is_broken(open_mpi, library, broken):
    environment = os.environ | {"MPI4PY_LIBMPI": library}
    found = checks(dsg("doctor", "--json", "--launcher", mpiexec(2)[0], env=environment), ok=False)
    assert [name for name, check in found.items() if check["status"] == "broken"] == [broken]
    assert "MPI4PY_LIBMPI" in found[broken]["cure"]


def test_a_missing_launcher_is_broken(tmp_path):
    found = checks(dsg("doctor", "--json", "--launcher", tmp_path / "mpiexec"), ok=False)
    assert (found["launcher"]["status"], found["cores"]["status"]) == ("broken", "ok")


def test_a_failed_launch_is_quoted():
    found = checks(dsg("doctor", "--json", "--launcher-args=-no-such-option"), ok=False)
    assert "no-such-option" in found["exchange"]["detail"]


@pytest.mark.slow
def test_a_rank_that_never_joins_trips_the_time_out():
    done = execute([*mpiexec(1), DSG, "doctor", "--json", "--timeout", 1, ":", "-n", 1, "sleep", 600], timeout=60)
    assert "within 1 s" in checks(done, ok=False)["exchange"]["detail"]


@pytest.mark.parametrize("words", [("-n", "0"), ("--timeout", "nan"), ("--hostfile", "absent.hosts")])
def test_bad_options_are_refused(words):
    assert_refused(dsg("doctor", *words), words[1])
