"""Wait for MPI without occupying a core, and name a neighbour that has gone silent."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import sched_yield

from mpi4py import MPI

from dsg_mpi.core.errors import RunError

ALIVE = 77  # the tag of a heartbeat: an empty message from a rank that is alive, but waiting
STOOD_STILL = "With a method of your own, the nodes may disagree on the rounds: try `dsg-mpi check`."


class SilenceError(RunError):
    """A wait timed out."""


class Watchdog:
    """Waits for requests, and raises SilenceError after a time-out.

    One frozen rank soon leaves all others waiting, most of them for a healthy neighbour. So during a long wait a rank
    sends heartbeats to its neighbours, and a time-out names those that have sent none. The heartbeats travel on the
    observer's communicator.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self.timeout = 0.0
        self.waited = 0.0  # the seconds that this rank has spent waiting for others, in all
        self._neighbours: dict[int, str] = {}
        self._heard: set[int] = set()
        self._notes: list[MPI.Request] = []  # the heartbeats that are still being sent
        self._quarters = 0  # how many quarters of the time-out the present wait has lasted
        self.while_waiting: Callable[[], object] | None = None

    def guard(self, neighbours: dict[int, str], timeout: float) -> None:
        """Start watching these ranks, given with their descriptions; a timeout of 0 stops it."""
        self._neighbours, self.timeout = neighbours, timeout
        self._read_notes()

    @contextmanager
    def patient(self) -> Iterator[None]:
        """Switch the time-out off, for work that may take any time."""
        timeout, self.timeout = self.timeout, 0.0
        try:
            yield
        finally:
            self.timeout = timeout

    def wait(self, requests: Sequence[MPI.Request], *, spin: float = 0.05) -> None:
        """Wait for the requests. After `spin` seconds, sleep between polls to leave the core to other ranks."""
        start = self.begin()
        for request in requests:
            while not (request.Test() or request.Test()):
                if self.while_waiting:
                    self.while_waiting()
                waited = self.check(start)
                if waited < spin:
                    sched_yield()
                else:
                    time.sleep(min(waited / 50, 0.005))
        self.waited += time.monotonic() - start

    def idle(self, seconds: float) -> None:
        """Sleep, and count that as waiting."""
        start = time.monotonic()
        time.sleep(seconds)
        self.waited += time.monotonic() - start

    def begin(self) -> float:
        """Start timing a wait, and return the start time to pass to `check`."""
        self._quarters = 0
        return time.monotonic()

    def check(self, start: float) -> float:
        """Return the seconds waited since `begin`, or raise if a neighbour has been silent too long."""
        waited = time.monotonic() - start
        if not self.timeout or waited < (self._quarters + 1) * self.timeout / 4:
            return waited
        self._quarters += 1
        self._read_notes()
        if self._quarters % 4 == 0:
            silent = [name for rank, name in self._neighbours.items() if rank not in self._heard]
            # If all neighbours are alive, the faulty rank is further away, and its own neighbours will name it.
            if silent or self._quarters >= 12:
                cause = f"{', '.join(silent)} went silent" if silent else "the network stood still"
                raise SilenceError(
                    f"time-out: {cause} for {waited:.0f} s. A rank has frozen or its host is cut off; "
                    "if an iteration really takes that long, raise --timeout. " + STOOD_STILL
                )
        if self._quarters % 4 == 1:
            self._heard.clear()
        self._notes = [heartbeat for heartbeat in self._notes if not heartbeat.Test()]
        self._notes += [self._comm.Isend(b"", rank, ALIVE) for rank in self._neighbours]
        return waited

    def _read_notes(self) -> None:
        """Receive the heartbeats that have arrived, and record their senders."""
        status = MPI.Status()
        while self._comm.Iprobe(MPI.ANY_SOURCE, ALIVE, status):
            self._comm.Recv(bytearray(), status.source, ALIVE)
            self._heard.add(status.source)
