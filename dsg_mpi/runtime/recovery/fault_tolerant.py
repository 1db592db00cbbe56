"""A crew that outlives its processes, through ULFM."""

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from mpi4py import MPI

from dsg_mpi.comm.groups.mpi import MpiGroup
from dsg_mpi.core.errors import DsgError
from dsg_mpi.launch import ending, ulfm
from dsg_mpi.launch.ancestry import birth
from dsg_mpi.runtime.recovery.failure_detector import KILLED, SILENT, FailureDetector, Identity, RankLost
from dsg_mpi.runtime.recovery.process_group import PROCESSES, ProcessGroup

T = TypeVar("T")
CAUSES = {KILLED: "died", SILENT: "went silent"}
NOTICE_SECONDS = 10.0  # for ULFM to name the rank whose death broke a message
FINAL_BARRIER_SECONDS = 5.0


class FaultTolerantGroup(ProcessGroup):
    """Work goes in phases. Each ends in a barrier, so if any rank has left a phase, all have finished its work."""

    def __init__(self, *facts: Any) -> None:
        super().__init__(*facts)
        self._gone: dict[int, str] = {}  # as last agreed
        self._phase = 0

    def start_detector(self, on_regroup: Callable[[], None]) -> None:
        """Call it when set-up is over. All that follows must be within `persist`."""
        whole = cast(MpiGroup, self.whole)
        own = Identity(whole.host, os.getpid(), birth(os.getpid()))
        identities = whole.allreduce(lambda: [own], lambda a, b: a + b)
        self.detector = whole.watch = FailureDetector(whole.observer, identities, whole.watch.timeout)
        self.poll, self.on_regroup = self.detector.poll, on_regroup
        self.group = self._processes = self.subgroup(range(whole.size), self.tag(0, PROCESSES))

    @property
    def gone(self) -> dict[int, str]:
        return self._gone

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
                error.shared &= not self.detector.gone  # An orderly exit needs all ranks, and rank 0 to speak.
                raise
        self._phase += 1
        return cast(T, value)

    def _regroup(self, patience: float) -> bool:
        self._processes.abandon()
        ending.note_lost_ranks()
        if (members := self.detector.call(patience)) is None:
            return False
        self._gone = {rank: CAUSES[why] for rank, why in self.detector.gone.items()}
        self.group = self._processes = self.subgroup(members, self.tag(0, PROCESSES))
        return True

    def _others_went_on(self) -> bool:
        went_on = self.allreduce(lambda: self._phase, max) > self._phase
        self.on_regroup()
        return went_on

    def _name_late_deaths(self) -> None:
        for node in sorted(self.gone.keys() - self.lost_earlier.keys()):
            text = f"node {self.labels[node]} {self.gone[node].upper()} after the last iteration. The results stand."
            self.listener.show(text, warning=True)
        self.lost_earlier |= self.gone

    def finish(self) -> None:
        """A rank that left at once could no longer tell the others that the last real phase is over."""
        self.on_regroup = lambda: None
        self._name_late_deaths()
        self.retry_on_loss(lambda: None, FINAL_BARRIER_SECONDS)
        self._name_late_deaths()
        if self.group.rank == 0 and ulfm.WANTS_SIGN_OFF in os.environ:
            print(f"{self.group.size:,} of {self.whole.size:,}{ulfm.SIGN_OFF}", file=sys.stderr, flush=True)
        if self.gone:
            ending.note_lost_ranks(some_linger=self.detector.has_lingering(), speaks=self.group.rank == 0)
