"""Find out from the environment whether a launcher started this process as a rank, and which kind of launcher."""

import math
import os
import stat
import sys
from contextlib import suppress
from typing import NamedTuple

from dsg_mpi.launch.ancestry import SLURM_LAUNCHER, below_launcher, launcher_processes

EXPECTED_RANKS = "DSG_MPI_EXPECTED_RANKS"  # set when dsg-mpi launches its own ranks
TERMINAL_WIDTH = "DSG_MPI_TERMINAL_WIDTH"  # for a rank 0 that cannot see the terminal from its host

# Each row has a protocol, and the variables that hold the size and the rank. The innermost launcher comes first:
# inside a Slurm job, mpiexec's ranks see Slurm's variables too.
_PROTOCOLS = (
    ("open-mpi", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("pmi", "PMI_SIZE", "PMI_RANK"),
    ("pmi", "PMI_SIZE", "PMI_ID"),
    ("pmi", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("pmix", "JSM_NAMESPACE_SIZE", "JSM_NAMESPACE_RANK"),
    ("pmix", "SLURM_STEP_NUM_TASKS", "PMIX_RANK"),
    ("pals", "", "PALS_RANKID"),
    ("pals", "", "ALPS_APP_PE"),
    ("none", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_RANKS_ON_HOST = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE")
# A launcher sets these variables for its ranks. They must not be passed on to another job.
_RANK_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDI_", "MPI_LOCAL", "MV2_COMM_", "JSM_", "PALS_", "ALPS_APP_")
_RANK_NAMES = (EXPECTED_RANKS, TERMINAL_WIDTH, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS")


class Launch(NamedTuple):
    """What a launcher has told this process about its job."""

    protocol: str
    rank: int
    size: int | None  # None where the launcher does not say
    on_host: int  # the ranks on this host, or a guess at them


def detect_launch() -> Launch | None:
    """Return how this process was launched, or None if it is not a rank, and so may launch ranks of its own."""
    found = _announced()
    return found[0] if found and not _is_inherited(*found) else None


def _number(name: str) -> int | None:
    return int(os.environ[name]) if os.environ.get(name, "").isdecimal() else None


def _announced() -> tuple[Launch, str] | None:
    """Return the launch that the environment describes, and the name of the variable that gives the rank."""
    expected = _number(EXPECTED_RANKS)
    for protocol, size_name, rank_name in _PROTOCOLS:
        size, rank = expected or _number(size_name), _number(rank_name)
        # A batch script is one Slurm task, with no protocol.
        if rank is not None and (protocol != "none" or (size or 1) > 1):
            even_share = math.ceil((size or 1) / (_number("SLURM_STEP_NUM_NODES") or 1))
            on_host = next(filter(None, map(_number, _RANKS_ON_HOST)), even_share)
            return Launch(protocol, rank, size, on_host), rank_name
    return (Launch("none", 0, expected, expected), EXPECTED_RANKS) if expected else None


def _is_inherited(launch: Launch, variable: str) -> bool:
    """Return whether the launcher's variables were meant for an ancestor, and not for this process.

    That is so in the child of a process that uses MPI itself, and in an interactive shell that srun started. The child
    of a mere wrapper script is the real rank.
    """
    below, launcher = below_launcher()
    if launcher and len(below) == 1 and "SLURM_PTY_PORT" not in os.environ:
        return False
    # `srun --pty` sets this variable for its shell. Ranks that are launched from that shell inherit it too.
    on_terminal = "SLURM_PTY_PORT" in os.environ and launch.rank == 0 and EXPECTED_RANKS not in os.environ
    if on_terminal and (launcher is None or (launcher.name == SLURM_LAUNCHER and below[-1].is_interactive)):
        return True
    if "mpi4py.MPI" in sys.modules:
        return False
    if launch.protocol == "pmi" and (line := _number("PMI_FD")) is not None and not _is_socket(line):
        return True
    setting = f"{variable}={os.environ[variable]}".encode()
    return any(setting in each.read("environ").split(b"\0") and b"/libmpi" in each.read("maps") for each in below[1:])


def _is_socket(descriptor: int) -> bool:
    with suppress(OSError):
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    return False


def is_one_of_many_copies() -> bool:
    """Return whether a launcher started this process directly, as one of several ranks."""
    launch, (below, launcher) = detect_launch(), below_launcher()
    return bool(launch and launcher and len(below) == 1 and max(launch.size or 1, launch.on_host) > 1)


def inherited_variables() -> list[str]:
    """Return the names of the variables that would make a new job mistake itself for a rank of another."""
    if not _announced():
        return []
    names = [name for name in os.environ if name.startswith(_RANK_PREFIXES) or name in _RANK_NAMES]
    # Open MPI's launcher hands its own settings to its ranks. Under any other, they are the user's.
    users = ("OMPI_ALLOW_",) if "OMPI_COMM_WORLD_RANK" in os.environ else ("OMPI_", "PRTE_MCA_", "PMIX_MCA_")
    return [name for name in names if not name.startswith(users)]


def in_allocation() -> bool:
    """Return whether a scheduler has granted hosts, which a launcher will then find by itself."""
    return any(name in os.environ for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE"))


def terminal_width() -> int | None:
    """Return the width of the terminal that shows standard error, even through a launcher, or None if none does."""
    if detect_launch() is None:
        with suppress(OSError, ValueError):
            return (os.get_terminal_size(sys.stderr.fileno()).columns or 80) if sys.stderr.isatty() else None
        return None
    if width := _number(TERMINAL_WIDTH):
        return width
    for pid, _ in launcher_processes():
        with suppress(OSError):
            if (device := os.readlink(f"/proc/{pid}/fd/2")).startswith(("/dev/pts/", "/dev/tty")):
                terminal = os.open(device, os.O_WRONLY | os.O_NOCTTY)
                try:
                    return os.get_terminal_size(terminal).columns or 80
                finally:
                    os.close(terminal)
    return None
