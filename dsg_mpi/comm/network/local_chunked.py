"""A large network in one process. Links are handled in chunks, which fit the cache and run on several cores."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dsg_mpi.comm.network.local import LocalNode
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.node import OnLinks
from dsg_mpi.core.oracle import Oracle
from dsg_mpi.core.parallel import for_each
from dsg_mpi.core.view import Links, View

CHUNK_LINKS, CHUNK_ENTRIES = 2**16, 2**20  # about the most links in a chunk, and the most links × d
CACHED = 2**18  # An array of up to this many entries fits the cache, so the order of its rows does not matter.
MANY_CHUNKS = 16  # From this many chunks, threads speed up a plain product with W.
CLOSER = 4  # A new order must bring neighbours this many times closer, to pay for permuting every value twice.


class Chunk:
    """Some nodes that lie close together in the graph, and their incoming links.

    A node's *place* is its position in an order that keeps neighbours close, so that their values share the cache.
    """

    def __init__(self, rows: slice, order: Ints, places: Ints, starts: Ints, links: Links) -> None:
        self.rows, self.nodes = rows, order[rows]
        self._firsts = starts[self.nodes]
        self.degrees = starts[self.nodes + 1] - self._firsts
        self._starts = np.concatenate([[0], np.cumsum(self.degrees)])
        own = self.links()
        self.far, self.weights = places.take(links.far.take(own)), links.weights[0].take(own)[:, None]
        self._apart = sparse.csr_array((self.weights[:, 0], self.far, self._starts), (len(self.nodes), len(order)))
        self.load = self.add_up(self.weights)

    def links(self) -> Ints:
        """Return the numbers of the chunk's links in the whole network."""
        return np.repeat(self._firsts - self._starts[:-1], self.degrees) + np.arange(self._starts[-1])

    @cached_property
    def rows_of_w(self) -> Any:
        nodes = np.arange(len(self.nodes) + 1)
        return self._apart + sparse.csr_array(
            (1 - self.load[:, 0], self.rows.start + nodes[:-1], nodes), self._apart.shape
        )

    def add_up(self, terms: Floats) -> Floats:
        """Return the sum of `terms` over each node's incoming links."""
        if terms.shape[1] == 1:
            return np.add.reduceat(terms[:, 0], self._starts[:-1], dtype=float)[:, None]
        return sparse.csr_array((np.ones(len(terms)), np.arange(len(terms)), self._starts)) @ terms

    def times(self, weights: Floats, placed: Floats) -> Floats:
        """Return Σ_j c_ij v_j for the chunk's nodes, given c on its links and v ordered by place."""
        matrix = copy.copy(self._apart)
        matrix.data = np.ascontiguousarray(weights[:, 0], dtype=float)
        return matrix @ placed


class Sent(Sequence[Floats]):
    """A stand-in for `OnLinks` that holds one row per node, by place. It builds the rows per link only on demand."""

    def __init__(self, placed: Floats, places: Ints, links: Links) -> None:
        self.placed, self._places, self._links = placed, places, links

    @cached_property
    def mine(self) -> Floats:
        return self.placed.take(self._places, axis=0).take(self._links.own, axis=0)

    @cached_property
    def theirs(self) -> Floats:
        return self.placed.take(self._places, axis=0).take(self._links.far, axis=0)

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.mine, self.theirs)[index]


class ChunkedNode(LocalNode):
    """A `LocalNode` that works chunk by chunk. Every node must have an incoming link."""

    def __init__(self, view: View, oracle: Oracle) -> None:
        super().__init__(view, oracle)
        links, n = view.incoming, view.size
        starts = np.searchsorted(links.own, np.arange(n + 1))
        closer = _closer_order(view, starts) if n * self.dimension > CACHED else None
        self._reordered, self._order = closer is not None, np.arange(n) if closer is None else closer
        self._places = np.argsort(self._order)
        filled = np.cumsum(np.diff(starts)[self._order]) // max(min(CHUNK_LINKS, CHUNK_ENTRIES // self.dimension), 1)
        cuts = pairwise([0, *(1 + np.flatnonzero(np.diff(filled))).tolist(), n])
        self._chunks = [Chunk(slice(*cut), self._order, self._places, starts, links) for cut in cuts]
        self._loads = self._by_chunks(lambda chunk: chunk.load)
        self._sum_whole = self.sum_links
        vars(self).update(sum_links=self._sum, total_links=self._sum)

    def keep(self, value: Floats) -> Floats:
        return value.astype(float, copy=False).take(self._order, axis=0) if self._reordered else super().keep(value)

    def mixed_rows(self) -> tuple[Floats, ...]:
        if not self._reordered and len(self._chunks) < MANY_CHUNKS:
            return super().mixed_rows()
        return tuple(map(self._mix, self._values))

    def _mix(self, placed: Floats) -> Floats:
        return self._by_chunks(lambda chunk: chunk.rows_of_w @ placed)

    def received(self) -> tuple[Any, ...]:
        return tuple(Sent(placed, self._places, self._links) for placed in self._values)

    def disagreement(self) -> Floats:
        return -self.pull(self.received()[0], self.weights)

    def pull(self, value: Any, weights: Any, *arguments: Any) -> Floats:
        """Compute the pull as Σ_j c_ij (v_j − z) − (Σ_j c_ij)(v_i − z), which is one sparse product.

        z is a typical v. So rounding shrinks with the disagreement, and is 0 at consensus.
        """
        if not isinstance(value, Sent):
            return super().pull(value, weights, *arguments)
        a, b, c = value.placed[np.arange(1, 4) * self.view.size // 4]
        median = np.clip(a, np.minimum(b, c), np.maximum(b, c))
        apart = value.placed - np.where(np.isfinite(median), median, 0.0)

        def of_chunk(chunk: Chunk) -> Floats:
            factors = self._on_chunk(chunk, weights, arguments)
            if factors.shape[1] > 1:
                mine, theirs = self._cut(value, chunk)
                return chunk.add_up(factors * (theirs - mine))
            pulled = chunk.times(factors, apart)
            pulled -= (chunk.load if factors is chunk.weights else chunk.add_up(factors)) * apart[chunk.rows]
            return pulled

        return self._by_chunks(of_chunk)

    def _sum(self, terms: Any, *arguments: Any) -> Floats:
        if arguments:
            return self._by_chunks(lambda chunk: chunk.add_up(self._on_chunk(chunk, terms, arguments)))
        return self._loads.copy() if terms is self.weights else self._sum_whole(terms)

    def _on_chunk(self, chunk: Chunk, terms: Any, arguments: tuple[Any, ...]) -> Floats:
        return terms(*(self._cut(each, chunk) for each in arguments)) if arguments else self._cut(terms, chunk)

    def _cut(self, given: Any, chunk: Chunk) -> Any:
        """Return the part of a value on links that belongs to one chunk."""
        if given is self.weights:
            return chunk.weights
        if isinstance(given, Sent):
            mine = given.placed[chunk.rows].repeat(chunk.degrees, axis=0)
            return OnLinks(mine, given.placed.take(chunk.far, axis=0))
        if isinstance(given, OnLinks):
            return OnLinks(*(self._cut(side, chunk) for side in given))
        return given.take(chunk.links(), axis=0) if np.ndim(given) > 1 else given

    def _by_chunks(self, work: Callable[[Chunk], Floats]) -> Floats:
        """Run `work` on each chunk, and join the resulting rows in the nodes' original order."""
        parts: dict[Chunk, Floats] = {}
        for_each(lambda chunk: parts.update({chunk: work(chunk)}), self._chunks)
        placed = np.concatenate([parts[chunk] for chunk in self._chunks]) if len(parts) > 1 else parts[self._chunks[0]]
        return placed.take(self._places, axis=0) if self._reordered else placed


def _closer_order(view: View, starts: Ints) -> Ints | None:
    """Return the nodes in an order that keeps neighbours close, or None if their own order is about as good."""
    links, n = view.incoming, view.size
    pattern = sparse.csr_array((np.ones(len(links), np.int8), links.far, starts), (n, n))
    order = reverse_cuthill_mckee(pattern, symmetric_mode=not view.directed).astype(np.int64)
    some = slice(None, None, 1 + len(links) // CHUNK_LINKS)
    own, far, places = links.own[some], links.far[some], np.argsort(order)
    return order if CLOSER * np.median(abs(places[own] - places[far])) < np.median(abs(own - far)) else None
