"""Under --survive: when the coordinator is lost, the lowest rank that is left takes its place."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar, cast

from dsg_mpi.comm.groups.base import OnRoot
from dsg_mpi.results import atomic
from dsg_mpi.runtime.job.model import Client
from dsg_mpi.runtime.recovery.fault_tolerant import FaultTolerantGroup
from dsg_mpi.runtime.recovery.runner import RecoveringRunner
from dsg_mpi.runtime.runner import Runner

if TYPE_CHECKING:
    from dsg_mpi.runtime.job.coordinator import Coordinator

T = TypeVar("T")


class Succession(OnRoot["Coordinator"]):
    """A handle on the coordinator that outlives it. `catch_up` gives a successor the results so far."""

    def __init__(
        self,
        first: OnRoot["Coordinator"],
        runner: Runner,
        client: Client,
        stack: ExitStack,
        catch_up: Callable[["Coordinator"], None],
    ) -> None:
        self.here, self._state = first.here, first.ask(lambda coordinator: coordinator.state())
        self._processes = cast(FaultTolerantGroup, cast(RecoveringRunner, runner).processes)
        self._client, self._stack, self._catch_up = client, stack, catch_up
        self._processes.start_detector(self._replace_if_lost)
        stack.enter_context(atomic.fenced(self._require_authority))

    def dismiss(self) -> None:
        self._processes.finish()

    def ask(self, question: Callable[["Coordinator"], T]) -> T:
        def answer() -> T:
            with self._processes.group.without_timeout():
                return self._processes.group.broadcast(lambda: question(cast("Coordinator", self.here)))

        return self._processes.retry_on_loss(answer)

    def _replace_if_lost(self) -> None:
        with self._processes.group.without_timeout():
            self._processes.group.broadcast(lambda: None if self.here else self._take_over())

    def _take_over(self) -> None:
        from dsg_mpi.runtime.job.coordinator import Coordinator

        processes = self._processes
        listener = processes.listener = self._client.make_listener()
        listener.show(f"node {processes.labels[processes.whole.rank]} takes over the reporting.", warning=True)
        self.here = Coordinator.successor(
            self._state, processes.replicated.topology, listener, self._client, self._stack
        )
        self._catch_up(self.here)

    def _require_authority(self) -> None:
        """Check before replacing a file, since this process may have been frozen and given up while it was writing."""
        self._processes.detector.look()
        if self.here and not self.here.holds_folder:
            self._processes.detector.leave("another rank has taken over the results folder")
