"""Under --survive: when rank 0 is lost, the first of those who are left becomes the lead."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar, cast

from dsg_mpi.group.root import OnRoot
from dsg_mpi.job.model import Job
from dsg_mpi.loop.listener import Listener
from dsg_mpi.results import atomic
from dsg_mpi.results.model import Result
from dsg_mpi.setup.instance import Instance
from dsg_mpi.survival.surviving import SurvivingCrew

if TYPE_CHECKING:
    from dsg_mpi.job.lead import Lead

T = TypeVar("T")


class Succession(OnRoot["Lead"]):
    def __init__(
        self,
        lead: OnRoot["Lead"],
        instance: Instance,
        job: Job,
        finished: Sequence[Result],
        make_listener: Callable[[], Listener],
        stack: ExitStack,
    ) -> None:
        """`finished` is the session's own list of runs, which grows."""
        self.here, self._will = lead.here, lead.ask(lambda first: first.will())
        self._crew, self._instance, self._job = cast(SurvivingCrew, instance.crew), instance, job
        self._finished, self._make_listener, self._stack = finished, make_listener, stack
        self._crew.stand_watch(self._fill_vacancy)
        stack.enter_context(atomic.fenced(self._require_authority))

    def dismiss(self) -> None:
        self._crew.disband()

    def ask(self, question: Callable[["Lead"], T]) -> T:
        def answer() -> T:
            with self._crew.group.without_timeout():
                return self._crew.group.from_root(lambda: question(cast("Lead", self.here)))

        return self._crew.persist(answer)

    def _fill_vacancy(self) -> None:
        def take_over() -> None:
            from dsg_mpi.job.lead import Lead

            listener = self._crew.listener = self._make_listener()
            listener.show(f"node {self._crew.labels[self._crew.whole.rank]} takes over the reporting.", warning=True)
            self.here = Lead.heir(self._job, self._crew.papers.topology, self._will, listener, self._stack)
            for result in self._finished:
                self.here.keep(result, self._instance)

        with self._crew.group.without_timeout():
            self._crew.group.from_root(lambda: None if self.here else take_over())

    def _require_authority(self) -> None:
        """Before a file is replaced. This process may have been frozen, and given up, since it began to write."""
        self._crew.roll.look()
        if self.here and not self.here.holds_folder:
            self._crew.roll.leave("another rank has taken over the results folder")
