"""All nodes in one process, mixing by a sparse W."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dsg_mpi.comm.network.base import FLAG_BYTES, NetworkNode
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.node import OnLinks
from dsg_mpi.core.oracle import Oracle
from dsg_mpi.core.view import View


class LocalNode(NetworkNode):
    """All nodes of an unimpaired network. It counts the messages and bytes that the same run would send over MPI."""

    def __init__(self, view: View, oracle: Oracle) -> None:
        super().__init__(view, oracle, stacked=True)
        self._links = view.incoming
        self._values: list[Floats] = []
        self._to_reshape: tuple[Any, ...] = ()  # the values sent, unless all were Vectors

    @cached_property
    def _matrix(self) -> Any:
        links, n = self._links, self.view.size
        apart = sparse.csr_array((links.weights[0], (links.own, links.far)), (n, n))
        return (apart + sparse.diags_array(1 - apart.sum(axis=1))).tocsr().astype(self.oracle.dtype)

    @cached_property
    def _incidence(self) -> tuple[Any, Any]:
        """Two matrices whose product is I − W. One takes each edge's difference, and one adds it to the edge's ends."""
        links, n = self._links, self.view.size
        once = (links.own < links.far) | self.view.directed
        own, far, weights = links.own[once], links.far[once], links.weights[0][once]
        edges, ends = np.tile(np.arange(len(own)), 2), np.concatenate([own, far])
        differences = sparse.csr_array((np.repeat([1.0, -1.0], len(own)), (edges, ends)), (len(own), n))
        shares = np.concatenate([weights, weights * (0 if self.view.directed else -1)])
        to_ends = sparse.csr_array((shares, (ends, edges)), (n, len(own)))
        return differences.astype(self.oracle.dtype), to_ends.astype(self.oracle.dtype)

    def send(self, *values: Any) -> None:
        n, dtype = self.view.size, self.oracle.dtype
        vectors = [type(value) is np.ndarray and value.shape == (n, self.dimension) for value in values]
        self._to_reshape = () if all(vectors) else values
        self._values = [*map(self.keep, map(self.as_rows, values) if self._to_reshape else values)]
        self.rounds += 1
        self.messages += len(self._links)
        self.bytes += len(self._links) * (dtype.itemsize * sum(value.shape[1] for value in self._values) + FLAG_BYTES)

    def keep(self, value: Floats) -> Floats:
        """Return a copy of a value that is sent, since the method may change it before the round ends."""
        return value.astype(self.oracle.dtype, "C")

    def post_side_message(self, message: Floats, links: Ints) -> Callable[[], Floats]:
        self.count_side_message(message, links)
        theirs = message[self._links.far[links]]
        return lambda: theirs

    def mixed(self) -> tuple[Any, ...]:
        rows = self.mixed_rows()
        return tuple(map(self.shaped_like, self._to_reshape, rows)) if self._to_reshape else rows

    def mixed_rows(self) -> tuple[Floats, ...]:
        if not len(self._links):  # A death can leave thousands of single nodes, for which SciPy's overhead is large.
            return tuple(self._values)
        return tuple(self._matrix @ value for value in self._values)

    def received(self) -> tuple[OnLinks, ...]:
        own, far = self._links.own, self._links.far
        return tuple(OnLinks(value.take(own, axis=0), value.take(far, axis=0)) for value in self._values)

    def disagreement(self) -> Floats:
        if not len(self._links):
            return np.zeros_like(self._values[0])
        differences, to_ends = self._incidence
        return to_ends @ (differences @ self._values[0])
