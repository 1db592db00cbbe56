"""Start ranks from a Python process, hand them a job, and bring back their progress and results."""

import codecs
import re
import socket
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TextIO

from dsg_mpi.app.jobs.channel import Channel, Parcel
from dsg_mpi.app.jobs.pickling import dumps
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.options.references import look_up, reference
from dsg_mpi.inputs.network import count_nodes
from dsg_mpi.launch.mpiexec import launch, rank_command
from dsg_mpi.launch.signals import STOP_SIGNALS
from dsg_mpi.launch.supervisor import AbruptEnd, Watcher
from dsg_mpi.results.model import Results
from dsg_mpi.runtime.job.model import Interrupted, Job
from dsg_mpi.runtime.listener import Listener

ONLY_ON_ROOT = tuple(map(reference, ("graph", "weights", "data", "test", "start", "optimum")))
LONGEST_SOCKET_FOLDER = 70  # The whole path of a socket may have 104 bytes.
ABORT_MESSAGE = re.compile(r"\n?dsg-mpi: error: (.*?)(?:\nAbort\(|\n-{20}|\ndsg-mpi: error: |\Z)", re.DOTALL)


def execute_on_new_ranks(job: Job, listener: Listener, launching: dict[str, Any], *, saves: bool) -> Results:
    nodes = count_nodes(job.experiment, graph=look_up(job.experiment.network.graph, job.objects))
    parcel, errors = _pack(job), _Errors()
    with ExitStack() as stack:
        place = tempfile.gettempdir() if len(tempfile.gettempdir()) < LONGEST_SOCKET_FOLDER else "/tmp"
        address = str(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dsg-", dir=place)), "line"))
        line = _Line(address, parcel, listener, stack)
        # With nothing to save, a signal need not wait for the nodes to agree on a round.
        watcher = Watcher(_relay(sys.stdout), errors.add, line.readers, STOP_SIGNALS if saves else ())
        try:
            command, survive = rank_command([address], "dsg_mpi.app.jobs.worker"), job.experiment.membership.survive
            status = launch(
                command, nodes, watcher=watcher, survive=survive, timeout=job.experiment.run.timeout, **launching
            )
        except AbruptEnd:
            if errors.message is None:
                raise
            status = RunError.exit_status
    if isinstance(line.outcome, BaseException):
        raise line.outcome
    if status > 128:
        raise Interrupted(status - 128, line.outcome)
    if line.outcome is None or status:
        kind = InputError if status == InputError.exit_status else RunError
        raise kind(errors.message or "the ranks ended without results. `dsg-mpi doctor` checks the MPI set-up.")
    return line.outcome


def _pack(job: Job) -> Parcel:
    for_all = dict(job.objects)
    for_root = {name: for_all.pop(name) for name in ONLY_ON_ROOT if name in for_all}
    costs = [] if callable(for_all.get(reference("costs"))) else for_all.pop(reference("costs"), [])
    try:
        pickled = dumps(for_all), dumps(for_root), [*map(dumps, costs)]
    except Exception as error:  # A user's object may raise anything here.
        raise InputError(
            f"your objects cannot be sent to other processes ({error}). Give `costs` as a function of (rank, size) "
            "that builds such parts itself, or use engine='local'."
        ) from None
    return Parcel(job._replace(objects={}), list(sys.path), *pickled)


class _Line:
    """Our end of the channel."""

    def __init__(self, address: str, parcel: Parcel, listener: Listener, stack: ExitStack) -> None:
        self._parcel, self._listener, self._stack = parcel, listener, stack
        self._server = stack.enter_context(socket.create_server(address, family=socket.AF_UNIX))
        self.readers: dict[int, Callable[[], object]] = {self._server.fileno(): self._accept}
        self.outcome: Results | BaseException | None = None

    def _accept(self) -> None:
        """It goes on listening, for a rank that takes over from rank 0."""
        channel = Channel(self._stack.enter_context(self._server.accept()[0]))
        with suppress(OSError):  # That rank has died, and the launcher will say so.
            channel.send(self._parcel)
            self.readers[channel.connection.fileno()] = lambda: self._hear(channel)

    def _hear(self, channel: Channel) -> None:
        try:
            event, arguments = channel.receive()
        except (EOFError, OSError):
            del self.readers[channel.connection.fileno()]
            return
        if event == "outcome":
            self.outcome = arguments
        else:
            getattr(self._listener, event)(*arguments)


def _relay(stream: TextIO) -> Callable[[bytes], object]:
    """A notebook shows only what is written to Python's own streams."""
    decode = codecs.getincrementaldecoder("utf-8")(errors="replace").decode
    return lambda data: (stream.write(decode(data)), stream.flush())


class _Errors:
    """The ranks' standard error. Once one of them reports an error, the rest is kept for the exception."""

    def __init__(self) -> None:
        self._kept, self._show = bytearray(), _relay(sys.stderr)

    def add(self, data: bytes) -> None:
        before, mark, after = (b"", b"", data) if self._kept else data.partition(b"dsg-mpi: error: ")
        self._show(before)
        self._kept += mark + after

    @property
    def message(self) -> str | None:
        match = ABORT_MESSAGE.search(self._kept.decode(errors="replace"))
        return match[1].strip() if match else None
