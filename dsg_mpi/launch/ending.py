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

_losses = {"any": False, "linger": False, "speaks": False}


def abort_job(rank: int, speak: Callable[[], object], status: int = 1) -> NoReturn:
    """End every rank. If many fail at once, the lowest speaks, and its abort silences the rest."""
    from mpi4py import MPI

    time.sleep(0.7 * math.log2(1 + rank))
    speak()
    _flush()
    time.sleep(0.05)  # A launcher drops output that is still on its way.
    # On a cut-off host, Abort waits for ever for the launcher's answer.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(5)
    MPI.COMM_WORLD.Abort(status)


def abort_on_uncaught_errors(rank: int) -> None:
    """Python would finalize MPI after the traceback, and so wait for ranks that are waiting for this one."""
    earlier = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        from mpi4py import MPI

        def speak() -> None:
            if isinstance(error, DsgError) and not os.environ.get("DSG_MPI_TRACEBACK"):
                print(f"dsg-mpi: error: {kind.__name__}: {error}", file=sys.stderr)
            else:
                print(f"dsg-mpi: rank {rank} raised an exception, which ends the job.", file=sys.stderr)
                earlier(kind, error, trace)

        if MPI.Is_finalized():
            return earlier(kind, error, trace)
        _flush()
        time.sleep(GRACE)
        abort_job(rank, speak, 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1)

    if getattr(earlier, "__module__", "") != __name__:
        sys.excepthook = hook
        atexit.register(_limit_finalize)  # Registered so early, it runs after a script's own handlers.


def note_lost_ranks(*, some_linger: bool = False, speaks: bool = False) -> None:
    """Ranks that went silent on other hosts linger. The launcher waits for them, until the rank that speaks ends it."""
    _losses.update(any=True, linger=some_linger, speaks=speaks)


def ranks_are_lost() -> bool:
    return _losses["any"]


def exit_despite_threads(status: int) -> None:
    """Call as the command ends. Python waits for every thread that a user's code has left running."""
    if ranks_are_lost():
        _leave_the_rest(status)
    if all(thread.daemon or thread is threading.main_thread() for thread in threading.enumerate()):
        return
    _flush()
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized() and not mpi.Is_finalized():
        mpi.Finalize()
    timer = threading.Timer(LINGER, os._exit, [status])
    timer.daemon = True
    timer.start()


def _leave_the_rest(status: int) -> NoReturn:
    from mpi4py import MPI

    _flush()
    if _losses["linger"]:
        if _losses["speaks"]:
            print(f"{GIVING_UP}{status}.", file=sys.stderr, flush=True)
            if EXPECTED_RANKS not in os.environ:  # Otherwise we launched the job ourselves, and have read that.
                time.sleep(GRACE)
                abort_job(0, lambda: None, status)
    elif status == 0:
        _limit_finalize()
        MPI.Finalize()
    os._exit(status)


def _limit_finalize() -> None:
    """After a loss, MPI_Finalize now and then hangs. Under ULFM, a rank that a signal ends fails no job."""
    if ranks_are_lost():
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(FINALIZE)


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
