"""The network of a centralized method: every node talks to node 0, whatever the graph."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from dsg_mpi.comm.network.base import FLAG_BYTES, LinkCounts, NetworkNode
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.oracle import Oracle
from dsg_mpi.core.view import View

if TYPE_CHECKING:
    from mpi4py import MPI

    from dsg_mpi.comm.watchdog import Watchdog


class ServerNode(NetworkNode):
    """An average is two rounds, to the server and back, of n − 1 messages each."""

    def __init__(self, view: View, oracle: Oracle, comm: "MPI.Intracomm | None", watch: "Watchdog | None") -> None:
        super().__init__(view, oracle, stacked=comm is None)
        self._comm, self._watch = comm, watch

    def average(self, value: Floats) -> Floats:
        others, given = self.view.size - 1, self.as_rows(value).astype(self.oracle.dtype, copy=False)
        if self._comm is None or self._watch is None:
            sent, mean = 2 * others, np.tile(given.mean(axis=0), (len(given), 1))
        else:
            serves = self.view.nodes.start == 0
            own, d = _with_flag(given[0], self.flag), given.shape[1]
            rows = np.empty((self.view.size, len(own)), own.dtype) if serves else None
            self._watch.wait([self._comm.Igather(own, rows)])
            if rows is not None:
                own = _with_flag(rows[:, :d].mean(axis=0), rows[:, d:].view(np.float64).max())
            self._watch.wait([self._comm.Ibcast(own)])
            sent, mean, self.flag = others if serves else 1, own[None, :d], own[d:].view(np.float64).item()
        self.rounds += 2
        self.messages += sent
        self.bytes += sent * (given[0].nbytes + FLAG_BYTES)
        return self.shaped_like(value, mean)

    def send_flag(self) -> None:
        self.average(self.from_rows(np.zeros((self._count, self.dimension))))
        self.rounds -= 2

    def send(self, *values: Any) -> NoReturn:
        raise RunError("a method declared `centralized` has no neighbours. Use `average`, or drop the declaration.")

    mixed = received = send

    def link_counts(self) -> LinkCounts:
        idle = np.zeros(len(self.view.outgoing), dtype=np.int64)
        return LinkCounts(idle, idle, np.zeros(len(self.view.incoming), dtype=np.int64))


def _with_flag(value: Floats, flag: float) -> Floats:
    """Return the value with the flag appended as the 8 bytes of a float64, whatever the value's type."""
    return np.append(value, np.array([flag], np.float64).view(value.dtype))
