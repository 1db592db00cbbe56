"""Share a sweep's runs among worker processes, each of which runs `worker.py`.

The standard library's pools would import the user's script again, and cannot send what a notebook defines.
"""

import os
import selectors
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Generator
from contextlib import ExitStack, suppress

from dsg_mpi.app.jobs.channel import Channel
from dsg_mpi.app.jobs.pickling import dumps
from dsg_mpi.app.studies.sweep import Sweep
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.launch.environment import inherited_variables
from dsg_mpi.launch.mpiexec import rank_command
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.launch.threads import THREAD_VARIABLES
from dsg_mpi.results.sweeps.rows import Row
from dsg_mpi.runtime.job.model import Interrupted

POLL_SECONDS = 0.1  # between checks for a signal


def pack(sweep: Sweep) -> bytes:
    """Return the sweep pickled for the workers, with the user's objects."""
    try:
        return dumps(sweep)
    except Exception as error:  # A user's object may raise anything here.
        raise InputError(f"your objects cannot be sent to other processes ({error}). Pass jobs=1.") from None


def rows_from_workers(
    packed: bytes, instances: list[list[int]], jobs: int, request: StopRequest
) -> Generator[tuple[int, Row], None, None]:
    """Yield each run's number and row as it finishes. Closing the generator ends the workers."""
    untouched, begun = deque(map(deque, instances)), dict[Channel, deque[int]]()
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())

        def assign(channel: Channel) -> None:
            # A worker stays on its instance, since setting one up can cost more than a run. Once every instance has
            # been begun, an idle worker joins the one that has the most runs left.
            if not begun.get(channel):
                begun[channel] = untouched.popleft() if untouched else max(begun.values(), key=len)
            if begun[channel]:
                channel.send(begun[channel].popleft())
            else:
                selector.unregister(channel.connection)

        try:
            for channel in [_start(stack) for _ in range(jobs)]:
                selector.register(channel.connection, selectors.EVENT_READ, channel)
                channel.send((sys.path, packed))
                assign(channel)
            while selector.get_map():
                for key, _ in selector.select(POLL_SECONDS):
                    if isinstance(answer := key.data.receive(), Exception):
                        raise answer
                    yield answer
                    assign(key.data)
                if request.signal:
                    raise Interrupted(request.signal)
        except (EOFError, ConnectionError):
            if request.signal:
                raise Interrupted(request.signal) from None
            raise RunError(
                "a worker process ended abruptly: it was killed, crashed or ran out of memory. Try fewer --jobs."
            ) from None


def _start(stack: ExitStack) -> Channel:
    """Start one worker, which ends when `stack` closes, and return the channel to it."""
    ours, theirs = socket.socketpair()
    stack.enter_context(ours)
    inherited = inherited_variables()
    environment = {name: value for name, value in os.environ.items() if name not in inherited}
    with theirs:
        # The worker gets a session of its own, so that Ctrl-C reaches only this process.
        process = subprocess.Popen(
            rank_command([str(theirs.fileno()), str(os.getpid())], "dsg_mpi.app.studies.worker"),
            env=environment | dict.fromkeys(THREAD_VARIABLES, "1"),
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
    stack.callback(_end, process)
    return Channel(ours)


def _end(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)  # This also ends any process that the user's code has started.
    process.wait()
