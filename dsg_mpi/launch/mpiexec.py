"""Find the launcher, and start the ranks of a command through it."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.memory import RANK_BYTES, available_memory, require_room
from dsg_mpi.launch import ulfm
from dsg_mpi.launch.environment import (
    EXPECTED_RANKS,
    TERMINAL_WIDTH,
    in_allocation,
    inherited_variables,
    terminal_width,
)
from dsg_mpi.launch.library import CHOICE
from dsg_mpi.launch.shared_memory import fitting_settings, free_bytes, likely_shortage
from dsg_mpi.launch.supervisor import AbruptEnd, Watcher, supervise
from dsg_mpi.launch.threads import THREAD_VARIABLES, thread_environment
from dsg_mpi.launch.ulfm_start import DEFAULT_SECONDS, START_TIMEOUT, start_seconds

# These options, here without their dashes, tell a launcher to use other hosts.
HOST_OPTIONS = {"f", "H", "host", "hosts", "hostlist", "hostfile", "machinefile"}


@dataclass(frozen=True)
class Launcher:
    """A program that starts ranks, such as mpiexec or srun."""

    program: str
    is_open_mpi: bool
    has_ulfm: bool = False


def find_launcher(program: str | None = None) -> Launcher:
    """Return the named launcher. The default is the wheel's, or the first on PATH if the user chose a library."""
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
    only_hydra = real.with_name("hydra_pmi_proxy").exists() and not real.with_name("ompi_info").exists()
    if real.name == "srun" or (only_hydra and real.name.startswith(("mpiexec", "mpirun"))):
        return Launcher(found, False)
    try:
        answer = subprocess.run([found, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"the launcher {found} does not run ({error}). Name another with --launcher.") from None
    is_open_mpi = any(name in answer.stdout for name in (b"Open MPI", b"OpenRTE", b"open-mpi"))
    version = re.search(rb" (\d+)\.\d", answer.stdout)
    return Launcher(found, is_open_mpi, is_open_mpi and bool(version and int(version[1]) >= ulfm.FIRST_VERSION))


def rank_command(arguments: Sequence[str], module: str = "dsg_mpi") -> list[str]:
    """Return the command with which a launcher runs `dsg-mpi`, or another of our modules, with these arguments."""
    words: list[str] = []
    for word in arguments:
        # To mpiexec, a lone colon begins another program.
        if word == ":" and words:
            words[-1] += "=:"
        else:
            words.append(word)
    # -P keeps a stray numpy.py in the working folder from being imported, unless we run from there ourselves.
    safe = [] if Path(__file__).parents[2] == Path.cwd() else ["-P"]
    return [sys.executable, *safe, "-m", module, *words]


def launch(
    command: Sequence[str],
    ranks: int,
    *,
    launcher: str | None = None,
    launcher_args: str = "",
    hostfile: Path | None = None,
    watcher: Watcher | None = None,
    survive: bool = False,
    timeout: float = DEFAULT_SECONDS,
    variables: Mapping[str, str] | None = None,
) -> int:
    """Run `command` on this many ranks, with `variables` added to their environment, and return its exit status."""
    chosen, watcher = find_launcher(launcher), watcher or Watcher()
    if survive and not chosen.has_ulfm:
        raise ulfm.lacking(chosen.program)
    inherited = inherited_variables()
    environment = {name: value for name, value in os.environ.items() if name not in inherited}
    environment |= thread_environment() | {EXPECTED_RANKS: str(ranks), **(variables or {})}
    if survive:
        # The launcher's keep-alive probes would notice a cut-off host after eight minutes, and end the job.
        environment.setdefault("PRTE_MCA_oob_tcp_keepalive_time", "0")
        environment.setdefault(START_TIMEOUT, str(start_seconds(timeout or math.inf, ranks)))
    sign_off = ulfm.SignOff() if survive and watcher.stderr is None else None
    if sign_off:
        environment |= {ulfm.WANTS_SIGN_OFF: "1", TERMINAL_WIDTH: str(terminal_width() or "")}
        watcher = replace(watcher, stderr=sign_off.relay)
    if "SLURM_STEP_ID" in environment:
        # The step that we run in holds the allocation, and a step for the ranks would wait for it.
        environment.setdefault("SLURM_OVERLAP", "1")
    options, given = _split_options(launcher_args)
    other_hosts = uses_other_hosts(chosen, launcher_args, hostfile)
    if not other_hosts:
        require_room(ranks * RANK_BYTES, available_memory(), f"{ranks:,} ranks on this machine")
        if not chosen.is_open_mpi:
            environment |= fitting_settings(ranks, free_bytes())
    elif watcher.stderr is None and (width := terminal_width()):
        environment[TERMINAL_WIDTH] = str(width)
    if chosen.is_open_mpi:
        fault_tolerance = ulfm.OPTIONS if survive and "with-ft" not in given else ()
        options = [*_open_mpi_options(environment, given), *fault_tolerance, *options]
        if not other_hosts and watcher.stderr is None:
            # Our own error message needs no banner after it. Across hosts, the banner may be the only clue.
            environment.setdefault("OMPI_MCA_orte_execute_quiet", "1")
    with tempfile.NamedTemporaryFile("w", suffix=".hosts") as hosts:
        if hostfile:
            hosts.write(_translated(hostfile, chosen))
            hosts.flush()
            # Intel MPI ignores the slots in a file that is given with -f.
            options += ["--hostfile" if chosen.is_open_mpi else "-machinefile", hosts.name]
        words = [chosen.program, *options, "-n", str(ranks), *command]
        try:
            status = supervise(words, environment, watcher, other_hosts=other_hosts)
        except AbruptEnd as error:
            raise AbruptEnd(" ".join(filter(None, [str(error), likely_shortage(ranks, environment)]))) from None
    if sign_off and status == 0 and not sign_off.heard:
        raise AbruptEnd("no rank lasted to the end. `dsg-mpi resume` continues from the last checkpoint.")
    return status


def _split_options(launcher_args: str) -> tuple[list[str], set[str]]:
    """Return the words of --launcher-args, and the names of the options among them."""
    try:
        words = shlex.split(launcher_args)
    except ValueError as error:
        raise InputError(f"cannot read --launcher-args: {error}. Quote them as for a shell.") from None
    return words, {word.lstrip("-").partition("=")[0] for word in words if word.startswith("-")}


def uses_other_hosts(launcher: Launcher, launcher_args: str, hostfile: Path | None) -> bool:
    """Return whether a launch with these options may put ranks on other hosts than this one."""
    names_hosts = bool(hostfile or _split_options(launcher_args)[1] & HOST_OPTIONS)
    return names_hosts or Path(launcher.program).name == "srun" or in_allocation()


def _translated(hostfile: Path, launcher: Launcher) -> str:
    """Return the text of a hostfile in this launcher's syntax."""
    from dsg_mpi.inputs.files.hostfile import read_hostfile

    if Path(launcher.program).name == "srun":
        raise InputError("srun takes its hosts from Slurm. Leave out --hostfile, and use --nodelist if need be.")
    line = "{} slots={}\n" if launcher.is_open_mpi else "{}:{}\n"
    return "".join(line.format(*host) for host in read_hostfile(hostfile))


def _open_mpi_options(environment: dict[str, str], given: set[str]) -> list[str]:
    """Return the options that make Open MPI's launcher behave like MPICH's, except where the user gave others."""
    if not shutil.which("ssh"):
        # It insists on finding a remote shell, even for one host.
        for name in ("OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent"):
            environment.setdefault(name, "false")
    options = [] if given & {"oversubscribe", "nooversubscribe", "map-by"} else ["--oversubscribe"]
    options += [] if "bind-to" in given else ["--bind-to", "none"]
    options += ["--allow-run-as-root"] if os.geteuid() == 0 and "allow-run-as-root" not in given else []
    for name in environment:
        if name.startswith("DSG_MPI_") or name in (CHOICE, "PYTHONPATH", "LD_LIBRARY_PATH", *THREAD_VARIABLES):
            options += ["-x", name]
    return options
