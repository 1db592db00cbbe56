"""A process group that outlives its processes, through the fault tolerance of Open MPI (ULFM)."""

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from mpi4py import MPI

from dsg_mpi.comm.groups.mpi import MpiGroup
from dsg_mpi.comm.network.networks import Network
from dsg_mpi.core.errors import DsgError
from dsg_mpi.launch import ending, ulfm
from dsg_mpi.launch.ancestry import birth
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.recovery.failure_detector import KILLED, SILENT, FailureDetector, Identity, RankLost
from dsg_mpi.runtime.recovery.process_group import PROCESSES, ProcessGroup, Roster

T = TypeVar("T")
CAUSES = {KILLED: "died", SILENT: "went silent"}
NOTICE_SECONDS = 10.0  # how long to wait for ULFM to name the rank whose death broke a message
FINAL_BARRIER_SECONDS = 5.0


class FaultTolerantGroup(ProcessGroup):
    """Each call of `retry_on_loss` is a phase, which ends in a barrier.

    So if any rank has left a phase, all ranks have finished its work, and none needs to repeat it after a loss.
    """

    can_lose_members = True

    def __init__(self, network: Network, roster: Roster, neighbours: dict[int, str], listener: Listener) -> None:
        super().__init__(network, roster, neighbours, listener)
        self._gone: dict[int, str] = {}  # as the ranks last agreed
        self._phase = 0

    def start_detector(self, on_regroup: Callable[[], None]) -> None:
        """Call it when set-up is over. Every later collective call must be within `retry_on_loss`."""
        whole = cast(MpiGroup, self.whole)
        own = Identity(whole.host, os.getpid(), birth(os.getpid()))
        identities = whole.allreduce(lambda: [own], lambda a, b: a + b)
        self.detector = whole.watch = FailureDetector(whole.observer, identities, whole.watch.timeout)
        self._on_regroup = on_regroup
        self.group = self.subgroup(range(whole.size), self.tag(0, PROCESSES))

    @property
    def gone(self) -> dict[int, str]:
        return self._gone

    def poll(self) -> None:
        self.detector.poll()

    def retry_on_loss(self, work: Callable[[], T], patience: float = float("inf")) -> T:
        value: Any = None
        is_broken = False
        while True:
            try:
                if is_broken and (not self._regroup(patience) or self._others_went_on()):
                    break
                value = work()
                self.allreduce(lambda: None, lambda a, b: None)
                break
            except RankLost:
                is_broken = True
            except MPI.Exception:
                if not (is_broken := self.detector.explains(NOTICE_SECONDS)):
                    raise
            except DsgError as error:
                error.shared &= not self.detector.gone  # An orderly exit needs all ranks, and rank 0 to report.
                raise
        self._phase += 1
        return cast(T, value)

    def _regroup(self, patience: float) -> bool:
        """Form a group of the ranks that are left. Return False if they do not agree within `patience` seconds."""
        self.group.abandon()
        ending.note_lost_ranks()
        if (members := self.detector.agree_on_members(patience)) is None:
            return False
        self._gone = {rank: CAUSES[why] for rank, why in self.detector.gone.items()}
        self.group = self.subgroup(members, self.tag(0, PROCESSES))
        return True

    def _others_went_on(self) -> bool:
        went_on = self.allreduce(lambda: self._phase, max) > self._phase
        self._on_regroup()
        return went_on

    def _name_late_deaths(self) -> None:
        for node in sorted(self.gone.keys() - self.lost_earlier.keys()):
            text = f"node {self.labels[node]} {self.gone[node].upper()} after the last iteration. The results stand."
            self.listener.show(text, warning=True)
        self.lost_earlier |= self.gone

    def finish(self) -> None:
        """End with an empty phase. A rank that exited at once could not tell the others that the last one is over."""
        self._on_regroup = lambda: None
        self._name_late_deaths()
        self.retry_on_loss(lambda: None, FINAL_BARRIER_SECONDS)
        self._name_late_deaths()
        if self.group.rank == 0 and ulfm.WANTS_SIGN_OFF in os.environ:
            print(f"{self.group.size:,} of {self.whole.size:,}{ulfm.SIGN_OFF}", file=sys.stderr, flush=True)
        if self.gone:
            ending.note_lost_ranks(some_linger=self.detector.has_lingering(), reports=self.group.rank == 0)
