"""Some of a job's ranks as a group of their own, made without any collective call, which a dead rank would block."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

from mpi4py import MPI

from dsg_mpi.comm.groups.mpi import MpiGroup
from dsg_mpi.comm.watchdog import Watchdog
from dsg_mpi.core.tree import binomial_branch

ABANDONED: list["TaggedComm"] = []  # These are kept alive because MPI may still use their buffers.


class TaggedComm:
    """One tag of a communicator, used as a smaller communicator. It has only the calls that nodes and groups make."""

    def __init__(self, comm: MPI.Intracomm, members: Sequence[int], tag: int) -> None:
        self._comm, self._members, self._tag = comm, members, tag
        self.rank, self.size = members.index(comm.rank), len(members)
        self._open: list[tuple[MPI.Request, Any, bool]] = []  # with its buffer, and whether it receives

    def Isend(self, buffer: Any, rank: int) -> MPI.Request:
        return self._post(self._comm.Isend, buffer, rank, receives=False)

    def Irecv(self, buffer: Any, rank: int, tag: int = 0) -> MPI.Request:
        return self._post(self._comm.Irecv, buffer, rank, receives=True)

    def Send_init(self, buffer: Any, rank: int) -> MPI.Request:
        return self._post(self._comm.Send_init, buffer, rank, receives=False)

    def Recv_init(self, buffer: Any, rank: int) -> MPI.Request:
        return self._post(self._comm.Recv_init, buffer, rank, receives=True)

    def _post(self, call: Callable[..., MPI.Request], buffer: Any, rank: int, *, receives: bool) -> MPI.Request:
        if self._open and not self._open[-1][0]:  # A request that has finished is false.
            self._open = [each for each in self._open if each[0]]
        request = call(buffer, self._members[rank], self._tag)
        self._open.append((request, buffer, receives))
        return request

    def clear(self, peers: Sequence[int], watch: Watchdog) -> None:
        """End a round that was broken off. These peers must have posted their last, and must call this too."""
        requests = [(request, receives) for request, _, receives in self._open if not request.Test()]
        for request, receives in requests:
            if receives:
                request.Cancel()
        status = MPI.Status()
        for peer in peers:
            while any(self._comm.Iprobe(self._members[peer], self._tag, status) for _ in range(2)):
                self._comm.Recv(bytearray(status.Get_count()), status.source, self._tag)
        watch.wait([request for request, _ in requests])

    def abandon(self) -> None:
        """Cancel what can be cancelled without waiting, since a peer may be dead. Do not use the tag again."""
        ABANDONED.append(self)
        for request, _, receives in self._open:
            with suppress(MPI.Exception):
                if receives and not request.Test():
                    request.Cancel()


class Subgroup(MpiGroup):
    """Sums go over the tree when they are waited for, and all members get every result."""

    _uses_collectives = False

    def __init__(self, whole: MpiGroup, members: Sequence[int], tag: int, *, all_keep_history: bool = False) -> None:
        self._whole, self.launched_rank, self.host, self.watch = whole, whole.launched_rank, whole.host, whole.watch
        self.comms = TaggedComm(whole.observer, members, tag), TaggedComm(whole.algorithm, members, tag)
        self.observer, self.algorithm = cast("tuple[MPI.Intracomm, MPI.Intracomm]", self.comms)
        self.rank, self.size, self._all_keep_history = self.observer.rank, len(members), all_keep_history
        self._branch = binomial_branch(self.rank, self.size)

    @property
    def keeps_history(self) -> bool:
        return self._all_keep_history or self.rank == 0

    def describe_failure(self, error: BaseException) -> str:
        return self._whole.describe_failure(error)

    def abandon(self) -> None:
        for comm in self.comms:
            comm.abandon()
