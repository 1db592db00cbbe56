"""The connection between a Python process and the ranks that it has started, and the messages that it carries.

Messages are pickles. So the connection is a socket in a folder that only this user can enter, and nothing is stored.
"""

import pickle
import socket
from typing import TYPE_CHECKING, Any, NamedTuple

from dsg_mpi.core.errors import DsgError
from dsg_mpi.runtime.job.model import Job

if TYPE_CHECKING:
    from dsg_mpi.results.model import Results


class JobRequest(NamedTuple):
    """Rank 0 asks for the job."""


class PackedJob(NamedTuple):
    """The answer. The job's objects are pickled apart, so that each reaches only the ranks that need it."""

    job: Job  # without its objects
    import_path: list[str]
    for_all: bytes
    for_root: bytes
    costs: list[bytes]  # one per node, if they were given as a list


class Event(NamedTuple):
    """A call to make on the caller's listener."""

    name: str
    arguments: tuple[Any, ...]


class CallbackRequest(NamedTuple):
    """Rank 0 asks the caller to run its callback, and waits for whether to stop."""

    view: Any


class Finished(NamedTuple):
    results: "Results"


class Failed(NamedTuple):
    error: DsgError


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection

    def send(self, value: object) -> None:
        data = pickle.dumps(value, protocol=5)
        self.connection.sendall(len(data).to_bytes(8))
        self.connection.sendall(data)

    def receive(self) -> Any:
        """Raises EOFError once the other end has gone."""
        return pickle.loads(self._read(int.from_bytes(self._read(8))))

    def _read(self, size: int) -> memoryview:
        data, at = memoryview(bytearray(size)), 0
        while at < size:
            if not (count := self.connection.recv_into(data[at:])):
                raise EOFError
            at += count
        return data
