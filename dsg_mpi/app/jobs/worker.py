"""A rank that a Python process has started. `remote` is the other end."""

import pickle
import socket
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from dsg_mpi.app.jobs.channel import CallbackRequest, Channel, Event, Failed, Finished, JobRequest, PackedJob
from dsg_mpi.app.jobs.guard import guarded, print_error
from dsg_mpi.app.jobs.ranks import join, require_recording
from dsg_mpi.core.errors import DsgError, InputError
from dsg_mpi.core.options.references import reference
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.job.model import Client, Job
from dsg_mpi.runtime.listener import Listener, Progress

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.base import Group
    from dsg_mpi.results.model import Result


class Caller:
    """The Python process, as a rank sees it. A rank connects when it first has something to send."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._channel: Channel | None = None

    def send(self, message: object) -> bool:
        """Return whether the message was sent. A rank on another machine cannot reach the caller."""
        try:
            if self._channel is None:
                connection = socket.socket(socket.AF_UNIX)
                connection.connect(self._address)
                self._channel = Channel(connection)
            self._channel.send(message)
        except OSError:
            return False
        return True

    def fetch_job(self) -> PackedJob:
        if not (self.send(JobRequest()) and self._channel):
            raise InputError(
                "rank 0 is not on the machine of the Python process that started it. Name that machine first in "
                "the hostfile, or start your script under mpiexec or srun."
            )
        return self._channel.receive()

    def call_back(self, view: object) -> bool:
        """Run the callback in the caller's process, and return whether it asks to stop."""
        return bool(self.send(CallbackRequest(view)) and self._channel and self._channel.receive())

    def report(self, error: DsgError, interrupts: bool) -> None:
        if not self.send(Failed(error)):
            print_error(error, interrupts)


class RemoteListener(Listener):
    """Forward notes and progress to the caller's listener."""

    def __init__(self, caller: Caller) -> None:
        super().__init__()
        self._caller = caller

    def _forward(self, name: str, *arguments: Any) -> None:
        self._caller.send(Event(name, arguments))

    def show(self, text: str, *, warning: bool) -> None:
        self._forward("warn" if warning else "note", text)

    def waiting(self, text: str) -> None:
        self._forward("waiting", text)

    def begin(self, method: str, options: RunOptions) -> None:
        self._forward("begin", method, options)

    def progress(self, progress: Progress) -> None:
        self._forward("progress", progress)

    def end(self, result: "Result") -> None:
        self._forward("end", replace(result, iterates=None, history={}, node_steps=None))


def work(caller: Caller) -> int:
    """Run the caller's job, and return this rank's exit status."""
    request = StopRequest().listen()
    with join(report=caller.report) as group:
        from dsg_mpi.runtime.job.session import execute

        client = Client(lambda: RemoteListener(caller), lambda results, folder: caller.send(Finished(results)))
        results = execute(_receive_job(group, caller), group, client, request)
    return next((128 + run.signal for run in results.runs if run.signal), 0)


def _receive_job(group: "Group", caller: Caller) -> Job:
    from dsg_mpi.problems.loading.costs import PackedCosts

    whole = group.on_root(caller.fetch_job)
    shared = group.broadcast(lambda: cast(PackedJob, whole)._replace(for_root=b"", costs=[]))

    require_recording(group, shared.job.experiment)

    def unpickle() -> dict[str, Any]:
        sys.path[:] = dict.fromkeys([*shared.import_path, *sys.path])
        objects = pickle.loads(shared.for_all) | (pickle.loads(whole.for_root) if whole else {})
        if shared.job.experiment.problem.problem == reference("costs"):
            objects.setdefault(reference("costs"), PackedCosts(whole.costs if whole else []))
        return objects | {reference("callback"): caller.call_back}

    return shared.job._replace(objects=group.each(unpickle))


if __name__ == "__main__":
    python = Caller(sys.argv[1])
    sys.exit(guarded(lambda: work(python), owns_process=True, report=python.report))
