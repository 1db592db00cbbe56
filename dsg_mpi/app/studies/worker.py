"""The worker process of a sweep, which makes the runs that `pool.py` sends it."""

import os
import pickle
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

from dsg_mpi.app.jobs.channel import Channel
from dsg_mpi.app.studies.sweep import Runner
from dsg_mpi.core.errors import DsgError, RunError, describe
from dsg_mpi.launch.signals import StopRequest, ignore_stop_signals


def work(channel: Channel) -> None:
    """Receive the sweep, and then answer each run's number with its row or an error, until the channel closes."""
    import_path, packed = channel.receive()
    sys.path[:] = dict.fromkeys([*import_path, *sys.path])
    runner = None
    while True:
        number = channel.receive()
        try:
            runner = runner or Runner(pickle.loads(packed), StopRequest())
            answer: object = number, runner.run(number)
        except Exception as error:  # The user's own kind of exception might not be picklable.
            answer = error if isinstance(error, DsgError) else RunError(describe(error))
        sys.stdout.flush()
        channel.send(answer)


def _exit_with_children() -> None:
    """End this process and any that the user's code has started.

    A worker leads its own process group, so the group with its number holds only it and its descendants.
    """
    with suppress(OSError):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def _die_with(parent: int) -> None:
    """Exit as soon as the parent process has gone."""
    while os.getppid() == parent:
        time.sleep(0.2)
    _exit_with_children()


if __name__ == "__main__":
    # A scheduler signals every process of a job, but a worker must stay until the parent has saved and ends it.
    ignore_stop_signals()
    threading.Thread(target=_die_with, args=[int(sys.argv[2])], daemon=True).start()
    with suppress(EOFError, ConnectionError):
        work(Channel(socket.socket(fileno=int(sys.argv[1]))))
    _exit_with_children()
