"""The job templates: Slurm's under a real Slurm, and PBS's as a plain script with PBS's variables."""

import json
import os
import pty
import select
import signal
import sysconfig
from contextlib import suppress

import pytest
from cluster_tools import PACED, QUIET, assert_same_bits, eventually, lacking, paced
from launching import DSG, ROOT, assert_refused, execute, finish, started, wait_until
from private_slurm import private_slurm

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def slurm():
    with private_slurm() as running:
        yield running


@pytest.fixture(autouse=True)
def activated_environment(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


def submit(slurm, folder, **options):
    flags = ["--parsable", "--ntasks=2", "--job-name=trial", "--output=log"]
    return slurm.ask("sbatch", *flags, ROOT / "scripts/slurm.sbatch", *PACED, *QUIET, cwd=folder, **options)


def stopped_at(out):
    (result,) = json.loads((out / "summary.json").read_text())["runs"]
    assert result["status"] == "interrupted"
    return result["iterations"]


def test_separate_worlds_are_refused(slurm, tmp_path):
    done = slurm.call("srun", "--mpi=none", "-n", 3, DSG, "run", cwd=tmp_path)
    assert_refused(done, "started 3 processes", "world of 1", "--mpi=pmi2")
    assert not list(tmp_path.iterdir())


def test_open_mpi_is_refused_a_protocol_that_it_lacks(slurm, open_mpi, tmp_path):
    environment = os.environ | {"MPI4PY_LIBMPI": "libmpi.so.40"}
    assert_refused(slurm.call("srun", "--mpi=pmi2", "-n", 2, DSG, "run", cwd=tmp_path, env=environment), "--mpi=pmix")


def test_pmix_gets_the_sites_library(slurm, open_mpi, unbroken, tmp_path):
    if "pmix" not in slurm.ask("srun", "--mpi=list"):
        lacking("libpmix-dev")
    job = submit(slurm, tmp_path, env=os.environ | {"DSG_SLURM_MPI": "pmix"})
    assert slurm.wait(job) == 0, (tmp_path / "log").read_text()
    assert json.loads((tmp_path / "results/trial/summary.json").read_text())["mpi"].startswith("Open MPI")
    assert_same_bits(tmp_path / "results/trial", unbroken)


@pytest.mark.parametrize(("protocol", "match"), [("pmi2", "ok"), ("none", "broken")])
def test_doctor_under_srun(slurm, protocol, match):
    done = slurm.call("srun", f"--mpi={protocol}", "-n", 2, DSG, "doctor", "--json")
    checks = {check["name"]: check["status"] for check in json.loads(done.stdout)["checks"]}
    assert (checks["match"], done.returncode) == (match, int(match == "broken"))


def test_a_cancelled_job_saves_its_work(slurm, tmp_path):
    job = submit(slurm, tmp_path, env=paced(tmp_path))
    eventually((tmp_path / "running").exists)
    slurm.ask("scancel", job)
    slurm.wait(job)
    assert len(list(tmp_path.glob(f"results/trial/checkpoints/*/*{stopped_at(tmp_path / 'results/trial')}/*"))) == 2


def test_the_warning_stops_the_job_and_submitting_again_resumes_it(slurm, unbroken, tmp_path):
    out, log = tmp_path / "results/trial", tmp_path / "log"
    job = submit(slurm, tmp_path, env=paced(tmp_path))
    eventually((tmp_path / "running").exists)
    # The limit is now within the template's warning time. Slurm looks at limits twice a minute.
    slurm.ask("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    assert slurm.wait(job) == 128 + signal.SIGUSR1, log.read_text()
    assert "Submit the job again" in log.read_text()
    iteration = stopped_at(out)

    assert slurm.wait(submit(slurm, tmp_path)) == 0, log.read_text()
    assert f"resumes from iteration {iteration}." in log.read_text()
    assert_same_bits(out, unbroken)


def test_the_pbs_template_stops_in_time_and_resumes(unbroken, tmp_path):
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    (tmp_path / "experiment.toml").write_text((unbroken / "experiment.toml").read_text())
    pbs = {"PBS_O_WORKDIR": str(tmp_path), "PBS_JOBNAME": "trial", "PBS_NODEFILE": str(tmp_path / "nodes")}
    script, out = ["bash", ROOT / "scripts/pbs.sh"], tmp_path / "results/trial"

    with started(script, env=paced(tmp_path) | pbs) as job:
        wait_until((tmp_path / "running").exists, job)
        job.send_signal(signal.SIGUSR1)  # as qsig does
        assert finish(job).returncode == 128 + signal.SIGUSR1
    iteration = stopped_at(out)

    # The script's own timer may ring before the ranks are up, or after; neither may lose work.
    timed = execute(script, env=paced(tmp_path) | pbs | {"DSG_STOP_AFTER": "2"})
    assert "Submit the job again" in timed.stdout, timed.stderr
    assert stopped_at(out) >= iteration

    done = execute(script, env=os.environ | pbs)
    assert done.returncode == 0, done.stderr
    assert "resumes from iteration" in done.stderr
    assert_same_bits(out, unbroken)


@pytest.mark.parametrize("protocol", ["none", "pmi2"])
def test_an_interactive_shell_is_no_rank(slurm, tmp_path, protocol):
    run = f"{DSG} run --method auto --iterations 3 --tol 0 --no-plot"
    lines = [
        f"{run} -n 3 --out launched",
        f"{run} -n 5 --engine local --out local && {DSG} report local",
        f"{run} --graph ring.edges --out plain",
        f"srun --overlap --mpi=pmi2 -n 2 {run} --out step",
        f"SLURM_OVERLAP=1 mpiexec -n 3 {run} --out mpiexec",
    ]
    (tmp_path / "ring.edges").write_text("0 1\n1 2\n2 0\n")
    terminal, its_end = pty.openpty()
    shell = slurm.command("srun", f"--mpi={protocol}", "-n", 4, "--pty", "bash", "--norc", cwd=tmp_path)
    with started(shell, stdin=its_end, stdout=its_end, stderr=its_end) as job:
        os.close(its_end)
        os.write(terminal, ("; ".join(lines) + "; exit\n").encode())
        said = b""
        with suppress(OSError):  # which is how a terminal says that its shell has ended
            while select.select([terminal], [], [], 90)[0]:
                said += os.read(terminal, 4096)
        job.wait(10)
    os.close(terminal)
    for name, nodes in {"launched": 3, "local": 5, "plain": 3, "step": 2, "mpiexec": 3}.items():
        assert (tmp_path / name / "summary.json").exists(), said.decode()
        assert json.loads((tmp_path / name / "summary.json").read_text())["network"]["nodes"] == nodes
    assert (tmp_path / "local/report.html").exists()


def test_a_slow_exit_keeps_its_status_under_kill_on_bad_exit(slurm, tmp_path):
    """Slurm ends the other tasks as soon as one exits with a status, and reports the worst."""
    (tmp_path / "slow.py").write_text(
        "import atexit, os, signal, time, dsg_mpi\n"
        "def cost(rank, size):\n"
        "    os.kill(os.getpid(), signal.SIGUSR1)\n"
        "    atexit.register(lambda: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(rank)))\n"
        "    return dsg_mpi.paper_cost(rank)\n"
    )
    words = [DSG, "run", "--problem", "slow.py:cost", "--tol", 0, "--no-plot"]
    done = slurm.call("srun", "--mpi=pmi2", "--kill-on-bad-exit", "-n", 2, *words, cwd=tmp_path)
    assert done.returncode == 128 + signal.SIGUSR1, done.stderr
