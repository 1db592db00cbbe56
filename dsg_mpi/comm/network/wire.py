"""The transport of an impaired node's encoded messages, and its implementation within one process."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dsg_mpi.comm.network.base import FLAG_BYTES
from dsg_mpi.comm.network.codecs import Bytes
from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.core.errors import RunError
from dsg_mpi.core.view import View


class Wire(ABC):
    """Carries a separate payload on each link.

    A link that is down still carries the control flag. If links could lose that too, no protocol could make all nodes
    stop in the same round. So impairments apply to everything except the flag.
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

    def post_side_message(self, message: Floats, links: Ints, seconds: float) -> Callable[[], Floats]:
        """Send a side message, which takes `seconds`, on these links. Return a function that waits for the replies."""
        self.messages[links] += 1
        self.bytes[links] += message[0].nbytes
        return self._exchange_side_messages(message, self.view.incoming.far[links], seconds)

    def _exchange_side_messages(self, message: Floats, neighbours: Ints, seconds: float) -> Callable[[], Floats]:
        raise RunError("`enclose` needs both ends of a link in the same round. Leave out --asynchronous.")

    def iteration_over(self) -> bool:
        """Return whether the iteration has ended. If not, the node makes one more update within it."""
        return True

    def begin_iteration(self, iteration: int) -> None:  # noqa: B027
        """Note that this iteration begins. Only an asynchronous wire needs to know."""

    def close_vote(self, flag: float) -> None:  # noqa: B027
        """Note the control flag with which a voting window ended. Only an asynchronous wire needs to know."""

    def close(self) -> None:  # noqa: B027
        """Finish the messages in flight. Only an asynchronous wire has any between rounds."""


class LocalWire(Wire):
    """Delivers payloads within one process, by copying each outgoing link's row to the matching incoming link."""

    def __init__(self, view: View) -> None:
        super().__init__(view)
        incoming, outgoing = view.incoming, view.outgoing
        self._origin = np.searchsorted(outgoing.own * view.size + outgoing.far, incoming.far * view.size + incoming.own)

    def post(self, payload: Bytes, up: Bools, flag: float, travel_seconds: Floats) -> None:
        self._payload, self._flag = payload[self._origin], flag
        self.count(payload.shape[1], up)

    def collect(self, up: Bools) -> tuple[Bytes, Bools, float]:
        return self._payload, up, self._flag

    def _exchange_side_messages(self, message: Floats, neighbours: Ints, seconds: float) -> Callable[[], Floats]:
        theirs = message[neighbours]
        return lambda: theirs
