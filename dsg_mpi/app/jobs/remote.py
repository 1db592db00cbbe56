"""Start ranks from a Python process, hand them a job, and bring back their progress and results."""

import codecs
import select
import socket
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TextIO

from dsg_mpi.app.jobs.audit import conclude_audit, recording_if_audited
from dsg_mpi.app.jobs.channel import CallbackRequest, Channel, Event, Failed, Finished, JobRequest, PackedJob
from dsg_mpi.app.jobs.pickling import dumps
from dsg_mpi.core.errors import DsgError, InputError, RunError, warn_user
from dsg_mpi.core.options.references import look_up, reference
from dsg_mpi.inputs.network import count_nodes
from dsg_mpi.launch.mpiexec import launch, rank_command
from dsg_mpi.launch.signals import STOP_SIGNALS
from dsg_mpi.launch.supervisor import AbruptEnd, Watcher
from dsg_mpi.results.model import Results
from dsg_mpi.runtime.job.model import Interrupted, Job
from dsg_mpi.runtime.listener import Listener

ONLY_ON_ROOT = tuple(map(reference, ("graph", "weights", "data", "test", "start", "optimum")))
KEPT_OUTPUT = 2000  # bytes of standard error, to quote if the ranks end without a message
LONGEST_SOCKET_FOLDER = 70  # The whole path of a socket may have 104 bytes.


def execute_on_new_ranks(job: Job, listener: Listener, launching: dict[str, Any], *, saves: bool) -> Results:
    """Launch one rank per node, and return their results or raise their error."""
    graph, data = look_up(job.experiment.network.graph, job.objects), look_up(job.experiment.problem.data, job.objects)
    nodes = count_nodes(job.experiment, graph=graph, data=data)
    packed = _pack(job)
    with ExitStack() as stack:
        recording = stack.enter_context(recording_if_audited(job, launching))
        place = tempfile.gettempdir() if len(tempfile.gettempdir()) < LONGEST_SOCKET_FOLDER else "/tmp"
        address = str(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dsg-", dir=place)), "line"))
        server = _Server(address, packed, listener, job.objects.get(reference("callback")), stack)
        # With nothing to save, a signal need not wait for the nodes to agree on a round.
        signals = STOP_SIGNALS if saves else ()
        watcher = Watcher(_relay(sys.stdout), server.relay_stderr, server.readers, signals, lambda: bool(server.error))
        command, survive = rank_command([address], "dsg_mpi.app.jobs.worker"), job.experiment.membership.survive
        try:
            status = launch(
                command,
                nodes,
                watcher=watcher,
                survive=survive,
                timeout=job.experiment.run.timeout,
                variables=recording.variables if recording else None,
                **launching,
            )
        except AbruptEnd:
            server.read_waiting()
            if server.error is None:
                raise
            status = RunError.exit_status
        server.read_waiting()
        if recording and server.results is not None and not server.error and (status == 0 or status > 128):
            audit = conclude_audit(recording, job, server.results, job.output.folder if job.output else None)
            if audit.passed:
                listener.show(audit.verdict, warning=False)
            else:
                warn_user(repr(audit))
    if server.error:
        raise server.error
    if status > 128:
        raise Interrupted(status - 128, server.results)
    if server.results is None or status:
        # A rank on another host cannot send its error, and prints it instead.
        output = server.recent_stderr.decode(errors="replace").strip()
        cure = f"Their last output was:\n{output}" if output else "`dsg-mpi doctor` checks the MPI set-up."
        raise (InputError if status == InputError.exit_status else RunError)(f"the ranks ended without results. {cure}")
    return server.results


def _pack(job: Job) -> PackedJob:
    for_all = {name: thing for name, thing in job.objects.items() if name != reference("callback")}
    for_root = {name: for_all.pop(name) for name in ONLY_ON_ROOT if name in for_all}
    costs = [] if callable(for_all.get(reference("costs"))) else for_all.pop(reference("costs"), [])
    if len(costs) and job.experiment.run.private:
        raise InputError(
            "`private` cannot be used with a list of costs, which would reach their nodes through rank 0. Give `costs` "
            "as a function of (rank, size) that reads its own data, or call dsg_mpi.solve under a launcher."
        )
    try:
        pickled = dumps(for_all), dumps(for_root), [*map(dumps, costs)]
    except Exception as error:  # A user's object may raise anything here.
        raise InputError(
            f"your objects cannot be sent to other processes ({error}). Give `costs` as a function of (rank, size) "
            "that builds such parts itself, or use engine='local'."
        ) from None
    return PackedJob(job._replace(objects={}), list(sys.path), *pickled)


class _Server:
    """The caller's end of the channel. Any rank may connect: to take over from rank 0, or to report an error."""

    def __init__(self, address: str, job: PackedJob, listener: Listener, callback: Any, stack: ExitStack) -> None:
        self._job, self._listener, self._callback, self._stack = job, listener, callback, stack
        self._socket = stack.enter_context(socket.create_server(address, family=socket.AF_UNIX))
        self._show_stderr = _relay(sys.stderr)
        self.readers: dict[int, Callable[[], object]] = {self._socket.fileno(): self.read_waiting}
        self._channels: dict[int, Channel] = {}
        self.results: Results | None = None
        self.error: DsgError | None = None
        self.recent_stderr = b""

    def read_waiting(self) -> None:
        """Handle every connection and message that has arrived."""
        while ready := select.select(list(self.readers), [], [], 0)[0]:
            for descriptor in ready:
                if descriptor in self._channels:
                    self._read(descriptor)
                else:
                    connection = self._stack.enter_context(self._socket.accept()[0])
                    self._channels[connection.fileno()] = Channel(connection)
                    self.readers[connection.fileno()] = self.read_waiting

    def _read(self, descriptor: int) -> None:
        try:
            message = self._channels[descriptor].receive()
            if isinstance(message, JobRequest):
                self._channels[descriptor].send(self._job)
        except (EOFError, OSError):  # That rank has ended. If it died, the launcher will say so.
            del self.readers[descriptor]
            return
        if isinstance(message, Event):
            getattr(self._listener, message.name)(*message.arguments)
        elif isinstance(message, CallbackRequest):
            from dsg_mpi.runtime.monitors.callback import asks_to_stop

            answer = asks_to_stop(self._callback(message.view))
            with suppress(OSError):
                self._channels[descriptor].send(answer)
        elif isinstance(message, Finished):
            self.results = message.results
        elif isinstance(message, Failed):
            self.error = self.error or message.error

    def relay_stderr(self, data: bytes) -> None:
        """Show the ranks' standard error. After an error, it holds only MPI's own notice of the abort."""
        self.read_waiting()
        if self.error is None:
            self.recent_stderr = (self.recent_stderr + data)[-KEPT_OUTPUT:]
            self._show_stderr(data)


def _relay(stream: TextIO) -> Callable[[bytes], object]:
    """Return a function that writes bytes to one of Python's streams, which are all that a notebook shows."""
    decode = codecs.getincrementaldecoder("utf-8")(errors="replace").decode
    return lambda data: (stream.write(decode(data)), stream.flush())
