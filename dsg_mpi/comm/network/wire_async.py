"""Asynchronous transport between ranks, which never wait for each other's messages."""

import math
import time
from os import sched_yield

import numpy as np
from mpi4py import MPI

from dsg_mpi.comm.network.codecs import Bytes
from dsg_mpi.comm.network.wire import Wire
from dsg_mpi.comm.watchdog import Watchdog
from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.view import View

ITERATION, WINDOW, FLAG, LAST_FLAG, CARRIES = range(5)  # the header's float64 fields
ONE_ROUND = "an asynchronous run needs a method with exactly one round a step. Leave out --asynchronous."
IDLE_SECONDS = 2e-4  # If nothing has arrived, the rank sleeps for this long before it updates again.


class AsyncWire(Wire):
    """A node updates with whatever has arrived, and sends its latest values on each link that is free.

    A link holds one message on its way and one unread, so queues are bounded. Iterations are only
    counted: a node's iteration ends once every neighbour has been seen to begin the same one. That
    gives stopping and checkpoints the common clock that they need, while updates run on regardless.
    """

    header_bytes = 5 * 8

    def __init__(self, view: View, comm: MPI.Intracomm, watch: Watchdog) -> None:
        super().__init__(view)
        self._comm, self._watch = comm, watch
        self._sources, self._targets = view.incoming.far.tolist(), view.outgoing.far.tolist()
        self._header = np.zeros(5)
        self._headers = np.full((len(self._sources), 5), -1.0)  # the latest from each neighbour
        self._fresh = np.zeros(len(self._sources), dtype=bool)
        self._receives: list[MPI.Request] = []
        self._sends = [MPI.Request() for _ in self._targets]
        self._held: dict[int, tuple[float, Bytes]] = {}
        self._told = [-1.0] * len(self._targets)  # the iteration last announced on each link
        self._size, self._rounds = 0, 0

    def begin_iteration(self, iteration: int) -> None:
        self._header[ITERATION], self._began, self._rounds = iteration, self._watch.begin(), 0

    def iteration_over(self) -> bool:
        self._watch.check(self._began)
        if not self._rounds:
            raise RunError(ONE_ROUND)
        self._rounds = 0
        return bool((self._headers[:, ITERATION] >= self._header[ITERATION]).all())

    def close_vote(self, flag: float) -> None:
        self._header[WINDOW] += 1
        self._header[LAST_FLAG], self._header[FLAG] = flag, 0.0

    def post(self, payload: Bytes, up: Bools, flag: float, travel_seconds: Floats) -> None:
        self._rounds += 1
        if self._rounds > 1:
            raise RunError(ONE_ROUND)
        if not self._size:
            self._listen(payload.shape[1])
        self._header[FLAG] = flag
        for link in range(len(self._targets)):
            if self._is_free(link):
                self._hold(link, payload[link] if up[link] else None, travel_seconds[link] * up[link])
        self._release()

    def collect(self, up: Bools) -> tuple[Bytes, Bools, float]:
        sched_yield()
        self._read()
        if self._sources and not self._fresh.any():
            self._watch.idle(IDLE_SECONDS)
            self._release()
            self._read()
        # A neighbour that is a voting window ahead already knows how this one ends.
        window, headers = self._header[WINDOW], self._headers
        flags = np.where(headers[:, WINDOW] > window, headers[:, LAST_FLAG], headers[:, FLAG])
        self._header[FLAG] = flags[headers[:, WINDOW] >= window].max(initial=self._header[FLAG])
        arrived, self._fresh = self._fresh & up, np.zeros_like(self._fresh)
        return self._payloads, arrived, float(self._header[FLAG])

    def close(self) -> None:
        """Send a last message on every link, and read until every neighbour has sent its own."""
        if not self._size:
            return
        self._header[ITERATION], start = math.inf, self._watch.begin()
        while self._held or any(self._receives) or not all(map(self._is_done, range(len(self._targets)))):
            self._announce_progress()
            self._watch.check(start)
            self._watch.idle(IDLE_SECONDS)
        self._watch.while_waiting = None

    def _listen(self, size: int) -> None:
        self._size = self.header_bytes + size
        self._inbox = np.zeros((len(self._sources), self._size), dtype=np.uint8)
        self._payloads = np.zeros((len(self._sources), size), dtype=np.uint8)
        self._receives = [self._comm.Irecv(row, j) for row, j in zip(self._inbox, self._sources, strict=True)]
        self._watch.while_waiting = self._announce_progress

    def _announce_progress(self) -> None:
        """Tell the neighbours this node's iteration, which they need even while it is not updating."""
        for link, told in enumerate(self._told):
            if told < self._header[ITERATION] and self._is_free(link):
                self._hold(link, None, 0.0)
        self._release()
        self._read()

    def _is_free(self, link: int) -> bool:
        send = self._sends[link]
        # After a pause, the acknowledgement may be queued behind other messages, and a test processes only one.
        return link not in self._held and (send.Test() or send.Test() or send.Test())

    def _is_done(self, link: int) -> bool:
        return self._told[link] == math.inf and self._is_free(link)

    def _hold(self, link: int, payload: Bytes | None, seconds: float) -> None:
        """Queue a message, to be sent once its simulated travel time has passed."""
        self._header[CARRIES], self._told[link] = payload is not None, self._header[ITERATION]
        header = self._header.view(np.uint8)
        frame = header.copy() if payload is None else np.concatenate([header, payload])
        self._held[link] = time.perf_counter() + seconds, frame
        self.messages[link] += 1
        self.bytes[link] += len(frame)

    def _release(self) -> None:
        """Send the queued messages that are due."""
        now = time.perf_counter()
        for link in [link for link, (due, _) in self._held.items() if due <= now]:
            # A synchronous send completes only when it is received, which is what bounds the queue.
            self._sends[link] = self._comm.Issend(self._held.pop(link)[1], self._targets[link])

    def _read(self) -> None:
        for _ in range(2):
            for link in MPI.Request.Testsome(self._receives) or ():
                frame = self._inbox[link]
                self._headers[link] = frame[: self.header_bytes].copy().view(np.float64)
                if self._headers[link, CARRIES]:
                    self._payloads[link], self._fresh[link] = frame[self.header_bytes :], True
                if self._headers[link, ITERATION] < math.inf:
                    self._receives[link] = self._comm.Irecv(frame, self._sources[link])
