"""The helpers of `Node`, for one node on Python floats and for many nodes on arrays."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.view import View


class OneNode:
    """The helpers for one node. Python floats are much faster than NumPy's, but raise where those give inf or NaN."""

    _ones: Floats  # a 1 for each incoming link

    def sum_links(self, terms: Any, *arguments: Any) -> Floats:
        return self._ones.dot(terms(*arguments) if arguments else terms)

    def total_links(self, terms: Any, *arguments: Any) -> Any:
        return float(self._ones.dot((terms(*arguments) if arguments else terms).ravel()))

    @staticmethod
    def from_rows(rows: Floats, *, scalar: bool = False) -> Any:
        """Turn a (nodes, width) array into the Vector or Scalar that methods see."""
        return float(rows[0, 0]) if scalar else rows[0]

    @staticmethod
    def dot(a: Floats, b: Floats) -> Any:
        return float(a.dot(b))

    @staticmethod
    def norm(a: Floats) -> Any:
        return math.sqrt(a.dot(a))

    @staticmethod
    def largest(value: Any) -> float:
        return value

    @staticmethod
    def ratio(top: Any, bottom: Any, otherwise: Any) -> Any:
        return top / bottom if bottom else otherwise

    @staticmethod
    def where(condition: Any, then: Any, otherwise: Any) -> Any:
        return then if condition else otherwise

    @staticmethod
    def maximum(a: Any, b: Any) -> Any:
        return a if a > b or a != a else b

    @staticmethod
    def minimum(a: Any, b: Any) -> Any:
        return a if a < b or a != a else b

    @staticmethod
    def clip(value: Any, low: Any, high: Any) -> Any:
        return low if value < low else high if value > high else value

    @staticmethod
    def sqrt(value: Any) -> Any:
        return math.sqrt(value) if value >= 0 else math.nan

    @staticmethod
    def log(value: Any) -> Any:
        return math.log(value) if value > 0 else -math.inf if value == 0 else math.nan

    @staticmethod
    def exp(value: Any) -> Any:
        return math.inf if value > 709.78 else math.exp(value)


class ManyNodes:
    """The helpers for all nodes at once, on arrays with one row per node."""

    def __init__(self, view: View) -> None:
        self._view = view

    @cached_property
    def _owners(self) -> Any:
        """The sparse matrix that adds up each node's incoming links."""
        from scipy import sparse

        n, own = self._view.size, self._view.incoming.own
        starts = np.searchsorted(own, np.arange(n + 1))
        return sparse.csr_array((np.ones(len(own)), np.arange(len(own)), starts), (n, len(own)))

    def sum_links(self, terms: Any, *arguments: Any) -> Floats:
        return self._owners @ (terms(*arguments) if arguments else terms)

    total_links = sum_links

    @staticmethod
    def from_rows(rows: Floats, *, scalar: bool = False) -> Any:
        return rows

    @staticmethod
    def dot(a: Floats, b: Floats) -> Any:
        return np.einsum("ij,ij->i", a, b)[:, None]

    @classmethod
    def norm(cls, a: Floats) -> Any:
        return np.sqrt(cls.dot(a, a))

    @staticmethod
    def largest(value: Any) -> float:
        return float(np.max(value))

    @staticmethod
    def ratio(top: Any, bottom: Any, otherwise: Any) -> Any:
        return np.where(bottom != 0, np.divide(top, bottom), otherwise)

    where = staticmethod(np.where)
    maximum = staticmethod(np.maximum)
    minimum = staticmethod(np.minimum)
    clip = staticmethod(np.clip)
    sqrt = staticmethod(np.sqrt)
    log = staticmethod(np.log)
    exp = staticmethod(np.exp)


def medians(rows: Floats, owners: Ints, count: int) -> Floats:
    """Return the median of each owner's rows, entry by entry, or 0 for an owner that has none."""
    rows, sizes = rows[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=count)
    firsts, found = np.cumsum(sizes) - sizes, np.zeros((count, rows.shape[1]))
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        found[alike] = np.median(rows[firsts[alike, None] + np.arange(size)], axis=1)
    return found
