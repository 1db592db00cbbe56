"""A process that makes the runs that a sweep hands it. `workers` is the other end."""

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
    import_path, packed = channel.receive()
    sys.path[:] = dict.fromkeys([*import_path, *sys.path])
    runner = None
    while True:
        number = channel.receive()
        try:
            runner = runner or Runner(pickle.loads(packed), StopRequest())
            answer: object = number, runner.run(number)
        except Exception as error:  # The user's own kind of exception might not survive the journey.
            answer = error if isinstance(error, DsgError) else RunError(describe(error))
        sys.stdout.flush()
        channel.send(answer)


def _leave() -> None:
    """End this process and any that the user's code has started. A group of this number can only be ours."""
    with suppress(OSError):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    _leave()


if __name__ == "__main__":
    ignore_stop_signals()  # A scheduler signals every process of a job, and the parent must save before we go.
    threading.Thread(target=_die_with, args=[int(sys.argv[2])], daemon=True).start()
    with suppress(EOFError, ConnectionError):
        work(Channel(socket.socket(fileno=int(sys.argv[1]))))
    _leave()
