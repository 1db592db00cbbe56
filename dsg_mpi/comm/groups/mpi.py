"""The group of MPI ranks."""

import pickle
import struct
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.watchdog import SilenceError, Watchdog
from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import DsgError, RunError, describe
from dsg_mpi.core.tree import Branch, binomial_branch

T = TypeVar("T")
PIECE = 2**30  # the most bytes per message, since MPI counts have 32 bits
KEEPS_TO_LINKS = 2  # the level of MPI_Pcontrol that tells a profiler that `keep_to` has been called
LARGE = 2**20  # bytes
BRIEF = 0.002  # seconds to spin in set-up, where ranks mostly wait for one that is working


class MpiGroup(Group):
    """Values go up and down one fixed tree, so sums never depend on the hosts, and rank 0 has few connections.

    There are two communicators. `observer` carries the group's own messages, and `algorithm` carries a method's
    messages between neighbours and nothing else.
    """

    _uses_collectives = True  # for the sums that run beside the iterations, and for the barrier

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.launched_rank, self.size, self.host = comm.rank, comm.size, MPI.Get_processor_name()
        vendor, version = MPI.get_vendor()
        self.library = f"{vendor} {'.'.join(map(str, version))}"
        self._adopt(comm.Dup())

    def _adopt(self, comm: Any) -> None:
        self.observer: MPI.Intracomm = comm
        self.algorithm: MPI.Intracomm = comm.Dup()
        self.observer.Set_name("dsg-observer")
        self.algorithm.Set_name("dsg-algorithm")
        self.rank, self.watch = comm.rank, Watchdog(comm)
        self._branch = binomial_branch(self.rank, self.size)

    @property
    def waited(self) -> float:
        return self.watch.waited

    def renumber(self, node: int) -> None:
        renumbered = self.observer.Split(0, node)
        self.close()
        self._adopt(renumbered)

    def keep_to(self, branch: Branch) -> None:
        self._branch, self._uses_collectives = branch, False
        self.mark(KEEPS_TO_LINKS)

    def mark(self, level: int) -> None:
        """Tell a PMPI tool which phase begins. MPI itself ignores this call."""
        MPI.Pcontrol(level)

    def guard(self, neighbours: dict[int, str], timeout: float) -> None:
        self.watch.guard(neighbours, timeout)

    def without_timeout(self) -> AbstractContextManager[None]:
        return self.watch.patient()

    def close(self) -> None:
        self.watch.guard({}, 0)
        self.observer.Free()
        self.algorithm.Free()

    def _send(self, value: Any, rank: int) -> None:
        """Send a pickle. Large arrays in it are sent from their own memory, so that they are never copied."""
        apart: list[memoryview] = []

        def keep_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < LARGE:
                return True
            apart.append(buffer.raw())
            return False

        data = pickle.dumps(value, protocol=5, buffer_callback=keep_inside)
        head = b"".join(len(part).to_bytes(8) for part in apart) + data
        parts = [struct.pack("2q", len(head), len(apart)), *_pieces([memoryview(head), *apart])]
        self.watch.wait([self.observer.Isend(part, rank) for part in parts])
        self.operations, self.bytes = self.operations + 1, self.bytes + sum(map(len, parts))

    def _receive(self, rank: int) -> Any:
        sizes = bytearray(16)
        self.watch.wait([self.observer.Irecv(sizes, rank, 0)], spin=BRIEF)
        length, count = struct.unpack("2q", sizes)
        (head,) = self._fill([length], rank)
        apart = self._fill([int.from_bytes(head[8 * k : 8 * k + 8]) for k in range(count)], rank)
        return pickle.loads(head[8 * count :], buffers=apart)

    def _fill(self, lengths: list[int], rank: int) -> list[memoryview]:
        buffers = [np.empty(length, np.uint8).data for length in lengths]
        self.watch.wait([self.observer.Irecv(piece, rank, 0) for piece in _pieces(buffers)])
        return buffers

    def _attempt(self, work: Callable[[], T]) -> T | DsgError:
        """Return the result of `work`, or the error that it raised, to be passed along in its place."""
        try:
            return work()
        except (Exception, SystemExit) as error:
            if isinstance(error, DsgError) and (error.shared or error.exit_status == 2):
                return error
            if isinstance(error, SilenceError | MPI.Exception):
                raise  # This error cannot be shared, because some rank no longer answers.
            return RunError(self.describe_failure(error))

    def describe_failure(self, error: BaseException) -> str:
        """Return a message that says which rank failed, and how."""
        if isinstance(error, MPI.Exception) and error.error_class in (MPI.ERR_PROC_FAILED, MPI.ERR_PROC_FAILED_PENDING):
            return "a rank has died. --survive carries a run through that, but not its set-up. Start it again."
        node = f" (node {self.rank})" if self.rank != self.launched_rank else ""
        return f"rank {self.launched_rank}{node} on {self.host}: {describe(error)}"

    def _down(self, value: Any) -> Any:
        """Pass rank 0's value down the tree, and return it. If it is an error, raise it."""
        if self.rank:
            value = self._receive(self._branch.parent)
        for child in reversed(self._branch.children):
            self._send(value, child)
        if isinstance(value, DsgError):
            value.shared = True
            raise value
        return value

    def allreduce(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        value: Any = self._attempt(work)
        for child in self._branch.children:
            theirs = self._receive(child)
            if not isinstance(value, DsgError):
                value = theirs if isinstance(theirs, DsgError) else self._attempt(lambda: merge(value, theirs))  # noqa: B023
        if self.rank:
            self._send(value, self._branch.parent)
        return self._down(value)

    def each(self, work: Callable[[], T]) -> T:
        own: list[T] = []
        self.allreduce(lambda: own.append(work()), lambda a, b: None)
        return own[0]

    def broadcast(self, work: Callable[[], T]) -> T:
        return self._down(self._attempt(work) if self.rank == 0 else None)

    def scatter(self, work: Callable[[], Iterable[T]]) -> list[T]:
        # Items pass one at a time, so no rank holds more than its own and one other.
        items: Any = self._attempt(lambda: iter(work())) if self.rank == 0 else None

        def take() -> Any:
            nonlocal items
            if self.rank:
                return self._receive(self._branch.parent)
            item = items if isinstance(items, DsgError) else self._attempt(lambda: next(items))
            items = item if isinstance(item, DsgError) else items
            return item

        own = []
        for rank in self._branch.route:
            if rank == self.rank:
                own.append(take())
            else:
                self._send(take(), rank)
        self.broadcast(lambda: items if isinstance(items, DsgError) else None)
        return own

    def gather(self, rows: Any) -> Any:
        parts = (rows if rank == self.rank else self._receive(rank) for rank in self._branch.route)
        if self.rank == 0:
            return np.concatenate(list(parts))
        for part in parts:
            self._send(part, self._branch.parent)
        return None

    def start_sum(self, values: Floats) -> Callable[[], None]:
        if not self._uses_collectives:
            return self._deferred(values, np.add)
        return self._started(self.observer.Iallreduce(MPI.IN_PLACE, values), values)

    def start_maximum(self, values: Floats) -> Callable[[], None]:
        if not self._uses_collectives:
            return self._deferred(values, np.maximum)
        source, target = (values, None) if self.rank else (MPI.IN_PLACE, values)
        return self._started(self.observer.Ireduce(source, target, MPI.MAX), values)

    def _started(self, request: MPI.Request, values: Floats) -> Callable[[], None]:
        self.operations, self.bytes = self.operations + 1, self.bytes + values.nbytes
        return lambda: self.watch.wait([request])

    def _deferred(self, values: Floats, merge: Any) -> Callable[[], None]:
        """Return a function that reduces the values over the tree when it is called."""
        return lambda: np.copyto(values, self.allreduce(lambda: values, merge))

    def synchronize(self) -> None:
        if not self._uses_collectives:
            return self.each(lambda: None)
        self.watch.wait([self.observer.Ibarrier()], spin=1.0)
        self.operations += 1


def _pieces(buffers: list[memoryview]) -> list[memoryview]:
    return [buffer[at : at + PIECE] for buffer in buffers for at in range(0, len(buffer), PIECE)]
