"""Compression of a message that a method sends in every iteration."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.comm.network.codecs import Bytes, Codec
from dsg_mpi.core.arrays import Bools, Floats


class MessageStream:
    """What the two ends of each link remember about one recurring message.

    With difference coding, both ends keep the same estimate of the sender's value, and a message
    carries the compressed error of that estimate. What compression drops stays in the error and
    goes with a later message, so the estimate becomes exact as the value settles.

    If messages can be lost silently, the ends stay in step by the alternating-bit protocol: a
    message repeats until it is acknowledged, in a byte of the reverse link's message.
    """

    def __init__(
        self,
        parts: list[tuple[slice, Codec, bool]],
        links: tuple[int, int],
        remember: Callable[[str, Any], Any],
        *,
        acknowledged: bool,
    ) -> None:
        """`parts` gives each value's columns, its codec, and whether it is difference coded."""
        self._parts, self._acknowledged = parts, acknowledged
        (incoming, outgoing), width = links, parts[-1][0].stop
        self._body = sum(codec.size for _, codec, _ in parts)
        self.size = self._body + acknowledged
        self.sent: Floats = remember("sent", np.zeros((outgoing, width)))
        self.heard: Floats = remember("heard", np.zeros((incoming, width)))
        if acknowledged:
            self._pending = remember("pending", np.zeros((outgoing, self.size), dtype=np.uint8))
            self._bit, self._confirmed, self._seen = remember("bits", np.zeros((3, outgoing), dtype=np.uint8))

    def encode(self, values: Floats, up: Bools) -> Bytes:
        """Return the payload for each outgoing link, given the value on each."""
        pieces = [
            codec.encode(values[:, part] - self.sent[:, part] if coded else values[:, part])
            for part, codec, coded in self._parts
        ]
        payload = np.hstack(pieces)
        if not self._acknowledged:
            self._apply(self.sent, payload, up)
            return payload
        new = up & (self._confirmed == self._bit)
        self._apply(self.sent, payload, new)
        self._bit ^= new
        self._pending[new, :-1] = payload[new]
        self._pending[:, -1] = self._bit | self._seen << 1
        return self._pending

    def decode(self, payload: Bytes, arrived: Bools) -> None:
        """Update the estimates of the neighbours' values from the payloads that arrived."""
        if self._acknowledged:
            self._confirmed[arrived] = payload[arrived, -1] >> 1
            arrived = arrived & (payload[:, -1] & 1 != self._seen)
            self._seen ^= arrived
        self._apply(self.heard, payload, arrived)

    def _apply(self, estimate: Floats, payload: Bytes, links: Bools) -> None:
        rows, start = np.flatnonzero(links), 0
        for part, codec, coded in self._parts:
            value = codec.decode(payload[rows, start : start + codec.size])
            estimate[rows, part] = estimate[rows, part] + value if coded else value
            start += codec.size
