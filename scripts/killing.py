"""Start a job under --survive, and kill or freeze its ranks from outside. Linux only.

Run by itself, it is the demonstration: the paper's 30 nodes lose three ranks, 0 among them. See survive.sh.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from dsg_mpi.launch.ancestry import Process, descendants

VICTIMS, PAUSE = (11, 0, 23), 3.0  # seconds from one recovery to the next death


def ranks_among(pids: list[int]) -> dict[int, int]:
    """The process of each of Open MPI's ranks."""
    found = {}
    for pid in pids:
        for variable in Process(pid, "").read("environ").split(b"\0"):
            if variable.startswith(b"OMPI_COMM_WORLD_RANK="):
                found.setdefault(int(variable.partition(b"=")[2]), pid)
    return found


def ranks_of(job: "subprocess.Popen[str]") -> dict[int, int]:
    return ranks_among(list(descendants(job.pid)))


def send(pid: int, number: int = signal.SIGKILL) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


def wait_for(condition: Callable[[], object], job: "subprocess.Popen[str]", seconds: float = 240) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if job.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError("the job ended, or stood still, before it got that far")
        time.sleep(0.005)


def demonstrate(options: list[str]) -> int:
    # Without a delay on the links, the run would be over before anybody could be killed.
    command = ["dsg-mpi", "run", "-n", "30", "--method", "auto", "--survive", "--delay", "30", "--progress", "lines"]
    with subprocess.Popen([*command, *options], stderr=subprocess.PIPE, text=True) as job:
        assert job.stderr
        victims = [*VICTIMS]
        for line in job.stderr:
            print(line, end="", file=sys.stderr, flush=True)
            if victims and (" DIED at " in line if victims != [*VICTIMS] else line.endswith(": started\n")):
                time.sleep(PAUSE)
                rank = victims.pop(0)
                if pid := ranks_of(job).get(rank):
                    print(f"$ kill -KILL {pid}    # rank {rank}", file=sys.stderr, flush=True)
                    send(pid)
    return job.returncode


if __name__ == "__main__":
    sys.exit(demonstrate(sys.argv[1:]))
