"""Counter-based random numbers: each is a hash of the seed, a name and a clock tick.

Every process that asks for a number gets the same one, so no generator state has to be sent or stored.
"""

from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.seeds import Stream

MOST_DRAWS_PER_ITERATION = 2**32  # from one stream


def _scramble(bits: Any) -> Any:
    """Return a hash of 64-bit integers, by the finalizer of SplitMix64."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


class CounterGenerator:
    """Draws one uniform number for each of `names`, such as nodes or links, at each tick of a clock.

    Clocks restart at 0 when nodes crash or join. `begun` is the iteration of that restart. It moves every stream so
    far ahead that no earlier number is drawn again.
    """

    def __init__(self, seed: int, stream: Stream, names: Ints, begun: int = 0) -> None:
        self._skipped = np.uint64(int(begun) * MOST_DRAWS_PER_ITERATION % 2**64)
        salt = _scramble(_scramble(np.array([seed], dtype=np.uint64) + 1) + int(stream))
        self._keys = _scramble(_scramble(names.astype(np.uint64) + 1) ^ salt)
        self._ticks = max(1, min(256, 2**16 // max(len(names), 1)))  # ticks that are drawn in one batch
        self._block = -1
        self._drawn: Floats = np.empty(0)

    def __call__(self, clock: int) -> Floats:
        block, row = divmod(clock, self._ticks)
        if block != self._block:
            self._block, self._drawn = block, self.span(block * self._ticks, self._ticks)
        return self._drawn[row]

    def span(self, first: int, count: int) -> Floats:
        """Return one row of numbers for each of `count` ticks, beginning with tick `first`."""
        ticks = np.arange(first, first + count, dtype=np.uint64) + self._skipped
        return (_scramble(self._keys + ticks[:, None] * 0x9E3779B97F4A7C15) >> 11) * 2.0**-53


class Draws:
    """A stream of random numbers for methods. It implements the protocol `core.node.Random`."""

    def __init__(self, seed: int, stream: Stream, nodes: Ints | range, begun: int = 0, *, stacked: bool) -> None:
        self._source, self._stacked = (seed, stream, np.array(nodes), begun), stacked
        self._generator: CounterGenerator | None = None  # Most methods draw nothing.
        self.drawn = 0

    def uniform(self, size: int | None = None) -> Any:
        if self._generator is None:
            self._generator = CounterGenerator(*self._source)
        rows = self._generator(self.drawn)[:, None] if size is None else self._generator.span(self.drawn, size).T
        self.drawn += rows.shape[1]
        if self._stacked:
            return rows.copy()
        return float(rows[0, 0]) if size is None else rows[0]

    def normal(self, size: int | None = None) -> Any:
        """Return standard normal numbers, made by the Box-Muller transform."""
        drawn = np.sqrt(-2 * np.log1p(-self.uniform(size))) * np.cos(2 * np.pi * self.uniform(size))
        return drawn if np.ndim(drawn) else float(drawn)

    def integers(self, high: int, size: int | None = None) -> Any:
        drawn = high * self.uniform(size)
        return drawn.astype(np.int64) if np.ndim(drawn) else int(drawn)
