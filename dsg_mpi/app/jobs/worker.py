"""A rank that a Python process has started. `remote` is the other end."""

import pickle
import socket
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsg_mpi.app.jobs.channel import Channel, Parcel
from dsg_mpi.app.jobs.guard import guarded
from dsg_mpi.app.jobs.ranks import join
from dsg_mpi.core.errors import DsgError, InputError
from dsg_mpi.core.options.experiment import RunOptions
from dsg_mpi.core.options.references import reference
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.job.model import Job
from dsg_mpi.runtime.listener import Listener, Progress

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.base import Group
    from dsg_mpi.results.model import Result, Results


class Caller(Listener):
    """Rank 0's end of the channel. It passes on all that it hears."""

    def connect(self, address: str) -> Parcel:
        self.channel = Channel(socket.socket(socket.AF_UNIX))
        try:
            self.channel.connection.connect(address)
        except OSError:
            raise InputError(
                "rank 0 is not on the machine of the Python process that started it. Name that machine first in "
                "the hostfile, or start your script under mpiexec or srun."
            ) from None
        self.parcel: Parcel = self.channel.receive()
        return self.parcel._replace(for_root=b"", costs=[])

    def listener(self, address: str) -> Listener:
        """A rank that takes over from rank 0 connects in its turn. On another machine, it only fills the folder."""
        try:
            if not hasattr(self, "parcel"):
                self.connect(address)
        except InputError:
            return Listener()
        return self

    def show(self, text: str, *, warning: bool) -> None:
        self.channel.send(("warn" if warning else "note", [text]))

    def waiting(self, text: str) -> None:
        self.channel.send(("waiting", [text]))

    def begin(self, method: str, options: RunOptions) -> None:
        self.channel.send(("begin", [method, options]))

    def progress(self, progress: Progress) -> None:
        self.channel.send(("progress", [progress]))

    def end(self, result: "Result") -> None:
        self.channel.send(("end", [replace(result, iterates=None, history={}, node_steps=None)]))

    def conclude(self, results: "Results", folder: Path | None) -> None:
        self.channel.send(("outcome", results))


def work(address: str) -> int:
    request, caller = StopRequest().listen(), Caller()
    try:
        with join() as group:
            from dsg_mpi.runtime.job.session import execute

            parcel = group.broadcast(lambda: caller.connect(address))
            results = execute(_unpack(group, parcel, caller), group, lambda: caller.listener(address), request)
    except DsgError as error:
        if hasattr(caller, "parcel"):
            caller.channel.send(("outcome", error))
        raise
    return next((128 + run.signal for run in results.runs if run.signal), 0)


def _unpack(group: "Group", parcel: Parcel, caller: Caller) -> Job:
    from dsg_mpi.problems.loading.costs import PackedCosts

    def load() -> dict[str, Any]:
        sys.path[:] = dict.fromkeys([*parcel.import_path, *sys.path])
        objects = pickle.loads(parcel.for_all)
        if group.rank == 0:
            objects |= pickle.loads(caller.parcel.for_root)
        if parcel.job.experiment.problem.problem == reference("costs"):
            objects.setdefault(reference("costs"), PackedCosts(caller.parcel.costs if group.rank == 0 else []))
        return objects

    return parcel.job._replace(objects=group.each(load))


if __name__ == "__main__":
    sys.exit(guarded(lambda: work(sys.argv[1]), owns_process=True))
