"""Synchronous transport between ranks, with simulated travel times."""

import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from dsg_mpi.comm.network.base import FLAG_BYTES
from dsg_mpi.comm.network.codecs import Bytes
from dsg_mpi.comm.network.side_messages import exchange_side_messages
from dsg_mpi.comm.network.wire import Wire
from dsg_mpi.comm.watchdog import Watchdog
from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.view import View


class MpiWire(Wire):
    """The sender holds a message until it is due, so hosts need no common clock."""

    def __init__(self, view: View, comm: MPI.Intracomm, watch: Watchdog) -> None:
        super().__init__(view)
        self._comm, self._watch = comm, watch
        self._sources, self._targets = view.incoming.far.tolist(), view.outgoing.far.tolist()

    def post(self, payload: Bytes, up: Bools, flag: float, travel_seconds: Floats) -> None:
        size = FLAG_BYTES + payload.shape[1]
        self._flag = flag
        self._inbox = np.empty((len(self._sources), size), dtype=np.uint8)
        self._requests = [self._comm.Irecv(row, j) for row, j in zip(self._inbox, self._sources, strict=True)]
        frames = np.empty((len(self._targets), size), dtype=np.uint8)
        frames[:, :FLAG_BYTES], frames[:, FLAG_BYTES:] = np.array([flag]).view(np.uint8), payload
        due = (time.perf_counter() + travel_seconds * up).tolist()
        self._held = [
            (due[link], frames[link] if up[link] else frames[link, :FLAG_BYTES], self._targets[link])
            for link in sorted(range(len(due)), key=due.__getitem__, reverse=True)
        ]
        self.count(payload.shape[1], up)
        self._release()

    def _exchange_side_messages(self, message: Floats, neighbours: Ints, seconds: float) -> Callable[[], Floats]:
        # The round's own message is sent after this sleep, so it arrives with the delay of both messages.
        self._watch.idle(seconds)
        return exchange_side_messages(message[0], neighbours, self._comm, self._watch)

    def _release(self) -> None:
        while self._held and self._held[-1][0] <= time.perf_counter():
            _, frame, target = self._held.pop()
            self._requests.append(self._comm.Isend(frame, target))

    def collect(self, up: Bools) -> tuple[Bytes, Bools, float]:
        while self._held:
            self._watch.idle(max(0.0, self._held[-1][0] - time.perf_counter()))
            self._release()
        self._watch.wait(self._requests)
        flags = self._inbox[:, :FLAG_BYTES].copy().view(np.float64)
        return self._inbox[:, FLAG_BYTES:], up, float(flags.max(initial=self._flag))
