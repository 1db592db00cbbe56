"""Watch over a running launcher: pass signals on, and see that it ends when its job has."""

import ctypes
import math
import os
import re
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dsg_mpi.errors import InputError, RunError
from dsg_mpi.launch.signals import STOP_SIGNALS

PR_SET_PDEATHSIG = 1
OWN_STATUSES = (0, 1, 2, 3)
SIGNAL_STATUSES = tuple(128 + number for number in STOP_SIGNALS)
TIME_OUT_MESSAGE = re.compile(rb"dsg-mpi: error: .*time-out: ")
GRACE = 3.0  # seconds for a launcher to end its job after a time-out


def supervise(command: list[str], environment: dict[str, str], *, stdout: Any, stderr: Any, other_hosts: bool) -> int:
    """Run a launcher, and return the job's exit status."""
    relayed = other_hosts and stderr is None
    process = _start(command, environment, stdout, subprocess.PIPE if relayed else stderr)
    with process, _forwarding_signals(process) as received:
        if relayed and _relay_until_time_out(process):
            return RunError.exit_status
        status = process.wait()
    if received and status not in OWN_STATUSES:
        return 128 + received[0]
    if status not in OWN_STATUSES + SIGNAL_STATUSES:
        raise RunError(
            f"the job ended abruptly (launcher status {status}): a rank was killed, ran out of memory or could not "
            "start. `dsg-mpi resume` continues from the last checkpoint, and `dsg-mpi doctor` checks the set-up."
        )
    return status


def _start(command: list[str], environment: dict[str, str], stdout: Any, stderr: Any) -> "subprocess.Popen[bytes]":
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    try:
        # In a session of its own, so that Ctrl-C reaches it only through us; and it dies with us.
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
            preexec_fn=(lambda: libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)) if libc else None,
        )
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}. Name another with --launcher.") from None


@contextmanager
def _forwarding_signals(process: "subprocess.Popen[bytes]") -> Iterator[list[int]]:
    received: list[int] = []

    def forward(number: int, frame: object) -> None:
        # SIGUSR1 is the one signal after which every launcher lets its ranks finish.
        impatient = number == signal.SIGINT and number in received
        process.send_signal(signal.SIGKILL if impatient else signal.SIGUSR1)
        received.append(number)

    earlier = {number: signal.signal(number, forward) for number in STOP_SIGNALS}
    try:
        yield received
    except BaseException:
        _end(process, _children(process.pid))
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _relay_until_time_out(process: "subprocess.Popen[bytes]") -> bool:
    """Copy the job's standard error to ours. If a rank reports a time-out, end the launcher and return True.

    Left alone, Open MPI's launcher waits for a cut-off host to confirm the abort, and Hydra
    leaves its ssh to that host behind.
    """
    assert process.stderr
    pipe, recent, deadline = process.stderr.fileno(), b"", math.inf
    children: dict[int, str] = {}
    while time.monotonic() < deadline:
        children |= _children(process.pid)
        if not select.select([pipe], [], [], 0.2)[0]:
            if process.poll() is None:
                continue
            break
        if not (text := os.read(pipe, 2**16)):
            break
        with suppress(OSError):  # A closed terminal is no reason to lose the run.
            sys.stderr.buffer.write(text)
            sys.stderr.buffer.flush()
        recent = recent[-500:] + text
        if TIME_OUT_MESSAGE.search(recent):
            deadline = min(deadline, time.monotonic() + GRACE)
    if deadline < math.inf:
        _end(process, children)
    return deadline < math.inf


def _end(process: "subprocess.Popen[bytes]", children: dict[int, str]) -> None:
    process.kill()
    for pid, birth in children.items():
        with suppress(OSError):
            if _birth(pid) == birth:  # and not a stranger that has been given the same id since
                os.kill(pid, signal.SIGKILL)


def _children(parent: int) -> dict[int, str]:
    """Each child's id and time of birth. Linux only."""
    found = {}
    with suppress(OSError):
        for pid in map(int, Path(f"/proc/{parent}/task/{parent}/children").read_text().split()):
            with suppress(OSError):
                found[pid] = _birth(pid)
    return found


def _birth(pid: int) -> str:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19]
