"""Supervise a running launcher: pass signals and output on, and make sure that none of its processes outlives it."""

import ctypes
import math
import os
import re
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO

from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.launch.ancestry import birth, descendants
from dsg_mpi.launch.ending import CUT_OFF, GIVING_UP
from dsg_mpi.launch.signals import STOP_SIGNALS, handling

PR_SET_PDEATHSIG = 1
OWN_STATUSES = (0, 1, 2, 3)
SIGNAL_STATUSES = tuple(128 + number for number in STOP_SIGNALS)
# After any of these messages the launcher may hang: a time-out, the end of a run that has survived silent ranks (with
# its status), or this host being cut off from such a run.
GIVEN_UP = re.compile(rf"dsg-mpi: error: .*time-out: |{re.escape(GIVING_UP)}(\d+)\.|{re.escape(CUT_OFF)}".encode())
GRACE = 3.0  # seconds for a launcher to end its job after a time-out

Sink = Callable[[bytes], object]


class AbruptEnd(RunError):
    """The launcher ended with a status that dsg-mpi never gives."""


@dataclass(frozen=True)
class Watcher:
    """Where a job's output goes, and which signals are passed on to it. By default, it shares our own output."""

    stdout: Sink | None = None
    stderr: Sink | None = None
    # Each reader is called when its file descriptor has data. It may add and remove readers.
    readers: dict[int, Callable[[], object]] = field(default_factory=dict)
    signals: tuple[int, ...] = STOP_SIGNALS  # These ask the ranks to save and stop.
    has_failed: Callable[[], bool] = lambda: False  # whether a rank has reported an error to the caller


def supervise(command: list[str], environment: Mapping[str, str], watcher: Watcher, *, other_hosts: bool) -> int:
    """Run a launcher, and return the job's exit status."""
    received: list[int] = []
    stderr = watcher.stderr or (to_our_stderr if other_hosts else None)

    def forward(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        process.send_signal(signal.SIGUSR1)  # Only after this signal does every launcher let its ranks finish.
        received.append(number)

    with _start(command, environment, stdout=bool(watcher.stdout), stderr=bool(stderr)) as process:
        family: dict[int, str] = {}
        try:
            with handling(watcher.signals, forward):
                pipes = {process.stdout: watcher.stdout, process.stderr: stderr}
                if (given_up := _relay(process, pipes, watcher, family)) is not None:
                    _end(process, family)
                    return given_up
                status = process.wait()
        except BaseException:
            _end(process, family)
            raise
    if received and status not in OWN_STATUSES:
        return 128 + received[0]
    if status < 0 or status not in OWN_STATUSES + SIGNAL_STATUSES:
        raise AbruptEnd(
            f"the job ended abruptly (launcher status {status}): a rank was killed, ran out of memory or could not "
            "start. `dsg-mpi resume` continues from the last checkpoint, and `dsg-mpi doctor` checks the set-up."
        )
    return status


def _start(
    command: list[str], environment: Mapping[str, str], *, stdout: bool, stderr: bool
) -> "subprocess.Popen[bytes]":
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    try:
        # The launcher gets its own session, so that Ctrl-C reaches it only through us. It is killed if we die.
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if stdout else None,
            stderr=subprocess.PIPE if stderr else None,
            start_new_session=True,
            preexec_fn=(lambda: libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)) if libc else None,
        )
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}. Name another with --launcher.") from None


def to_our_stderr(text: bytes) -> None:
    with suppress(OSError):  # A closed terminal is no reason to lose the run.
        sys.stderr.buffer.write(text)
        sys.stderr.buffer.flush()


def _relay(
    process: "subprocess.Popen[bytes]",
    pipes: Mapping[IO[bytes] | None, Sink | None],
    watcher: Watcher,
    family: dict[int, str],
) -> int | None:
    """Pass on the job's output until it ends. Return a status if a rank has given up on the job, or else None.

    After a rank gives up, Open MPI's launcher waits for a cut-off host to confirm the abort, and Hydra leaves its ssh
    to that host running. So the launcher's descendants are recorded in `family` while they can still be found.
    """
    readers = watcher.readers
    sinks = {pipe.fileno(): sink for pipe, sink in pipes.items() if pipe and sink}
    recent, deadline, next_look, status = b"", math.inf, 0.0, None
    while sinks and time.monotonic() < deadline:
        if time.monotonic() > next_look:
            family |= descendants(process.pid)
            next_look = time.monotonic() + 0.5
        ready = select.select([*readers, *sinks], [], [], 0.2)[0]
        if not ready and process.poll() is not None:
            break
        for descriptor in ready:
            if descriptor in readers:
                readers[descriptor]()
            elif descriptor not in sinks:
                continue  # An earlier reader has closed it.
            elif text := os.read(descriptor, 2**16):
                sinks[descriptor](text)
                recent = recent[-500:] + text
            else:
                del sinks[descriptor]
        if status is None and watcher.has_failed():
            status, deadline = RunError.exit_status, time.monotonic() + GRACE
        if status is None and (match := GIVEN_UP.search(recent)):
            status, deadline = int(match[1] or RunError.exit_status), time.monotonic() + GRACE
            if match[1]:
                process.terminate()  # Its daemons then end the ranks that only they can reach.
    return status


def _end(process: "subprocess.Popen[bytes]", family: dict[int, str]) -> None:
    """Kill the launcher and its descendants."""
    family |= descendants(process.pid)
    process.kill()
    deadline = time.monotonic() + GRACE
    # Start times are compared, because an unrelated process may have been given the same id since.
    while (alive := [pid for pid, born in family.items() if birth(pid) == born]) and time.monotonic() < deadline:
        for pid in alive:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.01)
