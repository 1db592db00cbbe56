"""The processes of a job whose nodes may come and go. A process whose node is down waits, and may still report."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.comm.network.networks import Network
from dsg_mpi.core.errors import DsgError
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.recovery.schedule import Schedule

if TYPE_CHECKING:
    from dsg_mpi.graphs.build import Topology
    from dsg_mpi.inputs.data.shard import Shard

T = TypeVar("T")
FIRST_TAG = 100
PROCESSES, SEGMENT, DISCOVERY = range(3)  # what a tag's messages are for


class ReplicatedInputs(NamedTuple):
    """What only rank 0 had after set-up, and any rank needs if it comes to be the first of a part."""

    topology: "Topology"
    test_rows: "Shard | None"  # None if each rank has test rows of its own
    own_measures: Mapping[str, Any]


class Roster(NamedTuple):
    """What every process knows about all nodes."""

    schedule: Schedule
    labels: list[str]
    links: int  # one-way
    replicated: ReplicatedInputs | bytes  # It stays pickled on a rank until that rank needs it.


class ProcessGroup:
    """This base class loses no process, because its nodes only act as if dead."""

    can_lose_members = False

    def __init__(self, network: Network, roster: Roster, neighbours: dict[int, str], listener: Listener) -> None:
        self._network = network
        self.whole = self.group = network.group  # all processes, and those that are left
        self.schedule, self.labels, self.links, self._replicated = roster
        self.neighbours, self.listener = neighbours, listener
        self.lost_earlier: dict[int, str] = {}  # the nodes that earlier methods of the job lost, even before a resume

    @cached_property
    def replicated(self) -> ReplicatedInputs:
        return pickle.loads(self._replicated) if isinstance(self._replicated, bytes) else self._replicated

    @property
    def gone(self) -> dict[int, str]:
        """The nodes whose processes are lost, each with what happened to it."""
        return {}

    def poll(self) -> None:
        """Raise if a process has been lost. Call it now and then during long work."""

    def tag(self, iteration: int, use: int) -> int:
        """Return an MPI tag that is new in each epoch, so that messages left unread in one never reach the next."""
        epoch = len(self.gone) * (len(self.schedule.moments) + 1) + self.schedule.passed(iteration)
        return FIRST_TAG + 3 * epoch + use

    def subgroup(self, members: Sequence[int], tag: int) -> Group:
        return self._network.subgroup(members, tag, all_keep_history=self.can_lose_members)

    def allreduce(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        """As `Group.allreduce`, but with no time-out, since other parts of the network may take any time to arrive."""
        with self.group.without_timeout():
            return self.group.allreduce(work, merge)

    def in_parts(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        """Run work in which each part makes collective calls of its own, and merge the results of all processes.

        An error that the members of one part raise together is raised on all processes.
        """
        try:
            own = work()
        except DsgError as error:
            if not error.shared:
                raise
            failure = error
            return self.allreduce(lambda: _raise(failure), merge)
        return self.allreduce(lambda: own, merge)

    def retry_on_loss(self, work: Callable[[], T]) -> T:
        """Run `work`, and run it again on the processes that are left whenever one is lost."""
        return work()


def _raise(error: DsgError) -> Any:
    raise error
