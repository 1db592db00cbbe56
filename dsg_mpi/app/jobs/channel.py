"""The private line between a Python process and rank 0 of the ranks that it has started.

It carries pickles, so it is a socket in a folder that only this user can enter, and nothing is stored.
"""

import pickle
import socket
from typing import Any, NamedTuple

from dsg_mpi.runtime.job.model import Job


class Parcel(NamedTuple):
    """A job, with its objects pickled apart, so that each reaches only the ranks that need it."""

    job: Job  # without its objects
    import_path: list[str]
    for_all: bytes
    for_root: bytes
    costs: list[bytes]  # one for each node, if they were given as a list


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
