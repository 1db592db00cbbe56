"""Under --survive: notice that ranks have died or gone silent, and agree on which. It uses no link of the graph."""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, NoReturn

import numpy as np
from mpi4py import MPI

from dsg_mpi.comm.watchdog import STOOD_STILL, SilenceError, Watchdog
from dsg_mpi.launch.ancestry import birth
from dsg_mpi.launch.ending import CUT_OFF
from dsg_mpi.launch.signals import handling

NOTE = 78  # the MPI tag of the detector's messages
KILLED, SILENT = 1, 2  # why a rank is gone. A silent rank may be killed later, so the larger number wins.
LOOK_SECONDS = 0.01
LONGEST_GAP = 1.0  # seconds between two looks. Any more were this process's own absence, and count against nobody.


class RankLost(BaseException):
    """A rank is gone, so the group cannot finish its work. It is no Exception, so a user's code cannot catch it."""


class Identity(NamedTuple):
    host: str
    pid: int
    born: str | None  # the start time, which tells the process from a later one with the same id


class FailureDetector(Watchdog):
    """ULFM reports killed ranks. To find frozen ones, a rank that has waited long asks all others to answer.

    Each note lists the ranks that its sender holds to be gone. That list only grows, and a rank sends
    it to all whenever it does. So the ranks that are left end with the same list.
    """

    def __init__(self, comm: MPI.Intracomm, identities: Sequence[Identity], timeout: float) -> None:
        super().__init__(comm)
        self.timeout, self._identities = timeout, identities
        self.gone: dict[int, int] = {}
        self._dead: set[int] = set()  # those whose death ULFM has confirmed
        self._agreed = 0  # how many were gone when the ranks last agreed
        self._known_to: dict[int, int] = {}  # the length of each rank's latest list
        self._unanswered: set[int] = set()
        self._asked_for, self._looked_at, self._asked_at = 0.0, time.monotonic(), 0.0
        # When this rank last woke from being frozen for over a time-out, and who was left before that.
        self._woke_at, self._present = -math.inf, list[int]()
        self._is_patient = self._is_looking = False

    @property
    def _others(self) -> list[int]:
        return [rank for rank in range(self._comm.size) if rank not in self.gone and rank != self._comm.rank]

    def has_lingering(self) -> bool:
        """Whether some rank that is gone may still exist."""
        self.look()
        return any(why == SILENT and rank not in self._dead for rank, why in self.gone.items())

    def guard(self, neighbours: dict[int, str], timeout: float) -> None:
        """Do nothing, since the detector watches all ranks in any case."""

    def check(self, start: float) -> float:
        waited = time.monotonic() - start
        self.poll()
        self._ask_if_long(waited)
        if self.timeout and waited > 3 * self.timeout and not self._is_patient:
            raise SilenceError(f"time-out: the network stood still for {waited:.0f} s. {STOOD_STILL}")
        return waited

    def poll(self) -> None:
        if time.monotonic() - self._looked_at >= LOOK_SECONDS:
            self.look()
        if len(self.gone) > self._agreed:
            raise RankLost

    def agree_on_members(self, patience: float = math.inf) -> list[int] | None:
        """Wait until the ranks that are left have the same list, and return them, or None after `patience` seconds."""
        start = time.monotonic()
        while any(self._known_to.get(rank, 0) != len(self.gone) for rank in self._others):
            if (waited := time.monotonic() - start) > patience:
                return None
            time.sleep(min(LOOK_SECONDS, 0.0005 + waited / 10))
            self.look()
            self._ask_if_long(waited)
        self._agreed = len(self.gone)
        return sorted([self._comm.rank, *self._others])

    def explains(self, seconds: float) -> bool:
        """After an error from MPI, return whether a death that accounts for it is reported within so many seconds."""
        deadline = time.monotonic() + seconds
        while len(self.gone) == self._agreed and time.monotonic() < deadline:
            time.sleep(LOOK_SECONDS)
            self.look()
        return len(self.gone) > self._agreed

    @contextmanager
    def patient(self) -> Iterator[None]:
        """Allow work to take any time. Meanwhile a timer answers the other ranks, unless this one freezes."""
        if self._is_patient or not self.timeout:
            yield
            return
        timeout, self._is_patient = self.timeout, True
        has_timer = threading.current_thread() is threading.main_thread()
        with handling([signal.SIGALRM], lambda number, frame: self.look()):
            if has_timer:
                earlier = signal.setitimer(signal.ITIMER_REAL, timeout / 8, timeout / 8)
            else:
                self.timeout = 0.0
            try:
                yield
            finally:
                self.timeout, self._is_patient = timeout, False
                if has_timer:
                    signal.setitimer(signal.ITIMER_REAL, *earlier)

    def look(self) -> None:
        """Read the notes that have arrived, update the list of ranks that are gone, and send it if it grew."""
        if self._is_looking:  # The timer has interrupted another look.
            return
        self._is_looking = True
        try:
            now, known = time.monotonic(), set(self.gone)
            self._asked_for += min(now - self._looked_at, LONGEST_GAP)
            if self.timeout and now - self._looked_at > self.timeout:
                self._woke_at, self._present = now, [self._comm.rank, *self._others]
            self._looked_at = now
            self._read_notes()
            self._note_killed()
            if now - self._woke_at < self.timeout and _is_minority([self._comm.rank, *self._others], self._present):
                self.leave("most ranks ended while it was frozen")  # They may well have finished without it.
            self._unanswered -= self.gone.keys()
            if self._unanswered and self.timeout and self._asked_for > self.timeout:
                self._give_up_on(self._unanswered)
            if len(self.gone) > len(known):
                self._tell([*self._others, *(rank for rank in self.gone.keys() - known if self.gone[rank] == SILENT)])
                for rank in self.gone.keys() - known:
                    self._fence(rank)
        finally:
            self._is_looking = False

    def _note_killed(self) -> None:
        failed = self._comm.Get_failed()
        if failed.size:
            self._comm.Ack_failed()  # Until this is called, probing any source raises an error.
            everyone = self._comm.Get_group()
            for rank in failed.Translate_ranks(None, everyone):
                self.gone.setdefault(rank, KILLED)
                self._dead.add(rank)
            everyone.Free()
            failed.Free()

    def _read_notes(self) -> None:
        status = MPI.Status()
        with suppress(MPI.Exception):  # It means a new death, which the next look will find.
            while any(self._comm.Iprobe(MPI.ANY_SOURCE, NOTE, status) for _ in range(2)):
                note, sender = np.empty(status.Get_count() // 4, np.int32), status.source
                self._comm.Recv([note, MPI.BYTE], sender, NOTE)
                if self.gone.get(sender) == SILENT:
                    continue  # It has woken up, but the others have already given it up.
                asks, listed = note[0], note[1:].reshape(-1, 2).tolist()
                for rank, why in listed:
                    self.gone[rank] = max(why, self.gone.get(rank, why))
                if self._comm.rank in self.gone:
                    self.leave("the others took it for dead")
                self._known_to[sender] = len(listed)
                self._unanswered.discard(sender)
                if asks:
                    self._tell([sender])

    def _ask_if_long(self, waited: float) -> None:
        now = time.monotonic()
        if self.timeout and min(waited, now - self._asked_at) > self.timeout / 8 and not self._unanswered:
            self._unanswered, self._asked_for, self._asked_at = set(self._others), 0.0, now
            self._tell(self._others, asks=True)

    def _tell(self, ranks: Sequence[int], *, asks: bool = False) -> None:
        note = np.array([asks, *(number for pair in self.gone.items() for number in pair)], np.int32)
        self._notes = [request for request in self._notes if not _has_ended(request)]
        for rank in ranks:
            with suppress(MPI.Exception):
                self._notes.append(self._comm.Isend([note, MPI.BYTE], rank, NOTE))

    def _give_up_on(self, silent: set[int]) -> None:
        """If the network of hosts is cut, each side finds the other silent. Only the majority may go on."""
        me = self._comm.rank
        beyond_reach = [rank for rank in silent if self._identities[rank].host != self._identities[me].host]
        if _is_minority([me, *(rank for rank in self._others if rank not in beyond_reach)], [me, *self._others]):
            self.leave(CUT_OFF)
        self.gone |= dict.fromkeys(silent, SILENT)
        self._unanswered = set()

    def _fence(self, rank: int) -> None:
        """Kill a lost rank if it is on this host. A frozen one would keep the launcher waiting, and might wake."""
        host, pid, born = self._identities[rank]
        if host == self._identities[self._comm.rank].host and born and birth(pid) == born:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)

    def leave(self, why: str) -> NoReturn:
        """End this process by SIGKILL, since the launcher would take an exit status for that of the whole job."""
        print(f"dsg-mpi: node {self._comm.rank} leaves the run: {why}.", file=sys.stderr, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
        raise SystemExit(1)


def _is_minority(some: Sequence[int], everyone: Sequence[int]) -> bool:
    """Of two equal halves, the one that lacks the lowest rank counts as the minority."""
    return 2 * len(some) < len(everyone) or (2 * len(some) == len(everyone) and min(everyone) not in some)


def _has_ended(request: MPI.Request) -> bool:
    try:
        return request.Test()
    except MPI.Exception:
        return True
