"""Start MPI safely where ULFM is on. The launcher then ends no job by itself, so a failed start would hang."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from dsg_mpi.core.errors import InputError
from dsg_mpi.launch.threads import set_variables

START_TIMEOUT = "DSG_MPI_START_TIMEOUT"
DEFAULT_SECONDS = 300.0
PML, BTL = "OMPI_MCA_pml", "OMPI_MCA_btl"
# MPI_Init holds the interpreter lock, so the time limit needs a process and not a thread. Closing its input ends it.
WATCHDOG = """
import os, select, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, signal.SIG_IGN)
if not select.select([0], [], [], float(sys.argv[1]))[0]:
    print(sys.argv[2], file=sys.stderr, flush=True)
    os.kill(os.getppid(), signal.SIGKILL)
"""


def is_switched_on() -> bool:
    """Return whether the launcher has switched ULFM on for this job."""
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")  # noqa: SIM112


def start_seconds(timeout: float, ranks: int) -> float:
    """Return the time limit for MPI_Init. Many ranks on few cores need longer to start than a short --timeout."""
    return max(timeout, 10.0 + ranks)


@contextmanager
def guarded_start(rank: int) -> Iterator[None]:
    """Put a time limit on the block that calls MPI_Init, which under ULFM waits for ever for a dead rank."""
    if not is_switched_on():
        yield
        return
    import subprocess  # Only jobs under ULFM pay for this import.

    _use_ob1(reports=rank == 0)
    try:
        seconds = float(os.environ.get(START_TIMEOUT, DEFAULT_SECONDS))
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{START_TIMEOUT} is {os.environ[START_TIMEOUT]!r}. Give a positive number of seconds.")
    message = (
        f"dsg-mpi: error: rank {rank}: time-out: MPI did not start within {seconds:g} s, so some rank has probably "
        f"died. --survive cannot carry a job through that. Start it again, or for a slow start raise {START_TIMEOUT}."
    )
    # Higher ranks wait longer, so that the job is ended after the first message.
    limit = min(seconds, 1e6) + 6 * math.log2(1 + rank)
    with subprocess.Popen([sys.executable, "-ISc", WATCHDOG, str(limit), message], stdin=subprocess.PIPE):
        yield


def _excludes_ob1() -> bool:
    """Return whether OMPI_MCA_pml rules out ob1. It lists the layers to choose from, or after a ^, to leave out."""
    chosen = os.environ.get(PML, "")
    return bool(chosen) and chosen.startswith("^") == ("ob1" in chosen.lstrip("^").split(","))


def _use_ob1(*, reports: bool) -> None:
    """Select ob1, the only messaging layer of Open MPI that supports ULFM. A site's module may export another."""
    if _excludes_ob1():
        if reports:
            print(f"dsg-mpi: ULFM does not work with {PML}={os.environ[PML]}, so ob1 is used.", file=sys.stderr)
        set_variables({BTL: None})  # Such a module often switches off the transports that ob1 needs.
    set_variables({PML: "ob1"})


def require_ob1() -> None:
    """Refuse another layer than ob1 in a script that has started MPI itself, when it is too late to choose."""
    if is_switched_on() and _excludes_ob1():
        raise InputError(
            f"ULFM does not work with {PML}={os.environ[PML]}. Give mpiexec `--mca pml ob1`, "
            "or call dsg_mpi.world() before importing mpi4py.MPI."
        )
