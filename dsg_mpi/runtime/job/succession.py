"""Under --survive: when rank 0 is lost, the first of those who are left becomes the lead."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar, cast

from dsg_mpi.comm.groups.root import OnRoot
from dsg_mpi.results import atomic
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.job.model import Job
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.recovery.fault_tolerant import FaultTolerantGroup
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.runtime.job.coordinator import Coordinator

T = TypeVar("T")


class Succession(OnRoot["Coordinator"]):
    def __init__(
        self,
        lead: OnRoot["Coordinator"],
        instance: Instance,
        job: Job,
        finished: Sequence[Result],
        make_listener: Callable[[], Listener],
        stack: ExitStack,
    ) -> None:
        """`finished` is the session's own list of runs, which grows."""
        self.here, self._will = lead.here, lead.ask(lambda first: first.will())
        self._processes, self._instance, self._job = cast(FaultTolerantGroup, instance.processes), instance, job
        self._finished, self._make_listener, self._stack = finished, make_listener, stack
        self._processes.start_detector(self._fill_vacancy)
        stack.enter_context(atomic.fenced(self._require_authority))

    def dismiss(self) -> None:
        self._processes.finish()

    def ask(self, question: Callable[["Coordinator"], T]) -> T:
        def answer() -> T:
            with self._processes.group.without_timeout():
                return self._processes.group.broadcast(lambda: question(cast("Coordinator", self.here)))

        return self._processes.retry_on_loss(answer)

    def _fill_vacancy(self) -> None:
        def take_over() -> None:
            from dsg_mpi.runtime.job.coordinator import Coordinator

            listener = self._processes.listener = self._make_listener()
            listener.show(
                f"node {self._processes.labels[self._processes.whole.rank]} takes over the reporting.", warning=True
            )
            self.here = Coordinator.heir(
                self._job, self._processes.replicated.topology, self._will, listener, self._stack
            )
            for result in self._finished:
                self.here.keep(result, self._instance)

        with self._processes.group.without_timeout():
            self._processes.group.broadcast(lambda: None if self.here else take_over())

    def _require_authority(self) -> None:
        """Before a file is replaced. This process may have been frozen, and given up, since it began to write."""
        self._processes.detector.look()
        if self.here and not self.here.holds_folder:
            self._processes.detector.leave("another rank has taken over the results folder")
