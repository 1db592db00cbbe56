"""Start the ranks of a command through mpiexec, and see them all out."""

import ctypes
import os
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsg_mpi.errors import InputError, RunError
from dsg_mpi.launch.environment import EXPECTED_RANKS, THREAD_VARIABLES
from dsg_mpi.launch.library import CHOICE
from dsg_mpi.launch.memory import RANK_BYTES, available_memory, require_room
from dsg_mpi.runtime.signals import STOP_SIGNALS

PR_SET_PDEATHSIG = 1
OWN_STATUSES = (0, 1, 2, 3, *(128 + number for number in STOP_SIGNALS))


@dataclass(frozen=True)
class Launcher:
    program: str
    is_open_mpi: bool


def find_launcher(program: str | None = None) -> Launcher:
    """The one named; else the wheel's, unless the user has chosen a library; else the first on PATH."""
    beside_python = [sysconfig.get_path("scripts"), sysconfig.get_path("scripts", f"{os.name}_user")]
    on_path = [folder for folder in os.get_exec_path() if folder not in beside_python]
    folders = on_path + beside_python if os.environ.get(CHOICE) else beside_python + on_path
    program = program or os.environ.get("DSG_MPI_LAUNCHER")
    found = shutil.which(program) if program else shutil.which("mpiexec", path=os.pathsep.join(folders))
    if not found:
        raise InputError(
            f"cannot find the launcher {program or 'mpiexec'}. Load your site's MPI module, `pip install mpich`, "
            "or name it with --launcher; --engine local needs none."
        )
    real = Path(found).resolve()
    if real.name.startswith(("mpiexec", "mpirun")) and real.with_name("hydra_pmi_proxy").exists():
        if not real.with_name("ompi_info").exists():
            return Launcher(found, False)
    version = subprocess.run([found, "--version"], capture_output=True, text=True, timeout=60, check=False).stdout
    return Launcher(found, any(name in version for name in ("Open MPI", "OpenRTE", "open-mpi")))


def rank_command(arguments: Sequence[str]) -> list[str]:
    """`dsg-mpi` with these arguments, as a launcher can be given it."""
    words: list[str] = []
    for word in arguments:
        # To mpiexec, a lone colon begins another program.
        if word == ":" and words:
            words[-1] += "=:"
        else:
            words.append(word)
    # -P keeps a stray numpy.py in the working folder from being imported, unless we run from there ourselves.
    safe = [] if Path(__file__).parents[2] == Path.cwd() else ["-P"]
    return [sys.executable, *safe, "-m", "dsg_mpi", *words]


def launch(
    command: Sequence[str],
    ranks: int,
    *,
    launcher: str | None = None,
    launcher_args: str = "",
    hostfile: Path | None = None,
    stdout: Any = None,
) -> int:
    """Run `command` on so many ranks, and return its exit status."""
    chosen = find_launcher(launcher)
    environment = os.environ | {EXPECTED_RANKS: str(ranks)}
    try:
        options = shlex.split(launcher_args)
    except ValueError as error:
        raise InputError(f"cannot read --launcher-args: {error}. Quote them as for a shell.") from None
    if chosen.is_open_mpi:
        options = [*_open_mpi_options(environment), *options]
    with tempfile.NamedTemporaryFile("w", suffix=".hosts") as hosts:
        if hostfile:
            from dsg_mpi.files.hostfile import read_hostfile

            line = "{} slots={}\n" if chosen.is_open_mpi else "{}:{}\n"
            hosts.writelines(line.format(*host) for host in read_hostfile(hostfile))
            hosts.flush()
            options += ["--hostfile" if chosen.is_open_mpi else "-f", hosts.name]
        elif not options or chosen.is_open_mpi:
            if not any(name in os.environ for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")):
                require_room(ranks * RANK_BYTES, available_memory(), f"{ranks:,} ranks on this machine")
        return _supervise([chosen.program, *options, "-n", str(ranks), *command], environment, stdout)


def _open_mpi_options(environment: dict[str, str]) -> list[str]:
    if not shutil.which("ssh"):
        # It insists on finding a remote shell, even for one host.
        for name in ("OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent"):
            environment.setdefault(name, "false")
    environment.setdefault("OMPI_MCA_orte_execute_quiet", "1")  # no banner after our own message
    passed = [name for name in (EXPECTED_RANKS, CHOICE, "PYTHONPATH", *THREAD_VARIABLES) if name in environment]
    as_root = ["--allow-run-as-root"] if os.geteuid() == 0 else []
    return ["--oversubscribe", "--bind-to", "none", *as_root, *(word for name in passed for word in ("-x", name))]


def _supervise(command: list[str], environment: dict[str, str], stdout: Any) -> int:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    received: list[int] = []
    # In a session of its own, so that Ctrl-C reaches it only through us; and it dies with us.
    process = subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        start_new_session=True,
        preexec_fn=(lambda: libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)) if libc else None,
    )

    def forward(number: int, frame: object) -> None:
        # SIGUSR1 is the one signal after which every launcher lets its ranks finish.
        impatient = number == signal.SIGINT and number in received
        process.send_signal(signal.SIGKILL if impatient else signal.SIGUSR1)
        received.append(number)

    earlier = {number: signal.signal(number, forward) for number in STOP_SIGNALS}
    try:
        status = process.wait()
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if received and status not in (0, 1, 2, 3):
        return 128 + received[0]
    if status not in OWN_STATUSES:
        raise RunError(
            f"the job ended abruptly (launcher status {status}): a rank was killed, ran out of memory or could not "
            "start. `dsg-mpi resume` continues from the last checkpoint, and `dsg-mpi doctor` checks the set-up."
        )
    return status
