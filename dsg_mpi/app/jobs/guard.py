"""Turn whatever ends a command into one message and an exit status."""

import math
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from dsg_mpi.core.errors import DsgError, InputError, RunError, describe
from dsg_mpi.launch.ending import exit_despite_threads
from dsg_mpi.launch.environment import detect_launch, is_one_of_many_copies
from dsg_mpi.launch.signals import ignore_stop_signals

# It takes the error, and whether it has interrupted other output, such as a progress bar.
Report = Callable[[DsgError, bool], None]


def print_error(error: DsgError, interrupts: bool) -> None:
    start = "\n" if interrupts else ""
    print(f"{start}dsg-mpi: error: {error}", file=sys.stderr, flush=True)


def guarded(work: Callable[[], int], *, owns_process: bool, report: Report = print_error) -> int:
    """Run `work`, and return its exit status. Of all ranks that raise one error, only one calls `report`."""
    status = _attempt(work, report)
    if owns_process:
        ignore_stop_signals()
        exit_despite_threads(status)
    return status


def _attempt(work: Callable[[], int], report: Report) -> int:
    try:
        return work()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except Exception as error:
        launch = detect_launch() if "mpi4py" in sys.modules or is_one_of_many_copies() else None
        if launch and not isinstance(error, DsgError):
            # Perhaps only this rank failed, before it could join the others. Leaving MPI unfinished ends the job.
            time.sleep(math.log2(1 + launch.rank))
            report(RunError(f"rank {launch.rank}: {describe(error)}"), False)
            os._exit(1)
        if launch is None or launch.rank == 0:
            kind = InputError if isinstance(error, InputError) else RunError
            report(kind(describe(error)), False)
        if launch:
            _wait_for_rank_zero(launch.rank)
        return error.exit_status if isinstance(error, DsgError) else 1


def _wait_for_rank_zero(rank: int) -> None:
    """A launcher may kill all ranks when one fails, so none leaves before the message is out."""
    if "mpi4py.MPI" in sys.modules:
        from dsg_mpi.launch.library import world

        with suppress(DsgError):
            return world().Barrier()
    time.sleep(2.0 if rank else 0.0)
