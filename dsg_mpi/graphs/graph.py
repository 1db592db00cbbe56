"""A simple graph as sorted arrays, with the hop distances that a run needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    import networkx as nx

EXACT_DIAMETER_UP_TO = 128


@dataclass(frozen=True)
class Graph:
    """One-way links, sorted by receiver and then by sender. An undirected edge is two links."""

    labels: list[str]
    receivers: Ints
    senders: Ints
    directed: bool = False
    positions: Floats | None = None

    @classmethod
    def from_edges(
        cls, labels: list[str], edges: Ints, *, directed: bool = False, positions: Floats | None = None
    ) -> Self:
        """Build from (from, to) pairs of ranks, dropping self-loops and repeats."""
        size = len(labels)
        edges = np.asarray(edges, dtype=np.int64).reshape(-1, 2)
        start, end = edges.T
        keys, reverse = (end * size + start)[start != end], (start * size + end)[start != end]
        keys = _distinct(keys if directed else np.concatenate([keys, reverse]))
        directed = directed and not np.array_equal(keys, _distinct(reverse))
        receivers = keys // size
        keys -= receivers * size
        return cls(labels, receivers, keys, directed, positions)

    @classmethod
    def from_networkx(cls, graph: "nx.Graph") -> Self:
        """Integer nodes map to ranks in numeric order, any others in the graph's own order."""
        nodes = list(graph)
        if all(isinstance(node, int | np.integer) for node in nodes):
            nodes.sort()
        rank = {node: index for index, node in enumerate(nodes)}
        edges = np.array([(rank[start], rank[end]) for start, end in graph.edges()], dtype=np.int64)
        return cls.from_edges([str(node) for node in nodes], edges, directed=graph.is_directed())

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def starts(self) -> Ints:
        """Node i's incoming links are starts[i]:starts[i + 1]."""
        return np.searchsorted(self.receivers, np.arange(self.size + 1))

    @cached_property
    def keys(self) -> Ints:
        """A sorted, unique number for each link."""
        return self.receivers * self.size + self.senders

    @cached_property
    def reversed(self) -> "Graph":
        if not self.directed:
            return self
        return Graph.from_edges(self.labels, np.column_stack([self.receivers, self.senders]), directed=True)

    def two_way(self) -> "Graph":
        """Return the undirected graph that has a link wherever this has one in either direction."""
        return Graph.from_edges(self.labels, np.column_stack([self.receivers, self.senders]), positions=self.positions)

    def hops_to(self, node: int) -> Ints:
        """Return the fewest hops from each node to `node`; −1 where there is no path."""
        hops = np.full(self.size, -1)
        frontier, level = np.array([node]), 0
        while frontier.size:
            hops[frontier] = level
            first, counts = self.starts[frontier], self.starts[frontier + 1] - self.starts[frontier]
            links = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
            found = self.senders[links]
            frontier, level = _distinct(found[hops[found] < 0]), level + 1
        return hops

    @cached_property
    def _hops_to_first(self) -> Ints:
        return self.hops_to(0)

    @cached_property
    def diameter_bound(self) -> int:
        """The diameter of a small graph; at most twice the diameter of a large one."""
        if self.size <= EXACT_DIAMETER_UP_TO:
            return max(int(self.hops_to(node).max()) for node in range(self.size))
        # Any path can detour through one node. A node midway between two far ends gives a tight bound.
        from_end = self.hops_to(int(self._hops_to_first.argmax()))
        centre = int(np.maximum(from_end, self.hops_to(int(from_end.argmax()))).argmin())
        inward = int(self.hops_to(centre).max())
        return inward + (int(self.reversed.hops_to(centre).max()) if self.directed else inward)

    @cached_property
    def connected(self) -> bool:
        """Whether every node can reach every other."""
        return bool(self._hops_to_first.min() >= 0 and self.reversed._hops_to_first.min() >= 0)

    def with_links(self, kept: Bools) -> "Graph":
        """Return the graph with only the links that a mask selects."""
        return replace(self, receivers=self.receivers[kept], senders=self.senders[kept])

    def with_nodes(self, kept: Ints) -> "Graph":
        """Return the subgraph of these nodes, numbered from 0 in the order given."""
        rank = np.full(self.size, -1)
        rank[kept] = np.arange(len(kept))
        edges = rank[np.column_stack([self.senders, self.receivers])]
        labels, positions = [self.labels[i] for i in kept], None if self.positions is None else self.positions[kept]
        return Graph.from_edges(labels, edges[edges.min(axis=1) >= 0], directed=self.directed, positions=positions)

    def name_nodes(self, nodes: Iterable[int]) -> str:
        """Return a phrase for a message, such as 'nodes a, b, c'."""
        names = [self.labels[node] for node in nodes]
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        return f"node{'s' if len(names) > 1 else ''} {', '.join(names[:5])}{more}"


def _distinct(numbers: Ints) -> Ints:
    """Return the distinct numbers in order, sorting the argument in place.

    For millions of integers, np.unique takes fifty times as long.
    """
    numbers.sort()
    repeats = np.flatnonzero(numbers[1:] == numbers[:-1])
    return np.delete(numbers, repeats) if len(repeats) else numbers
