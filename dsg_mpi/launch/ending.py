"""End a process so that no other rank is left waiting for it."""

import atexit
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import TracebackType
from typing import NoReturn

from dsg_mpi.core.errors import DsgError
from dsg_mpi.launch.environment import EXPECTED_RANKS

GRACE = 1.0  # seconds for ranks that fail together to finish their own clean-up
LINGER = 2.0  # seconds for a user's threads to end
FINALIZE = 3  # seconds for MPI to end, when ranks are lost
CUT_OFF = f"its host {os.uname().nodename} is cut off from most of the ranks, which go on without it"
GIVING_UP = "dsg-mpi: the silent ranks are not waited for. The job ends with status "


class _Losses:
    """What this process knows about ranks that were lost under --survive."""

    any = False
    some_linger = False  # whether some are silent but may still be running
    reports = False  # whether this rank is the one that tells the user


def abort_job(rank: int, report: Callable[[], object], status: int = 1) -> NoReturn:
    """Print a message with `report`, and end every rank.

    Higher ranks wait longer. If many fail at once, the lowest one therefore aborts the job before the others print.
    """
    from mpi4py import MPI

    time.sleep(0.7 * math.log2(1 + rank))
    report()
    _flush()
    time.sleep(0.05)  # A launcher drops output that is still on its way.
    # On a cut-off host, Abort waits for ever for the launcher's answer.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(5)
    MPI.COMM_WORLD.Abort(status)


def abort_on_uncaught_errors(rank: int) -> None:
    """Make an uncaught exception end the whole job.

    Otherwise Python would finalize MPI after the traceback, and wait there for ranks that are waiting for this one.
    """
    earlier = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        from mpi4py import MPI

        def report() -> None:
            if isinstance(error, DsgError) and not os.environ.get("DSG_MPI_TRACEBACK"):
                print(f"dsg-mpi: error: {kind.__name__}: {error}", file=sys.stderr)
            else:
                print(f"dsg-mpi: rank {rank} raised an exception, which ends the job.", file=sys.stderr)
                earlier(kind, error, trace)

        if MPI.Is_finalized():
            return earlier(kind, error, trace)
        _flush()
        time.sleep(GRACE)
        abort_job(rank, report, 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1)

    if getattr(earlier, "__module__", "") != __name__:
        sys.excepthook = hook
        atexit.register(_limit_finalize)  # Handlers run in reverse order, so this follows a script's own.


def note_lost_ranks(*, some_linger: bool = False, reports: bool = False) -> None:
    """Record that the job has lost ranks, which changes how this process must exit.

    A rank that went silent on another host may still be running. The launcher then waits for it, until the one rank
    that `reports` ends the job.
    """
    _Losses.any, _Losses.some_linger, _Losses.reports = True, some_linger, reports


def ranks_are_lost() -> bool:
    return _Losses.any


def exit_despite_threads(status: int) -> None:
    """Make sure that the command exits, although Python waits for threads that a user's code has left running."""
    if ranks_are_lost():
        _exit_after_losses(status)
    if all(thread.daemon or thread is threading.main_thread() for thread in threading.enumerate()):
        return
    _flush()
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.Finalize()
    timer = threading.Timer(LINGER, os._exit, [status])
    timer.daemon = True
    timer.start()


def _exit_after_losses(status: int) -> NoReturn:
    """Exit without waiting for the ranks that were lost."""
    from mpi4py import MPI

    _flush()
    if _Losses.some_linger:
        if _Losses.reports:
            print(f"{GIVING_UP}{status}.", file=sys.stderr, flush=True)
            if EXPECTED_RANKS not in os.environ:  # Otherwise our supervisor reads that line, and ends the job.
                time.sleep(GRACE)
                abort_job(0, lambda: None, status)
    elif status == 0:
        _limit_finalize()
        MPI.Finalize()
    os._exit(status)


def _limit_finalize() -> None:
    """Set an alarm, since MPI_Finalize sometimes hangs after a loss. Under ULFM the alarm does not fail the job."""
    if ranks_are_lost():
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(FINALIZE)


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
