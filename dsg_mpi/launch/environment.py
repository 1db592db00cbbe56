"""What the launcher that started this process, if any, says about itself."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
EXPECTED_RANKS = "DSG_MPI_EXPECTED_RANKS"  # set when dsg-mpi launches its own ranks
TERMINAL_WIDTH = "DSG_MPI_TERMINAL_WIDTH"  # for a rank 0 that cannot see the terminal from its host
LAUNCHER_PROGRAMS = ("mpiexec", "mpirun", "orterun", "prterun", "hydra_pmi_proxy", "orted", "prted")

# Protocol, and the variables that hold the size and the rank. The innermost launcher comes first:
# inside a Slurm job, mpiexec's ranks see Slurm's variables too.
_PROTOCOLS = (
    ("open-mpi", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("pmi", "PMI_SIZE", "PMI_RANK"),
    ("pmix", "SLURM_STEP_NUM_TASKS", "PMIX_RANK"),
    ("pals", "", "PALS_RANKID"),
    ("none", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class Launch(NamedTuple):
    protocol: str
    rank: int
    size: int | None


def detect_launch() -> Launch | None:
    def number(name: str) -> int | None:
        return int(os.environ[name]) if os.environ.get(name, "").isdecimal() else None

    expected = number(EXPECTED_RANKS)
    for protocol, size_name, rank_name in _PROTOCOLS:
        size, rank = number(size_name), number(rank_name)
        # A batch script or an interactive Slurm shell is one task, free to launch ranks of its own.
        if rank is not None and (protocol != "none" or (size or 1) > 1):
            return Launch(protocol, rank, expected or size)
    return Launch("none", 0, expected) if expected else None


def in_allocation() -> bool:
    """Whether a scheduler has granted hosts, which a launcher will then find by itself."""
    return any(name in os.environ for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE"))


def limit_threads() -> None:
    """One BLAS thread a process, unless the user has chosen. It must happen before NumPy loads."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def launcher_processes() -> Iterator[tuple[int, Path]]:
    """This process's ancestors that are part of a launcher, nearest first. Linux only."""
    pid = os.getppid()
    with suppress(OSError):
        while pid > 1:
            program = Path(os.readlink(f"/proc/{pid}/exe"))
            if program.name.startswith(LAUNCHER_PROGRAMS):
                yield pid, program
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def terminal_width() -> int | None:
    """The width of the terminal that standard error ends up on, through a launcher's pipes or not."""
    if os.environ.get(TERMINAL_WIDTH, "").isdecimal():
        return int(os.environ[TERMINAL_WIDTH])
    with suppress(OSError, ValueError):
        if sys.stderr.isatty() and detect_launch() is None:
            return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    for pid, _ in launcher_processes():
        with suppress(OSError):
            if (device := os.readlink(f"/proc/{pid}/fd/2")).startswith(("/dev/pts/", "/dev/tty")):
                terminal = os.open(device, os.O_WRONLY | os.O_NOCTTY)
                try:
                    return os.get_terminal_size(terminal).columns or 80
                finally:
                    os.close(terminal)
    return None
