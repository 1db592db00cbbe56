"""How an impaired node's payloads travel, and the in-process way of doing so."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dsg_mpi.comm.network.base import FLAG_BYTES
from dsg_mpi.comm.network.codecs import Bytes
from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.view import View


class Wire(ABC):
    """Carries a payload of its own on each link.

    A link that is down still carries the control flag. Over links that may lose anything, no
    protocol can make all nodes stop on one round, so impairments spare the flag and nothing else.
    """

    header_bytes = FLAG_BYTES

    def __init__(self, view: View) -> None:
        self.view = view
        self.messages = np.zeros(len(view.outgoing), dtype=np.int64)
        self.bytes = np.zeros_like(self.messages)

    def count(self, size: int, up: Bools) -> None:
        self.messages += 1
        self.bytes += self.header_bytes + size * up

    @abstractmethod
    def post(self, payload: Bytes, up: Bools, flag: float, travel_seconds: Floats) -> None:
        """Start sending: the payload where the link is up, and the flag everywhere."""

    @abstractmethod
    def collect(self, up: Bools) -> tuple[Bytes, Bools, float]:
        """Return each incoming link's payload, which of them are new, and the largest flag."""

    def post_side_message(self, parcel: Floats, links: Ints, seconds: float) -> Callable[[], Floats]:
        """Send a message of its own on each of these links, which takes `seconds` of their bandwidth."""
        self.messages[links] += 1
        self.bytes[links] += parcel[0].nbytes
        return self._trade(parcel, self.view.incoming.far[links], seconds)

    def _trade(self, parcel: Floats, neighbours: Ints, seconds: float) -> Callable[[], Floats]:
        raise RunError("`enclose` needs both ends of a link in the same round. Leave out --asynchronous.")

    def iteration_over(self) -> bool:
        """False asks for one more update within the same iteration."""
        return True

    def begin_iteration(self, iteration: int) -> None:  # noqa: B027
        """Only an asynchronous wire needs to know."""

    def close_vote(self, flag: float) -> None:  # noqa: B027
        """Only an asynchronous wire needs to know."""

    def close(self) -> None:  # noqa: B027
        """Only an asynchronous wire has anything in flight between rounds."""


class LocalWire(Wire):
    def __init__(self, view: View) -> None:
        super().__init__(view)
        incoming, outgoing = view.incoming, view.outgoing
        self._origin = np.searchsorted(outgoing.own * view.size + outgoing.far, incoming.far * view.size + incoming.own)

    def post(self, payload: Bytes, up: Bools, flag: float, travel_seconds: Floats) -> None:
        self._payload, self._flag = payload[self._origin], flag
        self.count(payload.shape[1], up)

    def collect(self, up: Bools) -> tuple[Bytes, Bools, float]:
        return self._payload, up, self._flag

    def _trade(self, parcel: Floats, neighbours: Ints, seconds: float) -> Callable[[], Floats]:
        theirs = parcel[neighbours]
        return lambda: theirs
