"""The processes of a job whose nodes may come and go. One whose node is down waits, and may still report."""

import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.errors import DsgError, InputError
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.recovery.schedule import Schedule

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.mpi import MpiGroup
    from dsg_mpi.comm.groups.subgroup import Subgroup
    from dsg_mpi.graphs.build import Topology
    from dsg_mpi.inputs.data.shard import Shard
    from dsg_mpi.runtime.setup.instance import Instance

T = TypeVar("T")
FIRST_TAG = 100
PROCESSES, SEGMENT, DISCOVERY = range(3)  # the uses of a tag


class ReplicatedInputs(NamedTuple):
    """What rank 0 alone had, and whoever observes in its place needs."""

    topology: "Topology"
    test_rows: "Shard | None"  # None where each rank has its own rows
    own_measures: dict[str, Any]


class ProcessGroup:
    """This one loses no process: its nodes only act as if dead."""

    poll: Callable[[], None] | None = None  # raises once a process is lost, and must be called now and then

    def __init__(
        self, group: Group, schedule: Schedule, labels: list[str], links: int, replicated: ReplicatedInputs | bytes
    ) -> None:
        """`papers` is packed on a rank that may never need it."""
        self.whole = self.group = group
        self.schedule, self.labels, self.links, self._replicated = schedule, labels, links, replicated
        self.listener, self.flag = Listener(), ""
        self.lost_earlier: dict[int, str] = {}  # the nodes that earlier runs of the job lost, even before a resume
        self.neighbours: dict[int, str] = {}  # how to name each in a time-out

    @cached_property
    def replicated(self) -> ReplicatedInputs:
        return pickle.loads(self._replicated) if isinstance(self._replicated, bytes) else self._replicated

    @property
    def gone(self) -> dict[int, str]:
        """The nodes whose processes are lost, each with what happened."""
        return {}

    def require_repairable(self, instance: "Instance", method: Any) -> None:
        causes: Sequence[tuple[object, str]] = (
            (
                instance.coupling,
                "shared resources: a node takes its share of them with it, and the rest may not meet it. "
                f"Leave out {self.flag}",
            ),
            (
                instance.view.directed,
                "a directed graph: news of a death cannot go against a link. Use an undirected one",
            ),
            (
                instance.impairments.asynchronous,
                "--asynchronous: the survivors must start again on one round. Leave it out",
            ),
            (
                instance.view.negative_weights,
                "negative weights: such a W may not mix without a node. Use --weights metropolis",
            ),
            (method.centralized, f"{method.name}: it depends on a server. Run it apart, without {self.flag}"),
        )
        for holds, cause in causes:
            if holds:
                raise InputError(f"{self.flag} cannot be used with {cause}.")

    def tag(self, iteration: int, use: int) -> int:
        """What one set of nodes left unread must never reach the next."""
        epoch = len(self.gone) * (len(self.schedule.moments) + 1) + self.schedule.passed(iteration)
        return FIRST_TAG + 3 * epoch + use

    def subgroup(self, members: Sequence[int], tag: int) -> "Subgroup":
        from dsg_mpi.comm.groups.subgroup import Subgroup

        return Subgroup(cast("MpiGroup", self.whole), members, tag, all_keep_history=bool(self.poll))

    def allreduce(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        """As a group's, but other parts of the network may take any time to get here."""
        with self.group.without_timeout():
            return self.group.allreduce(work, merge)

    def in_parts(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        """For work that each part does together. An error that its members share becomes everyone's."""
        try:
            own = work()
        except DsgError as error:
            if not error.shared:
                raise
            failure = error
            return self.allreduce(lambda: _raise(failure), merge)
        return self.allreduce(lambda: own, merge)

    def retry_on_loss(self, work: Callable[[], T]) -> T:
        """Run `work`, and again with those who are left whenever a process is lost."""
        return work()


def _raise(error: DsgError) -> Any:
    raise error
